"""Effects that take more than one message. A run's errands go in order, and hold back its snapshot."""

import asyncio
from collections import deque
from collections.abc import Callable, Coroutine
from typing import Any

from dagnats.errors import Unavailable
from dagnats.orchestrator.live import Errand, LiveRun

_MAX_AT_ONCE = 64
_RETRY_WAIT = 0.25


class Errands:
    def __init__(self, on_fault: Callable[[BaseException], None]) -> None:
        self.waiting = 0
        self._on_fault = on_fault
        self._tasks: set[asyncio.Task[None]] = set()
        self._places = asyncio.Semaphore(_MAX_AT_ONCE)

    def add(self, live: LiveRun, errand: Errand) -> None:
        self.waiting += 1
        if live.errands is None:
            live.errands = deque()
            self.spawn(self._work_off(live, live.errands))
        live.errands.append(errand)

    def spawn(self, job: Coroutine[Any, Any, None]) -> None:
        task = asyncio.create_task(job)
        self._tasks.add(task)
        task.add_done_callback(self._on_done)

    async def insist(self, errand: Errand) -> None:
        """Do it, trying again for as long as NATS is not available."""
        async with self._places:
            while True:
                try:
                    return await errand()
                except Unavailable:
                    await asyncio.sleep(_RETRY_WAIT)

    async def finish(self) -> None:
        while self._tasks:
            await asyncio.wait(self._tasks)

    def cancel(self) -> None:
        for task in self._tasks:
            task.cancel()

    async def _work_off(self, live: LiveRun, errands: deque[Errand]) -> None:
        while errands:
            await self.insist(errands.popleft())
            self.waiting -= 1
        live.errands = None

    def _on_done(self, task: asyncio.Task[None]) -> None:
        self._tasks.discard(task)
        if not task.cancelled() and (error := task.exception()):
            self._on_fault(error)
