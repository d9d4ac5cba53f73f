"""Effects that take more than one message, and those that can never succeed.

A run's queued effects go in order, and delay its snapshot. Only the starts of its children overlap.
One that is given up blocks no run.
"""

import asyncio
import logging
from collections import deque
from collections.abc import Callable, Coroutine
from typing import Any

from dagnats.core import actions
from dagnats.core.actions import Action
from dagnats.core.state import Run
from dagnats.core.transition import find_step
from dagnats.core.unreadable_events import failure_of
from dagnats.errors import DagNatsError, Unavailable
from dagnats.jetstream.api import is_permanent
from dagnats.protocol import events, wire
from dagnats.runtime.retry import Backoff
from dagnats.server.orchestrator.live_run import Effect, LiveRun
from dagnats.server.orchestrator.outbox import Outbox

log = logging.getLogger(__name__)

_LOG_INTERVAL_NS = 30 * 10**9

_CONCURRENT_EFFECTS_MAX = 64
_CONCURRENT_SPAWNS_MAX = 32  # of one run


class FailedEffects:
    def __init__(self, outbox: Outbox) -> None:
        self._outbox = outbox
        self._quiet_until: dict[tuple[type, type], int] = {}

    def give_up(self, live: LiveRun, action: actions.Action | None, error: Exception) -> None:
        """A step that waits for the effect fails. If no event can fail it, its run is ended."""
        run, outbox, now = live.run, self._outbox, self._outbox.clock.now_ns()
        is_ours = not isinstance(error, DagNatsError)
        cause = f"engine error: {error!r}" if is_ours else str(error)
        if now >= self._quiet_until.get(kind := (type(action), type(error)), 0):
            self._quiet_until[kind] = now + _LOG_INTERVAL_NS
            what = type(action).__name__ if action else "tidying up"
            log.error("run %s: %s was given up: %s", run.run_id, what, cause, exc_info=is_ours and error)
        step_id = _step_waiting_for(action)
        if step_id is None or run.finished:
            return
        message_id = f"{run.run_id}.{step_id}.impossible.{run.seq}.engine"
        ref = find_step(run, step_id)
        if ref is None or isinstance(action, actions.Acquire | actions.Arm):
            outbox.append(self._ending(run, cause), message_id)
        elif isinstance(action, actions.Dispatch) and ref.state.task_seq != action.task.log_seq:
            return  # it was queued, and its step has moved on
        else:
            outbox.append(failure_of(run, ref, cause, now), message_id)

    def _ending(self, run: Run, cause: str) -> wire.Event:
        """A run that is past waiting for its tasks would ignore a request to undo itself."""
        unwinding = run.unwinding
        if run.has_corrected_rules and not (unwinding and (unwinding.compensating or unwinding.overdue)):
            request = wire.CompensationRequest(overdue=True, error=cause)
            return self._outbox.event(events.COMPENSATION_REQUESTED, run.run_id, "", request)
        return self._outbox.event(events.WORKFLOW_CANCELLED, run.run_id, "", {"error": cause})


def _step_waiting_for(action: actions.Action | None) -> str | None:
    match action:
        case actions.Dispatch(task=task):
            return task.step_id
        case actions.Spawn() | actions.ClearCheckpoint() | actions.StoreObject() | actions.SplitArray():
            return action.step_id
        case actions.RequestApproval(request):
            return request.step_id
        case actions.Wait(waiter):
            return waiter.step_id
        case actions.Acquire(ticket):
            return ticket.step_id
        case actions.Arm(timer):
            return timer.step_id
    return None


def _bytes_held_by(action: Action | None) -> int:
    return len(action.data) if type(action) is actions.StoreObject else 0


def _pop_spawns(effect_queue: deque[tuple[Effect, Action | None]]) -> list[tuple[Effect, Action | None]]:
    spawns: list[tuple[Effect, Action | None]] = []
    while effect_queue and type(effect_queue[0][1]) is actions.Spawn and len(spawns) < _CONCURRENT_SPAWNS_MAX:
        spawns.append(effect_queue.popleft())
    return spawns


class EffectQueue:
    """`give_up` gets an effect's run, its action if it has one, and why it can never be done."""

    def __init__(
        self,
        on_fault: Callable[[BaseException], None],
        give_up: Callable[[LiveRun, Action | None, Exception], None],
    ) -> None:
        self.waiting = self.held_bytes = 0
        self._on_fault, self.give_up = on_fault, give_up
        self._backoff = Backoff(log)
        self._tasks: set[asyncio.Task[None]] = set()
        self._semaphore = asyncio.Semaphore(_CONCURRENT_EFFECTS_MAX)

    def add(self, live: LiveRun, effect: Effect, action: Action | None = None) -> None:
        self.waiting += 1
        self.held_bytes += _bytes_held_by(action)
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
            if spawns := _pop_spawns(effect_queue):
                await asyncio.gather(*(self._perform(live, *each) for each in spawns))
            else:
                await self._perform(live, *effect_queue.popleft())
        live.effect_queue = None

    async def _perform(self, live: LiveRun, effect: Effect, action: Action | None) -> None:
        try:
            await self.retry_while_unavailable(effect, f"run {live.run.run_id} is held up")
        except Exception as error:
            self.give_up(live, action, error)
        self.waiting -= 1
        self.held_bytes -= _bytes_held_by(action)

    def _on_done(self, task: asyncio.Task[None]) -> None:
        self._tasks.discard(task)
        if not task.cancelled() and (error := task.exception()):
            self._on_fault(error)
