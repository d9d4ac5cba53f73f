"""A simulation's logs, for the runners of workflow functions."""

import asyncio
import bisect
from collections.abc import AsyncIterator, Callable

from msgspec import Raw

from dagnats.core.graph import Graph
from dagnats.core.state import LogEntry
from dagnats.errors import Conflict, DagNatsError
from dagnats.protocol import wire
from dagnats.testing.engine import Engine


class LocalLogs:
    """Implements `RunLogs`."""

    max_bytes = 8 << 20

    def __init__(self, engine: Engine) -> None:
        self._engine = engine

    def needs_storing(self, what: str, size_bytes: int) -> bool:
        return False  # an event holds any value here

    async def put_value(self, run_id: str, data: bytes) -> bytes:
        return data

    async def get_value(self, value: bytes | Raw) -> bytes:
        return bytes(value)

    def now_ns(self) -> int:
        return self._engine.clock.now

    async def read(self, run_id: str, start: int) -> AsyncIterator[LogEntry]:
        log = self._engine.logs[run_id]
        for log_entry in log[bisect.bisect_left(log, start, key=lambda each: each.seq) :]:
            yield log_entry

    async def graph(self, start: wire.Start) -> Graph:
        return self._engine.revisions[start.revision]

    def append(
        self, run_id: str, data: bytes, last_seq: int, on_stored: Callable[[int | DagNatsError], None]
    ) -> None:
        log = self._engine.logs[run_id]
        if is_current := log[-1].seq == last_seq:
            self._engine.append(wire.decode(wire.EVENT, data))
        asyncio.get_running_loop().call_soon(
            on_stored, log[-1].seq if is_current else Conflict("the log has moved on")
        )

    def is_unchanged(self, run_id: str, since_ns: int) -> bool:
        return False
