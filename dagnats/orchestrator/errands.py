"""Effects that take more than one message. A run's errands go in order, and hold back its snapshot."""

import asyncio
import logging
from collections import deque
from collections.abc import Callable, Coroutine
from typing import Any

from dagnats.dag.actions import Action
from dagnats.errors import Unavailable
from dagnats.orchestrator.live import Errand, LiveRun
from dagnats.store.jetstream import is_permanent
from dagnats.store.trouble import Trouble

log = logging.getLogger(__name__)

_MAX_AT_ONCE = 64
_RETRY_WAIT = 0.25


class Errands:
    """`give_up` gets an errand's run, its action if it has one, and why it can never be done."""

    def __init__(
        self,
        on_fault: Callable[[BaseException], None],
        give_up: Callable[[LiveRun, Action | None, Exception], None],
    ) -> None:
        self.waiting = 0
        self._on_fault, self.give_up = on_fault, give_up
        self._trouble = Trouble(log)
        self._tasks: set[asyncio.Task[None]] = set()
        self._places = asyncio.Semaphore(_MAX_AT_ONCE)

    def add(self, live: LiveRun, errand: Errand, action: Action | None = None) -> None:
        self.waiting += 1
        if live.errands is None:
            live.errands = deque()
            self.spawn(self._work_off(live, live.errands))
        live.errands.append((errand, action))

    def spawn(self, job: Coroutine[Any, Any, None]) -> None:
        task = asyncio.create_task(job)
        self._tasks.add(task)
        task.add_done_callback(self._on_done)

    async def insist(self, errand: Errand, what: str, *, for_ever: bool = False) -> None:
        """Do it, trying again while NATS is not available. Raises a permanent error, unless `for_ever`."""
        while True:
            try:
                async with self._places:
                    return await errand()
            except Unavailable as error:
                if is_permanent(error) and not for_ever:
                    raise
                self._trouble.failed(what, error, permanent=is_permanent(error))
            await asyncio.sleep(_RETRY_WAIT)

    async def finish(self) -> None:
        while self._tasks:
            await asyncio.wait(self._tasks)

    def cancel(self) -> None:
        for task in self._tasks:
            task.cancel()

    async def _work_off(self, live: LiveRun, errands: deque[tuple[Errand, Action | None]]) -> None:
        while errands:
            errand, action = errands.popleft()
            try:
                await self.insist(errand, f"run {live.run.run_id} is held up")
            except Exception as error:
                self.give_up(live, action, error)
            self.waiting -= 1
        live.errands = None

    def _on_done(self, task: asyncio.Task[None]) -> None:
        self._tasks.discard(task)
        if not task.cancelled() and (error := task.exception()):
            self._on_fault(error)
