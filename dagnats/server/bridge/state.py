"""What the routes of one bridge process share."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable

from aiohttp import web

from dagnats.client.services import Services
from dagnats.server.bridge.limits import Allowance
from dagnats.server.process import Process
from dagnats.store.cluster.members import Member
from dagnats.store.store import Store

_BODY_BYTES = 128 << 20
_WAITING_CALLS = 4096


class Bridge:
    def __init__(self, process: Process, store: Store, member: Member) -> None:
        self.process, self.store, self.member = process, store, member
        self.services = Services(store)
        self.body_bytes = Allowance(_BODY_BYTES, "too many large requests at once")
        self.waiting_calls = Allowance(_WAITING_CALLS, "too many requests are waiting for runs")
        # Awaited once the process is stopping, while requests are still served.
        self.drains: list[Callable[[], Awaitable[None]]] = []
        self._waits: set[asyncio.Timeout] = set()

    @contextlib.asynccontextmanager
    async def wait_limit(self, seconds: float | None) -> AsyncIterator[None]:
        """Leave the block quietly after `seconds`, or as soon as the process is stopping."""
        timeout = asyncio.timeout(0 if self.process.stopping.is_set() else seconds)
        try:
            async with timeout:
                self._waits.add(timeout)
                yield
        except TimeoutError:
            if not timeout.expired():
                raise
        finally:
            self._waits.discard(timeout)

    def end_waits(self) -> None:
        for timeout in self._waits:
            if not timeout.expired():
                timeout.reschedule(0)


BRIDGE = web.AppKey("bridge", Bridge)
