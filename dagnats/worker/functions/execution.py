"""One execution of a function: it matches calls to stored steps, and hands over outcomes in the log's order.

It does no I/O. Whoever drives it stores what it has decided, runs its steps, and tells it what the log says.
"""

import asyncio
import contextlib
import contextvars
from collections import deque
from collections.abc import Awaitable, Callable
from typing import Any

from dagnats.definition import model
from dagnats.definition.labels import keys_with
from dagnats.errors import InvalidInput, PermanentError, Rejected, StepFailed
from dagnats.protocol import functions
from dagnats.protocol.codec import decoder_for
from dagnats.worker.functions.event_loop import FunctionLoop, Unwound
from dagnats.worker.functions.history import History
from dagnats.worker.functions.steps import UNDECODED, CalledStep, Outcome

_REFUSALS_MAX = 1000  # to a function that catches even `Unwound`, and tries again
# Added steps look like those that replace a history's last step. So many in a row are taken for the latter.
_ADDED_IN_A_ROW_MAX = 20

MISMATCH = "the code does not fit the run's history"


class Restarted(BaseException):
    """Unwinds a function as `return` does."""

    def __init__(self, input: bytes) -> None:
        self.input = input


class Execution:
    def __init__(self, history: History, started_ns: int, wake: Callable[[], None]) -> None:
        function = history.run and history.run.function
        self.history, self.steps = history, history.steps
        self.generation = function.generation if function else 0
        self.now_ns = started_ns
        # How it ended.
        self.has_ended = False
        self.result: Any = None
        self.error: BaseException | None = None
        self.mismatch = ""
        self.breach = ""  # the first thing that it did which a replay cannot repeat
        # What it asks for.
        self.to_begin: deque[CalledStep] = deque()  # with some that are no longer awaited
        self.to_run_again: list[CalledStep] = []  # steps of `ctx.run` that the log shows as begun
        self.to_withdraw: list[CalledStep] = []
        self.patches: dict[str, int] = dict(function.patches) if function else {}
        self.new_patches: dict[str, int] = {}
        self.stored_state = function.state if function else b""
        self.state = b""
        self.stored_labels = dict(function.labels) if function else {}
        self.new_labels: dict[str, str] = {}
        self.label_keys = list(history.run.labels) if history.run else []
        self.chunks: deque[bytes] = deque()
        self.unstored_steps = 0  # of `ctx.run`, from their start until their result is in the log
        self.handed_seq = 0
        self._seen_seq = history.seen_seq
        # How far it has come in its history. An added step ends late, and does not move it on.
        self._reached_seq, self._reached_ns = 0, started_ns
        self._added: dict[tuple[str, str], int] = {}  # since then: their outcomes' places, by name and digest
        self._cancelled_before: set[asyncio.Task[Any]] = set()  # the interruption
        self.loop = FunctionLoop(wake, self._on_breach)
        self._must_reach = function.must_reach if function else ""
        self._is_interrupted = self._is_closed = False
        self._repeats: dict[tuple[str, str, str], int] = {}
        self._call_count = self._refusals = 0
        self._awaited: dict[CalledStep, None] = {}
        self._main: asyncio.Task[None] | None = None

    # For whoever drives it

    def start(self, call: Callable[[], Awaitable[Any]], variables: contextvars.Context) -> None:
        self._main = self.loop.start(self._run(call), variables)

    def advance(self) -> bool:
        """Go on until the replay can go no further. False if it must be called again for that."""
        if self.steps.newly_due:
            self.to_run_again += self.steps.newly_due
            self.steps.newly_due.clear()
        while self.loop.drain():
            if self.has_ended or self.mismatch or not self._hand_over_next():
                return True
        return False

    def next_to_begin(self) -> CalledStep | None:
        """The first of `to_begin`, if it may begin. This is where a mismatch shows."""
        queue = self.to_begin
        while queue and queue[0].waiter is None:
            queue.popleft()
        if not queue or self.has_ended or self.mismatch or self._awaits_interruption():
            return None
        step = queue[0]
        if missed := self.missed_step():
            self.fail(f"it calls the new step {step.call.name} without having called {missed} again")
        elif not step.call.id and (stored := self.steps.unclaimed_named(step.call.name)):
            self.mismatch = (
                f"{MISMATCH}: it calls {step.call.name} "
                f"with other arguments than the stored step {stored.call.id} had"
            )
        else:
            if not step.call.id:
                step.call.is_added = self._is_added(step)
            return step
        return None

    def missed_step(self) -> str:
        """The last step that a resumed run had begun, unless the function has called it again."""
        step = self.steps.by_id.get(self._must_reach) if self._must_reach else None
        return "" if step is None or step.is_claimed or self._is_interrupted else self._must_reach

    def fail(self, error: str) -> None:
        """End the run so, without the function's knowledge."""
        self.has_ended, self.error = True, PermanentError(error)

    def close(self) -> None:
        """Unwind what is left of the function. It withdraws nothing."""
        if not self._is_closed:
            self._is_closed = True
            raised = [] if self.error is None else [self.error]
            for step in self._awaited:
                if step.waiter is not None and not step.waiter.done():
                    raised.append(Unwound())
                    step.waiter.set_exception(raised[-1])
            self.loop.close()
            for error in raised:  # or the function's memory would wait for the cycle collector
                BaseException.with_traceback(error, None)

    def leave(self) -> None:
        """Once it has ended: withdraw all that its other tasks still wait for."""
        self.close()
        for step in list(self._awaited):
            self._withdraw(step)

    @property
    def is_replaying(self) -> bool:
        """Whether an earlier execution has been past this point."""
        return self._is_closed or self.handed_seq < self._seen_seq

    @property
    def is_in_past(self) -> bool:
        """Whether the log has a step, not called yet, that was called at this point or later."""
        return self.steps.has_unclaimed(self.handed_seq)

    # For the context

    def require_open(self) -> None:
        if asyncio._get_running_loop() is not self.loop:
            raise RuntimeError(
                "a WorkflowContext is only for the workflow function and its tasks, not for the inside of a "
                "step: for a step's own context, give it a parameter annotated TaskContext"
            )
        if self._is_closed:
            self._refusals += 1
            raise Unwound

    @property
    def refuses_to_unwind(self) -> bool:
        return self._refusals > _REFUSALS_MAX

    def claim(self, kind: str, name: str, digest: str) -> CalledStep:
        repeat = self._repeats.get((kind, name, digest), 0)
        self._repeats[kind, name, digest] = repeat + 1
        self._call_count += 1
        if self._call_count > functions.MAX_STEPS:
            self.fail(
                f"the function has made over {functions.MAX_STEPS:,} steps: begin anew with ctx.restart"
            )
        return self.steps.claim((kind, name, digest, repeat))

    async def outcome_of(self, step: CalledStep) -> Any:
        waiter = step.waiter = asyncio.Future(loop=self.loop)
        self._awaited[step] = None
        if not step.is_stored:
            step.call.after = self.handed_seq
            self.to_begin.append(step)
        elif step.outcome is None:
            if step.call.type != model.RECEIVE:
                self.steps.under_way.add(step)
            if step.invocation is not None and not step.awaits_retry:
                self.to_run_again.append(step)
        try:
            return await waiter
        except asyncio.CancelledError:
            if step.waiter is not None and not self._is_closed:
                self._withdraw(step)
            raise

    @property
    def is_waiting(self) -> bool:
        """Only an event in the log can move it on."""
        return bool(self._awaited) and not self.loop.awaits_outside

    def label(self, labels: dict[str, str]) -> None:
        """A replay keeps what differs from the log: its worker may have died before it stored that."""
        self.label_keys = keys_with(self.label_keys, labels)
        for key, value in labels.items():
            if self.is_replaying and self.stored_labels.get(key) == value:
                self.new_labels.pop(key, None)
            else:
                self.new_labels[key] = value

    def is_patched(self, patch_id: str) -> bool:
        repeat = self._repeats.get(("patch", patch_id, ""), 0)
        self._repeats["patch", patch_id, ""] = repeat + 1
        if patch_id not in self.patches:
            if self.steps.has_unclaimed(self._reached_seq):
                return False
            self.patches[patch_id] = self.new_patches[patch_id] = repeat
        return repeat >= self.patches[patch_id]

    async def _run(self, call: Callable[[], Awaitable[Any]]) -> None:
        result = error = None
        try:
            result = await call()
        except BaseException as raised:
            error = None if self._is_closed else raised
        if self._is_interrupted:
            with contextlib.suppress(BaseException):
                await self._let_tasks_clean_up()
        if not (self.has_ended or self._is_closed):
            self.has_ended, self.result, self.error = True, result, error

    async def _let_tasks_clean_up(self) -> None:
        """A `gather` raises as soon as one of its tasks has stopped, with the others in their `finally`."""
        others = self._cancelled_before | {self._main}
        while not self._is_closed and (tasks := set(self.loop.cancelled_tasks()) - others):
            await asyncio.wait(tasks)

    def _withdraw(self, step: CalledStep) -> None:
        del self._awaited[step]
        step.waiter = None
        self.steps.under_way.discard(step)
        is_open = step.outcome is None and (step.is_stored or step.has_run)
        if is_open or (step.outcome is not None and step.call.type == model.RECEIVE):
            self.to_withdraw.append(step)

    def _hand_over_next(self) -> bool:
        step = self.steps.next_outcome()
        if (seq := self._due_interruption()) and not self._comes_first(step, seq):
            return self._interrupt(seq)
        if step is None or (self.to_withdraw and self._may_trade_message(step)):
            return False
        assert step.outcome is not None and step.waiter is not None
        outcome, waiter = step.outcome, step.waiter
        try:
            if outcome.error is not None:
                waiter.set_exception(_exception_of(step, outcome))
            else:
                assert step.decode is not None
                waiter.set_result(step.decode(outcome.output) if step.value is UNDECODED else step.value)
        except InvalidInput as error:
            self.mismatch = f"{MISMATCH}: the result of the step {step.call.id} does not decode: {error}"
            return False
        del self._awaited[step]
        step.waiter = step.value = step.invocation = None
        self._move_to(outcome.seq, outcome.time_ns, step.call if step.call.is_added else None)
        return True

    def _may_trade_message(self, step: CalledStep) -> bool:
        """Whether an earlier message of its topic is about to be put back, and must be received first."""
        return step.call.type == model.RECEIVE and any(
            each.outcome is not None and (each.call.type, each.call.name) == (model.RECEIVE, step.call.name)
            for each in self.to_withdraw
        )

    def _move_to(self, seq: int, time_ns: int, added: functions.Call | None = None) -> None:
        self.handed_seq, self.now_ns = seq, max(self._reached_ns, time_ns)
        if added is not None:
            self._added[added.name, added.digest] = seq
        else:
            self._reached_seq, self._reached_ns = seq, self.now_ns
            self._added.clear()

    def _is_added(self, step: CalledStep) -> bool:
        """Whether this new step seems to stand in front of stored ones, and so in front of a later cancel."""
        added, seq = self._added, self._due_interruption()
        return (
            self.steps.has_unclaimed(self._reached_seq, seq)
            and len(added) < _ADDED_IN_A_ROW_MAX
            and (step.call.name, step.call.digest) not in added
            and all(each > seq for each in added.values())
        )

    def _due_interruption(self) -> int:
        """Its place in the log, until it has been raised."""
        run = self.history.run
        return run.function.interrupted_seq if run and run.function and not self._is_interrupted else 0

    def _comes_first(self, next_outcome: CalledStep | None, seq: int) -> bool:
        """Whether the function has yet to come to that place in its log."""
        if next_outcome is not None and next_outcome.outcome is not None:
            return next_outcome.outcome.seq < seq or next_outcome.call.is_added
        return not self._awaits_interruption()

    def _awaits_interruption(self) -> bool:
        if not self._due_interruption():
            return False
        step = next((step for step in self.to_begin if step.waiter), None)
        return step is None or bool(step.call.id) or not self._is_added(step)

    def _interrupt(self, seq: int) -> bool:
        if self.unstored_steps or any(step.waiter for step in self.to_run_again):
            return False
        assert self._main is not None
        self._is_interrupted = True
        self._move_to(seq, self.history.interrupted_ns)
        self._cancelled_before = set(self.loop.cancelled_tasks())
        self._main.cancel()
        return True

    def _on_breach(self, what: str) -> None:
        self.breach = self.breach or what


def _exception_of(step: CalledStep, outcome: Outcome) -> Exception:
    kind, error = step.call.type, outcome.error or ""
    if kind == model.APPROVAL and outcome.error_type == functions.REJECTED:
        return Rejected(step.call.id, decoder_for(Any)(outcome.output))
    if (
        kind in (model.APPROVAL, model.WAIT_FOR_EVENT, model.RECEIVE)
        and outcome.error_type == functions.TIMED_OUT
    ):
        return TimeoutError(f"step {step.call.id}: {error}")
    return StepFailed(step.call.id, error, outcome.error_type)
