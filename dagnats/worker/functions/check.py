"""Replays open runs against a worker's functions, to try new code. It runs no step and writes nothing."""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from functools import partial

from msgspec import Struct

from dagnats.core.state import PENDING, RUNNING
from dagnats.errors import InvalidInput, NotFound
from dagnats.runtime.concurrency import map_bounded
from dagnats.store.definitions import Definitions
from dagnats.store.objects import LostObject
from dagnats.store.run_index import MAX_PAGE, RunFilter, RunIndex
from dagnats.store.runs import Runs
from dagnats.store.store import Store
from dagnats.worker.functions.code import FunctionCode
from dagnats.worker.functions.execution import Execution
from dagnats.worker.functions.history import History, RunLogs
from dagnats.worker.functions.nats_logs import NatsLogs
from dagnats.worker.runner import failure_of

_RUNS_AT_ONCE = 16
_OUTSIDE_WAIT_SECONDS = 1.0  # for a function that waits for a thread, or for one of asyncio's timers


class Verdict(Struct):
    run_id: str
    problem: str = ""  # why the run could not go on with this code
    notes: list[str] = []


async def check_open_runs(store: Store, code: FunctionCode) -> AsyncIterator[Verdict]:
    """One for each open run of the function, the newest first."""
    code.prepare()
    index, cursor = RunIndex(store), ""
    wanted = RunFilter(workflow=code.workflow.name, statuses=frozenset({PENDING, RUNNING}))
    check = partial(_check, code, Runs(store, Definitions(store)), NatsLogs(store))
    while True:
        page = await index.page(wanted, limit=MAX_PAGE, cursor=cursor)
        for verdict in await map_bounded(check, [run.run_id for run in page.runs], _RUNS_AT_ONCE):
            if verdict is not None:
                yield verdict
        if not (cursor := page.next_cursor):
            return


async def _check(code: FunctionCode, runs: Runs, logs: RunLogs, run_id: str) -> Verdict | None:
    """None for a run that has ended meanwhile, or that began while the workflow was a graph."""
    try:
        run = await runs.load(run_id)
        if run is None or run.function is None:
            return None
        history = History(logs, run_id, run.function.checkpoint_seq or run.first_seq)
        await history.load()
    except (NotFound, InvalidInput, LostObject) as error:
        return Verdict(run_id, f"it cannot be replayed: {error}")
    if history.run is None or history.run.finished:
        return None
    data, started_ns = history.input, history.started_ns
    woken = asyncio.Event()
    execution = Execution(history, started_ns, woken.set)
    try:
        code.start(execution, data, run_id, logs)
        await _replay(execution, woken)
        return _verdict(execution, run_id)
    finally:
        execution.close()


async def _replay(execution: Execution, woken: asyncio.Event) -> None:
    while not execution.advance():
        await asyncio.sleep(0)
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(_OUTSIDE_WAIT_SECONDS):
            while execution.loop.awaits_outside and execution.is_in_past and not execution.has_ended:
                woken.clear()
                await woken.wait()
                while not execution.advance():
                    await asyncio.sleep(0)


def _verdict(execution: Execution, run_id: str) -> Verdict:
    notes = [execution.breach] if execution.breach else []
    while step := execution.next_to_begin():
        execution.to_begin.popleft()
        if execution.is_in_past and not step.call.id:
            notes.append(f"the new step {step.call.name} would run in its past; what follows is not checked")
    problem = execution.mismatch
    if not problem and execution.has_ended and execution.is_in_past:
        last = execution.steps.last_unclaimed()
        assert last is not None
        if isinstance(error := execution.error, Exception):
            problem = f"it would fail before its stored step {last.call.id}: {failure_of(error).error}"
        else:
            notes.append(f"it would end before its stored step {last.call.id}")
    return Verdict(run_id, problem, notes)
