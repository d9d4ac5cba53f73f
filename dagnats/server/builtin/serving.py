"""The life of the process that runs the built-in workers."""

import asyncio
import contextlib
import logging
import shutil
from collections.abc import Sequence

from dagnats.server.builtin.command import Command
from dagnats.server.builtin.config import BuiltinTask
from dagnats.server.builtin.guardian import Guardian
from dagnats.server.process import Process
from dagnats.server.telemetry.readings import Reporter
from dagnats.store.cluster.members import Member
from dagnats.store.cluster.status import answer_reports
from dagnats.store.store import Store
from dagnats.worker import Worker

log = logging.getLogger(__name__)

_CONNECT_TIMEOUT_SECONDS = 20
_SHUTDOWN_SECONDS = 5.0  # well inside the time that the supervisor gives


async def serve(process: Process, tasks: Sequence[BuiltinTask]) -> None:
    async with contextlib.AsyncExitStack() as cleanup:
        store = await Store.open(
            process.nats, f"dagnats-{process.slot}", connect_timeout=_CONNECT_TIMEOUT_SECONDS
        )
        cleanup.push_async_callback(store.close)
        member = await Member.join(store, role=process.role, node=process.node, slot=process.slot)
        cleanup.push_async_callback(member.leave)
        answer_reports(store, member)
        Reporter(store, process)
        worker = Worker(nats=process.nats, shutdown_timeout=_SHUTDOWN_SECONDS)
        _add_commands(worker, [task for task in tasks if task.exec], cleanup)
        _add_endpoints(worker, [task for task in tasks if task.http], cleanup)
        async with worker:
            process.report_ready()
            await process.stopping.wait()


def _add_commands(worker: Worker, tasks: list[BuiltinTask], cleanup: contextlib.AsyncExitStack) -> None:
    if not tasks:
        return
    guardian = Guardian()
    cleanup.push_async_callback(asyncio.to_thread, guardian.close)
    for task in tasks:
        if not shutil.which(task.target):  # no reason to refuse a start: it may be installed later
            log.warning("the tasks of %s will fail: there is no program %s", task.task_type, task.target)
        worker.task(task.task_type, concurrency=task.concurrency, group=task.group)(Command(task, guardian))


def _add_endpoints(worker: Worker, tasks: list[BuiltinTask], cleanup: contextlib.AsyncExitStack) -> None:
    if not tasks:
        return
    from dagnats.server.builtin.endpoint import (
        Endpoint,
        open_session,  # only these need aiohttp
    )

    session = open_session()
    cleanup.push_async_callback(session.close)
    for task in tasks:
        worker.task(task.task_type, concurrency=task.concurrency, group=task.group)(Endpoint(task, session))
