"""Effects that take more than one message. A run's go in order, and delay its snapshot."""

import asyncio
import logging
from collections import deque
from collections.abc import Callable, Coroutine
from typing import Any

from dagnats.core.actions import Action
from dagnats.errors import Unavailable
from dagnats.jetstream.api import is_permanent
from dagnats.runtime.retry import Backoff
from dagnats.server.orchestrator.live_run import Effect, LiveRun

log = logging.getLogger(__name__)

_CONCURRENT_EFFECTS_MAX = 64


class EffectQueue:
    """`give_up` gets an effect's run, its action if it has one, and why it can never be done."""

    def __init__(
        self,
        on_fault: Callable[[BaseException], None],
        give_up: Callable[[LiveRun, Action | None, Exception], None],
    ) -> None:
        self.waiting = 0
        self._on_fault, self.give_up = on_fault, give_up
        self._backoff = Backoff(log)
        self._tasks: set[asyncio.Task[None]] = set()
        self._semaphore = asyncio.Semaphore(_CONCURRENT_EFFECTS_MAX)

    def add(self, live: LiveRun, effect: Effect, action: Action | None = None) -> None:
        self.waiting += 1
        if live.effect_queue is None:
            live.effect_queue = deque()
            self.spawn(self._drain(live, live.effect_queue), "queued effects")
        live.effect_queue.append((effect, action))

    def spawn(self, job: Coroutine[Any, Any, None], name: str) -> None:
        task = asyncio.create_task(job, name=name)
        self._tasks.add(task)
        task.add_done_callback(self._on_done)

    async def retry_while_unavailable(
        self, effect: Effect, what: str, *, retry_permanent: bool = False
    ) -> None:
        """Retry it while NATS is unavailable. Raises a permanent error, unless `retry_permanent`."""
        while True:
            try:
                async with self._semaphore:
                    return await effect()
            except Unavailable as error:
                if is_permanent(error) and not retry_permanent:
                    raise
                await self._backoff.wait(what, error)

    async def finish(self) -> None:
        while self._tasks:
            await asyncio.wait(self._tasks)

    def cancel(self) -> None:
        for task in self._tasks:
            task.cancel()

    async def _drain(self, live: LiveRun, effect_queue: deque[tuple[Effect, Action | None]]) -> None:
        while effect_queue:
            effect, action = effect_queue.popleft()
            try:
                await self.retry_while_unavailable(effect, f"run {live.run.run_id} is held up")
            except Exception as error:
                self.give_up(live, action, error)
            self.waiting -= 1
        live.effect_queue = None

    def _on_done(self, task: asyncio.Task[None]) -> None:
        self._tasks.discard(task)
        if not task.cancelled() and (error := task.exception()):
            self._on_fault(error)
