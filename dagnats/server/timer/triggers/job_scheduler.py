"""Calls a job for each key when its time comes. While none is due it costs nothing."""

import asyncio
import heapq
import logging
from collections.abc import Awaitable, Callable

from dagnats.errors import Unavailable
from dagnats.protocol.times import SECOND
from dagnats.runtime.retry import Backoff
from dagnats.server.timer.service import wait_for_event
from dagnats.store.clock import ServerClock

log = logging.getLogger(__name__)

_MAX_JOBS = 256
_SLEEP_NS_MAX = 5 * SECOND  # the server's clock may be set meanwhile
_FAILURE_DELAY_NS = 10 * SECOND


class JobScheduler:
    """One job runs for a key at a time. It may find nothing to do, and is called again if it raises."""

    def __init__(self, clock: ServerClock, job: Callable[[str], Awaitable[None]]) -> None:
        self._clock, self._job = clock, job
        self._due: dict[str, int] = {}
        self._heap: list[tuple[int, str]] = []  # an entry counts only while `_due` agrees
        self._busy: set[str] = set()
        self._changed = asyncio.Event()
        self._backoff = Backoff(log)

    def wake(self, key: str, due_ns: int) -> None:
        """Have the job called no later than `due_ns`."""
        if key not in self._due or due_ns < self._due[key]:
            self._due[key] = due_ns
            heapq.heappush(self._heap, (due_ns, key))
            self._changed.set()
            if len(self._heap) > 2 * len(self._due) + _MAX_JOBS:
                self._heap = sorted((due, each) for each, due in self._due.items())

    def forget(self, key: str) -> None:
        self._due.pop(key, None)

    async def run(self) -> None:
        async with asyncio.TaskGroup() as jobs:
            while True:
                self._changed.clear()
                await wait_for_event(self._changed, self._start_due(jobs) / SECOND)

    def _start_due(self, jobs: asyncio.TaskGroup) -> int:
        now_ns = self._clock.now_ns()
        while self._heap and len(self._busy) < _MAX_JOBS:
            due_ns, key = self._heap[0]
            if due_ns > now_ns:
                return min(due_ns - now_ns, _SLEEP_NS_MAX)
            heapq.heappop(self._heap)
            if self._due.get(key) == due_ns and key not in self._busy:
                del self._due[key]
                self._busy.add(key)
                jobs.create_task(self._work(key), name=f"fire {key}")
        return _SLEEP_NS_MAX

    async def _work(self, key: str) -> None:
        try:
            await self._job(key)
        except Unavailable as error:
            await self._backoff.wait(f"cannot fire {key}", error)
            self.wake(key, self._clock.now_ns())
        except Exception:
            log.exception("firing %s failed and will be tried again", key)
            self.wake(key, self._clock.now_ns() + _FAILURE_DELAY_NS)
        self._busy.remove(key)
        if key in self._due:  # it may have been passed over while busy
            heapq.heappush(self._heap, (self._due[key], key))
        self._changed.set()
