"""What handlers did to the outside world, kept as a payment provider would: in a file that only grows."""

import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import orjson

DO, UNDO = "do", "undo"
_SUFFIX, _STEPS_SUFFIX = ".ledger", ".steps"


@dataclass
class Entry:
    """One request. The run, action and effect are its idempotency key: only a key's first request counts."""

    run_id: str
    action: str
    effect: str
    worker: str
    time_ns: int


@dataclass
class StepRun:
    """One beginning of a `ctx.run` step."""

    run_id: str
    step_id: str
    attempt: int
    turn: int
    token: str  # the result that it would give
    seen: list[str]  # the results that its function had been handed


class Ledger:
    """One worker's files. An entry is a single unbuffered write, so a kill leaves it whole or absent."""

    def __init__(self, folder: Path, worker: str) -> None:
        self._path, self._worker = folder / f"{worker}{_SUFFIX}", worker

    def record(self, run_id: str, action: str, effect: str) -> None:
        _append(self._path, Entry(run_id, action, effect, self._worker, time.time_ns()))

    def record_step(self, step_run: StepRun) -> None:
        _append(self._path.with_suffix(_STEPS_SUFFIX), step_run)


def read_ledgers(folder: Path) -> list[Entry]:
    return sorted((Entry(**fields) for fields in _read(folder, _SUFFIX)), key=lambda entry: entry.time_ns)


def read_step_runs(folder: Path) -> list[StepRun]:
    return [StepRun(**fields) for fields in _read(folder, _STEPS_SUFFIX)]


def _append(path: Path, record: Entry | StepRun) -> None:
    with path.open("ab", buffering=0) as file:
        file.write(orjson.dumps(record) + b"\n")


def _read(folder: Path, suffix: str) -> list[dict[str, Any]]:
    paths = sorted(folder.glob(f"*{suffix}"))
    return [orjson.loads(line) for path in paths for line in path.read_bytes().split(b"\n")[:-1]]
