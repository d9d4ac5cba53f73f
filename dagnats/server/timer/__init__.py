"""The timer process: the jobs of which a deployment needs exactly one, and the node's index."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack
from functools import partial
from typing import Final

from dagnats.jetstream import consumers
from dagnats.jetstream.connection import Connection
from dagnats.runtime.shutdown import unless
from dagnats.runtime.ticks import until_tick
from dagnats.server.index import serve_index
from dagnats.server.process import Process
from dagnats.server.telemetry.readings import Reporter
from dagnats.server.timer.archiving import archive_runs
from dagnats.server.timer.chunk_cleaner import clean_chunks
from dagnats.server.timer.limiter import enforce_limits
from dagnats.server.timer.matcher import match_events
from dagnats.server.timer.periodic import expire, publish_metrics
from dagnats.server.timer.run_data_cleaner import clean_run_data
from dagnats.server.timer.sticky_tasks import resend_sticky_tasks
from dagnats.server.timer.timers import fire_timers
from dagnats.server.timer.triggers import fire_triggers
from dagnats.store.cluster.leases import hold_share
from dagnats.store.cluster.members import RENEWAL_INTERVAL, Member
from dagnats.store.cluster.status import answer_reports
from dagnats.store.store import Store

# A service works until its event is set. It may be cancelled at any point, and is started again if it raises.
# Its store is its own, with the clock started, and writes nothing once the lease may have expired.
Service = Callable[[Store, asyncio.Event], Awaitable[None]]

# By the name of their lease, which must stay the same from release to release. The timers of two releases
# divide this list between them, so a name that only one knew would leave a service without an owner.
SERVICES: Final[dict[str, Service]] = {
    "timers": fire_timers,
    "events": match_events,
    "leftovers": clean_run_data,
    "gates": enforce_limits,
    "triggers": fire_triggers,
}

# Divided by themselves. One may have no owner while a timer of an older release is alive.
_LATER_SERVICES: Final[dict[str, Service]] = {"sticky": resend_sticky_tasks, "chunks": clean_chunks}

# More of each kind, which take settings.
_CONFIGURED: Final[dict[str, Callable[[Process], Service]]] = {
    "expiry": lambda process: partial(expire, process.runs_max_age, process.events_max_age),
    "metrics": lambda process: partial(publish_metrics, process.metrics_interval),
}
_LATER_CONFIGURED: Final[dict[str, Callable[[Process], Service]]] = {
    "archive": lambda process: partial(archive_runs, process.archive_beyond, process.nats_sync_ns),
}

# One for each service, and those of the process, its membership and the index.
CONNECTIONS: Final = len({*SERVICES, *_LATER_SERVICES, *_CONFIGURED, *_LATER_CONFIGURED}) + 3

_CONNECT_TIMEOUT_SECONDS = 30.0
# What a service cannot work without. A forbidden reply to a trigger's caller is only that caller's loss.
_REQUIRED_SUBJECTS = ("$JS.API.CONSUMER.CREATE.", "$JS.API.CONSUMER.MSG.NEXT.", "$KV.", "history.", "task.")


async def _report_refusals(connection: Connection, member: Member, service: str) -> None:
    """A service that NATS refuses tries again without ending, so its lease would look well."""

    def on_denied(subject: str, error: Exception) -> None:
        if subject.startswith(_REQUIRED_SUBJECTS):
            consumers.report_refusal(connection, str(error))

    connection.on_denied(on_denied)
    was_refused = False
    while True:
        await asyncio.sleep(until_tick(RENEWAL_INTERVAL))
        is_refused = bool(consumers.refusal(connection))
        if is_refused or was_refused:
            member.set_failing(service, is_refused)
        was_refused = is_refused


async def run(process: Process) -> None:
    services = SERVICES | {name: make(process) for name, make in _CONFIGURED.items()}
    later = _LATER_SERVICES | {name: make(process) for name, make in _LATER_CONFIGURED.items()}
    async with AsyncExitStack() as stack:
        store = await Store.open(process.nats, "dagnats-timer", connect_timeout=_CONNECT_TIMEOUT_SECONDS)
        stack.push_async_callback(store.close)
        member = await Member.join(store, role=process.role, node=process.node, slot=process.slot)
        stack.push_async_callback(member.leave)
        answer_reports(store, member)
        Reporter(store, process)

        async def run_service(name: str, release: asyncio.Event) -> None:
            # Closing the store drops what the service had yet to send, so none of it outlives the lease.
            fenced = await Store.open(process.nats, f"dagnats-timer-{name}")
            reporting = asyncio.create_task(
                _report_refusals(fenced.connection, member, name), name=f"{name} refusals"
            )
            try:
                fenced.connection.may_write = member.is_valid
                await fenced.clock.start()
                await (services | later)[name](fenced, release)
            finally:
                reporting.cancel()
                await fenced.close()

        hold = partial(
            hold_share, store, member, work=run_service, siblings=process.siblings, stopping=process.stopping
        )
        async with asyncio.TaskGroup() as group:
            index = serve_index(process.nats, process.data_dir)  # each node has its own, so no lease
            group.create_task(unless(process.stopping, index), name="index")
            group.create_task(hold(list(services), on_settled=process.report_ready), name="service leases")
            for name in later:
                group.create_task(hold([name], on_settled=lambda: None), name=f"{name} lease")
