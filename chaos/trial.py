"""One run from start to verdict: set up, load and faults, recovery, check."""

import asyncio
import contextlib
import random
import shutil
import tempfile
import time
from datetime import UTC, datetime
from pathlib import Path

import aiohttp
import orjson

from bench.lab import BenchError, Lab
from chaos.checker import violations
from chaos.faults import Faults
from chaos.history import History, read_history, read_leftovers
from chaos.load import Load
from chaos.rig import Rig
from chaos.workflows import TRIGGER_EVENT
from dagnats.errors import Unavailable

_HOUR = 3600
_RECOVERY_TIMEOUT = 150.0
_STUCK_AFTER = 30.0
_HTTP_TIMEOUT = 15.0


def say(text: str) -> None:
    print(f"{datetime.now(UTC).astimezone():%H:%M:%S.%f}"[:-3], text, flush=True)


async def trial(seed: int, seconds: float, rate: float) -> list[str]:
    """Returns the violations. If there are any, it keeps the evidence in a folder that it names."""
    async with contextlib.AsyncExitStack() as cleanup:
        lab = cleanup.enter_context(Lab())
        http = aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(_HTTP_TIMEOUT))
        clock_error = _HOUR if seed % 2 else -_HOUR
        rig = Rig(lab, await cleanup.enter_async_context(http), clock_error)
        say(f"seed {seed}: starting in {lab.dir}, with the clock of node-2 off by {clock_error:+} s")
        await rig.set_up(cleanup)
        load, faults = Load(rig, random.Random(f"load {seed}")), Faults(rig, random.Random(seed), say)
        loading = asyncio.create_task(load.run(seconds, rate))
        cleanup.callback(loading.cancel)
        await faults.run(seconds)
        say(f"all is healed after {faults.counts.total()} faults")
        history, found = await _recover(rig, load, loading)
        found += load.wrong_answers + _crashes(lab.dir)
        if history:
            events = sum(len(run.events) for run in history.runs)
            say(
                f"checked {len(history.runs)} runs and {events} events; {load.refusals} requests were refused"
            )
        if found:
            say(f"the logs and the history are in {_keep_evidence(lab.dir, history)}")
        return found


async def _recover(rig: Rig, load: Load, loading: asyncio.Task[None]) -> tuple[History | None, list[str]]:
    """A history that is read too soon has open runs, so it is read until it is sound or the time is up."""
    deadline = time.monotonic() + _RECOVERY_TIMEOUT
    try:
        await rig.lab.until(loading.done, "the last starts", timeout=_RECOVERY_TIMEOUT)
        loading.result()
        await rig.lab.until(rig.nodes_are_ready, "the nodes", pause=0.5)
        await rig.lab.until(rig.cluster.is_healthy, "the NATS cluster", pause=0.5)
    except BenchError as error:
        return None, [str(error)]
    history, found = None, ["the store cannot be read"]
    while found and time.monotonic() < deadline:
        with contextlib.suppress(Unavailable):
            is_stuck = not await _drains(rig, deadline)
            earlier, history = history, await read_history(rig.store, load.accepted, TRIGGER_EVENT)
            found = violations(history)
            if is_stuck or history == earlier:
                break
        await asyncio.sleep(3 if found else 0)
    return history, found


async def _drains(rig: Rig, deadline: float) -> bool:
    """Wait until no work is left, for as long as that makes progress."""
    earlier, changed_at = [""], 0.0
    while left := await read_leftovers(rig.store):
        if left != earlier:
            earlier, changed_at = left, time.monotonic()
        if time.monotonic() > min(deadline, changed_at + _STUCK_AFTER):
            return False
        await asyncio.sleep(1)
    return True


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
