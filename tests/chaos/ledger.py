"""What handlers did to the outside world, kept as a payment provider would: in a file that only grows."""

import time
from dataclasses import dataclass
from pathlib import Path

import orjson

DO, UNDO = "do", "undo"
_SUFFIX = ".ledger"


@dataclass
class Entry:
    """One request. The run, action and effect are its idempotency key: only a key's first request counts."""

    run_id: str
    action: str
    effect: str
    worker: str
    time_ns: int


class Ledger:
    """One worker's file. An entry is a single unbuffered write, so a kill leaves it whole or absent."""

    def __init__(self, folder: Path, worker: str) -> None:
        self._path, self._worker = folder / f"{worker}{_SUFFIX}", worker

    def record(self, run_id: str, action: str, effect: str) -> None:
        entry = Entry(run_id, action, effect, self._worker, time.time_ns())
        with self._path.open("ab", buffering=0) as file:
            file.write(orjson.dumps(entry) + b"\n")


def read_ledgers(folder: Path) -> list[Entry]:
    lines = (line for path in folder.glob(f"*{_SUFFIX}") for line in path.read_bytes().split(b"\n")[:-1])
    return sorted((Entry(**orjson.loads(line)) for line in lines), key=lambda entry: entry.time_ns)
