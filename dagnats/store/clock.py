"""The NATS server's time, so that a node whose own clock is wrong fires nothing early."""

import asyncio
import contextlib
import time

from dagnats.errors import Unavailable
from dagnats.jetstream import api
from dagnats.jetstream.connection import Connection
from dagnats.protocol import subjects
from dagnats.protocol.times import MILLISECOND, parse_time

_SYNC_INTERVAL_SECONDS = 30.0
_PRECISE_ROUND_TRIP_NS = 20 * MILLISECOND


class ServerClock:
    """Runs behind the server by at most one round trip, and never ahead of it."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._offset: int | None = None
        self._syncing: asyncio.Task[None] | None = None

    async def start(self) -> None:
        if self._syncing is None:
            await self._sync()
            self._syncing = asyncio.create_task(self._keep_in_sync(), name="sync the clock")

    def stop(self) -> None:
        if self._syncing:
            self._syncing.cancel()

    def now_ns(self) -> int:
        assert self._offset is not None, "the clock was not started"
        return time.monotonic_ns() + self._offset

    async def _sync(self) -> bool:
        """Whether the reading was precise."""
        asked = time.monotonic_ns()
        info = await api.request(self._connection, f"STREAM.INFO.{subjects.HISTORY}")
        answered = time.monotonic_ns()
        server = parse_time(info["ts"])
        lowest, highest = server - answered, server - asked
        if self._offset is None or not lowest <= self._offset <= highest:
            self._offset = lowest
        return answered - asked < _PRECISE_ROUND_TRIP_NS

    async def _keep_in_sync(self) -> None:
        precise = False
        while True:
            await asyncio.sleep(_SYNC_INTERVAL_SECONDS if precise else 1)
            with contextlib.suppress(Unavailable):
                precise = await self._sync()
