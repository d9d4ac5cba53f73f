"""One run from start to verdict: set up, load and faults, recovery, check."""

import asyncio
import contextlib
import random
import shutil
import tempfile
import time
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import aiohttp
import orjson

from bench.lab import BenchError, Lab
from dagnats.errors import Unavailable
from tests.chaos.archive import revisit
from tests.chaos.checker import is_late, violations
from tests.chaos.faults import Faults
from tests.chaos.history import History, Outage, Partition, read_history, read_leftovers, read_timers
from tests.chaos.ledger import read_ledgers, read_step_runs
from tests.chaos.load import Load
from tests.chaos.partitions import lasting_partition
from tests.chaos.rig import Rig
from tests.chaos.schedules import end_schedules, start_schedules
from tests.chaos.upgrade import FIRST_RELEASE, upgrade
from tests.chaos.workflows import TRIGGER_EVENT

_HOUR = 3600
_RECOVERY_TIMEOUT = 150.0
_STUCK_AFTER = 30.0
_WARM_UP = 3.0  # so that the partition meets work under way
_HTTP_TIMEOUT = 15.0


@dataclass(frozen=True)
class Plan:
    seed: int
    seconds: float
    rate: float
    graceful: bool  # no kills, freezes or broken links
    partitions: bool  # broken links alone
    upgrade: bool  # in place of the faults
    archive: bool


def say(text: str) -> None:
    print(f"{datetime.now(UTC).astimezone():%H:%M:%S.%f}"[:-3], text, flush=True)


async def trial(plan: Plan) -> list[str]:
    """Returns the violations. If there are any, it keeps the evidence in a folder that it names."""
    seed, seconds = plan.seed, plan.seconds
    async with contextlib.AsyncExitStack() as cleanup:
        lab = cleanup.enter_context(Lab())
        http = aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(_HTTP_TIMEOUT))
        clock_error = _HOUR if seed % 2 else -_HOUR
        rig = Rig(
            lab,
            await cleanup.enter_async_context(http),
            clock_error,
            FIRST_RELEASE if plan.upgrade else "",
            archive=plan.archive,
        )
        say(f"seed {seed}: starting in {lab.dir}, with the clock of node-2 off by {clock_error:+} s")
        await rig.set_up(cleanup)
        load, faults = Load(rig, random.Random(f"load {seed}")), Faults(rig, random.Random(seed), say)
        if not plan.upgrade:
            await rig.rules_are_latest()
        loading = asyncio.create_task(load.run(plan.rate))
        cleanup.callback(loading.cancel)
        revisiting = asyncio.create_task(revisit(rig, seconds) if plan.archive else asyncio.sleep(0, []))
        cleanup.callback(revisiting.cancel)
        partitions: list[Partition] = []
        scheduled_ns = None
        if plan.upgrade:
            await upgrade(rig, load, seconds, say)
        else:
            since_ns = await start_schedules(rig)
            partitions = await _inflict(plan, rig, load, faults)
            scheduled_ns = (since_ns, time.time_ns())
            say(f"all is healed after {faults.counts.total() + len(partitions)} faults")
        load.end()
        revisited: list[str] = await revisiting
        history, found = await _recover(rig, load, loading, faults.outages, partitions, scheduled_ns)
        found += revisited + load.wrong_answers + faults.bad_stops + _crashes(lab.dir)
        if history:
            events = sum(len(run.events) for run in history.runs)
            keys = {(entry.run_id, entry.action, entry.effect) for entry in history.ledger}
            say(
                f"checked {len(history.runs)} runs, {events} events and {len(keys)} effects with "
                f"{len(history.ledger) - len(keys)} repeats; {load.refusals} requests were refused"
            )
            if late := sum(is_late(timer, history.outages) for timer in history.timers):
                say(f"{late} timers arrived late, and stay until they are due")
            if plan.archive:
                say(f"{sum(run.is_archived for run in history.runs)} of the runs were in the archive")
            attempts = {(each.run_id, each.step_id, each.attempt) for each in history.step_runs}
            repeats = len(history.step_runs) - len(attempts)
            say(f"checked {len(attempts)} steps of functions, with {repeats} repeats")
        if found:
            say(f"the logs and the history are in {_keep_evidence(lab.dir, history)}")
        return found


async def _inflict(plan: Plan, rig: Rig, load: Load, faults: Faults) -> list[Partition]:
    """The lasting partition comes first, while nothing else is wrong."""
    if plan.graceful:
        await faults.run(plan.seconds, plan.seconds)
        return []
    await asyncio.sleep(_WARM_UP)
    partition, outages = await lasting_partition(rig, load, plan.seed, say)
    faults.outages += outages
    if plan.partitions:
        await faults.run_partitions(plan.seconds)
    else:
        await faults.run(plan.seconds, plan.seconds / 3)
    return [partition]


async def _recover(
    rig: Rig,
    load: Load,
    loading: asyncio.Task[None],
    outages: list[Outage],
    partitions: list[Partition],
    scheduled_ns: tuple[int, int] | None,
) -> tuple[History | None, list[str]]:
    """A history that is read too soon has open runs, so it is read until it is sound or the time is up."""
    deadline = time.monotonic() + _RECOVERY_TIMEOUT
    try:
        await rig.lab.until(loading.done, "the last starts", timeout=_RECOVERY_TIMEOUT)
        loading.result()
        await rig.lab.until(rig.nodes_are_ready, "the nodes", pause=0.5)
        await rig.lab.until(rig.cluster.is_healthy, "the NATS cluster", pause=0.5)
        if scheduled_ns:
            await end_schedules(rig, scheduled_ns[1])
    except BenchError as error:
        return None, [str(error)]
    history, found = None, ["the store cannot be read"]
    while found and time.monotonic() < deadline:
        with contextlib.suppress(Unavailable):
            is_stuck = not await _drains(rig, outages, deadline)
            earlier, history = history, await read_history(rig.store, load.accepted, TRIGGER_EVENT)
            history.ledger, history.outages = read_ledgers(rig.lab.dir), outages
            history.step_runs = read_step_runs(rig.lab.dir)
            history.partitions, history.sessions = partitions, rig.network.sessions
            history.scheduled_ns = scheduled_ns or (0, 0)
            found = violations(history)
            if is_stuck or history == earlier:
                break
        await asyncio.sleep(3 if found else 0)
    return history, found


async def _drains(rig: Rig, outages: list[Outage], deadline: float) -> bool:
    """Wait until no work is left, for as long as that makes progress."""
    earlier, changed_at = [""], 0.0
    while left := await _work_left(rig, outages):
        if left != earlier:
            earlier, changed_at = left, time.monotonic()
        if time.monotonic() > min(deadline, changed_at + _STUCK_AFTER):
            return False
        await asyncio.sleep(1)
    return True


async def _work_left(rig: Rig, outages: list[Outage]) -> list[str]:
    timers = [timer.subject for timer in await read_timers(rig.store) if not is_late(timer, outages)]
    return await read_leftovers(rig.store) + timers


def _crashes(folder: Path) -> list[str]:
    logs = {log.stem: log.read_text(errors="replace") for log in sorted(folder.glob("*.log"))}
    return [
        f"{name} logged a crash" for name, text in logs.items() if "Traceback" in text or "panic:" in text
    ]


def _keep_evidence(folder: Path, history: History | None) -> Path:
    kept = Path(tempfile.mkdtemp(prefix="dagnats-chaos-"))
    for log in folder.glob("*.log"):
        shutil.copy(log, kept)
    (kept / "history.json").write_bytes(orjson.dumps(history))
    return kept
