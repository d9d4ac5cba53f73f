"""Runs the turns of one workflow function. Only those with a step of `ctx.run` under way hold a slot."""

import asyncio
import contextlib
from collections.abc import Callable

from dagnats.protocol import functions, wire
from dagnats.store.tasks.failures import failure
from dagnats.worker.functions.code import FunctionCode
from dagnats.worker.functions.history import RunLogs
from dagnats.worker.functions.inline_steps import AssignedTurn, InlineRunners
from dagnats.worker.functions.turn import Turn
from dagnats.worker.handler import Handler
from dagnats.worker.runner import Runner

_WAITING_MAX = 1000  # functions that wait and are still in memory
_SLOW_STEP_SECONDS = 0.05
_POLL_SECONDS = 2.0


class FunctionRunner:
    logs: RunLogs  # set by whoever gives it tasks

    def __init__(
        self,
        code: FunctionCode,
        make_runner: Callable[[Handler], Runner] = Runner,
        *,
        checks_replays: bool = False,
    ) -> None:
        """With `checks_replays` each step is followed by a replay, and a breach of the rule fails the run."""
        code.prepare()
        self.code, self.handler, self.checks_replays = code, code.handler, checks_replays
        self.inline = InlineRunners(code.handler, make_runner)
        self.on_capacity: list[Callable[[], None]] = []
        self.turns: dict[str, Turn] = {}  # by run
        self._active: dict[Turn, None] = {}
        self._wanting_slot: dict[Turn, None] = {}
        self._waiting: dict[Turn, None] = {}
        self._loop = asyncio.get_running_loop()
        self._report_timer: asyncio.TimerHandle | None = None
        self._poll_timer: asyncio.TimerHandle | None = None
        self._stopping = False
        self._idle = asyncio.Event()

    def capacity(self) -> int:
        return max(self.handler.concurrency - len(self._active) - len(self._wanting_slot), 0)

    def accept(self, assignment: AssignedTurn) -> None:
        task = assignment.task
        other = self.turns.get(task.run_id)
        if assignment.is_repeat:  # the worker that had it may only be frozen
            assignment.release_turn(assignment.lost_deliveries)
        elif other and other.assignment.task.log_seq > task.log_seq:
            assignment.release_turn()
        elif self._stopping:
            assignment.requeue()
        elif (plan := _plan_of(task)) is None:
            assignment.fail(
                failure(f"the task {self.handler.task_type} is a workflow function's", wire.NON_RETRIABLE)
            )
        else:
            if other:
                other.release()
            assignment.begin_silently()
            turn = self.turns[task.run_id] = Turn(self, assignment, plan)
            self.take_slot(turn)
            self._poll_timer = self._poll_timer or self._loop.call_later(_POLL_SECONDS, self._poll)
            turn.start()
            return
        self._offer_capacity()

    @staticmethod
    def lost_before(task: wire.Task) -> int:
        """How many of the function's earlier turns in a row were lost with nothing stored."""
        return plan.lost if (plan := _plan_of(task)) else 0

    def on_news(self, run_id: str) -> None:
        if turn := self.turns.get(run_id):
            turn.on_news()

    def stop(self) -> None:
        """Begin no more steps."""
        self._stopping = True
        for turn in self.turns.values():
            turn.leave()
        if not self.turns:
            self._idle.set()

    async def finished(self) -> None:
        await self._idle.wait()

    def abort(self) -> list[asyncio.Task[None]]:
        """Give up the turns. Returns the async steps, which are now cancelled."""
        self.stop()
        for turn in list(self.turns.values()):
            turn.abort()
        for timer in (self._report_timer, self._poll_timer):
            if timer is not None:
                timer.cancel()
        return [job for runner in self.inline.both for job in runner.abort()]

    async def close(self, seconds: float) -> None:
        """After `abort`, wait that long for the last results to be stored."""
        try:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    await self.finished()
        finally:
            for turn in list(self.turns.values()):
                turn.release()

    # For its turns

    def take_slot(self, turn: Turn) -> bool:
        """If not, the turn is scheduled once it has one."""
        if turn in self._active:
            return True
        self._waiting.pop(turn, None)
        if len(self._active) >= self.handler.concurrency:
            self._wanting_slot[turn] = None
            return False
        self._active[turn] = None
        self._report_timer = self._report_timer or self._loop.call_later(
            _SLOW_STEP_SECONDS, self._report_slow_steps
        )
        return True

    def on_waiting(self, turn: Turn) -> None:
        self._waiting[turn] = None
        if len(self._waiting) > _WAITING_MAX:
            oldest = next(iter(self._waiting))
            del self._waiting[oldest]
            oldest.stop_staying()
        self._free_slot(turn)

    def on_ended(self, turn: Turn) -> None:
        del self.turns[turn.run_id]
        self._waiting.pop(turn, None)
        self._free_slot(turn)
        if self._stopping and not self.turns:
            self._idle.set()

    def _free_slot(self, turn: Turn) -> None:
        self._wanting_slot.pop(turn, None)
        self._active.pop(turn, None)
        while self._wanting_slot and len(self._active) < self.handler.concurrency:
            following = next(iter(self._wanting_slot))
            del self._wanting_slot[following]
            self.take_slot(following)
            following.schedule()
        self._offer_capacity()

    def _offer_capacity(self) -> None:
        if not self._stopping:
            for notify in self.on_capacity:
                notify()

    def _report_slow_steps(self) -> None:
        self._report_timer = (
            self._loop.call_later(_SLOW_STEP_SECONDS, self._report_slow_steps) if self._active else None
        )
        for turn in self._active:
            turn.report_slow_steps()

    def _poll(self) -> None:
        self._poll_timer = self._loop.call_later(_POLL_SECONDS, self._poll) if self.turns else None
        for turn in self.turns.values():
            turn.poll()


def _plan_of(task: wire.Task) -> functions.Turn | None:
    """None for the task of a graph's step that names a function's task type."""
    try:
        return wire.decode(functions.TURN, task.previous) if task.step_id == functions.STEP_ID else None
    except wire.Unreadable:
        return None
