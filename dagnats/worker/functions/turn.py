"""One turn of a function: from taking its task until it only waits, or has ended."""

import asyncio
import logging
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Protocol

from msgspec import Raw

from dagnats.definition import model
from dagnats.errors import DagNatsError, PermanentError, TooLarge
from dagnats.protocol import events, functions, values, wire
from dagnats.protocol.times import MILLISECOND, format_time
from dagnats.store.tasks.failures import failure
from dagnats.worker.functions import decisions
from dagnats.worker.functions.code import FunctionCode
from dagnats.worker.functions.execution import Execution
from dagnats.worker.functions.fenced_log import FencedLog, TurnInDoubt, TurnOver
from dagnats.worker.functions.history import RunLogs
from dagnats.worker.functions.inline_steps import AssignedTurn, InlineRunners, InlineTask
from dagnats.worker.functions.steps import UNDECODED, CalledStep, Outcome

log = logging.getLogger("dagnats.worker")

# A function that waits stays where it is for a while, the longer the more a replay would cost.
_STAY_SECONDS = 0.2
_STAY_SECONDS_PER_STEP = 0.01
_STAY_SECONDS_MAX = 60.0


class TurnOwner(Protocol):
    """What a turn needs of its `FunctionRunner`."""

    code: FunctionCode
    logs: RunLogs
    inline: InlineRunners
    checks_replays: bool

    def take_slot(self, turn: "Turn", /) -> bool: ...
    def on_waiting(self, turn: "Turn", /) -> None: ...
    def on_ended(self, turn: "Turn", /) -> None: ...


class Turn:
    def __init__(self, owner: TurnOwner, assignment: AssignedTurn, plan: functions.Turn) -> None:
        self.assignment, self.run_id = assignment, assignment.task.run_id
        self._owner, self._logs, self._plan = owner, owner.logs, plan
        self._loop = asyncio.get_running_loop()
        self._log = FencedLog(owner.logs, assignment.task, plan.first_seq, self._on_idle)
        self._execution: Execution | None = None
        self._max_steps, self._max_bytes = plan.max_steps, owner.logs.max_bytes
        self._running: dict[CalledStep, InlineTask] = {}
        self._results: deque[InlineTask] = deque()
        self._begun: list[CalledStep] = []  # and not yet stored as such
        self._ending: tuple[str, bytes] | None = None
        self._stay: asyncio.TimerHandle | None = None
        self._is_scheduled = self._is_over = self._must_leave = self._has_stayed = self._is_aborted = False

    def start(self) -> None:
        task, plan = self.assignment.task, self._plan
        self.assignment.on_withdrawn = self.close
        if plan.blank_seq == task.log_seq and self._logs.is_unchanged(self.run_id, plan.started_ns):
            self._begin_execution(bytes(task.input), plan.started_ns)
        else:
            self._log.load()

    @property
    def is_working(self) -> bool:
        """Apart from its running steps."""
        return self._is_scheduled or self._log.is_busy

    def on_news(self) -> None:
        self._log.is_stale = True
        self.schedule()

    def poll(self) -> None:
        """In case news was missed."""
        if not self._log.was_active:
            self.on_news()
        self._log.was_active = False

    def report_slow_steps(self) -> None:
        """Have the log show the steps that were already running at the last call."""
        for step, task in self._running.items():
            if task.is_slow and not step.is_stored:
                self._begun.append(step)
                self.schedule()
            task.is_slow = True

    def leave(self) -> None:
        """Begin nothing new, and end the turn once the running steps have ended."""
        self._must_leave = True
        self.schedule()

    def abort(self) -> None:
        """Stop the running steps, and release the turn once the results of those that ended are stored."""
        self._is_aborted = True
        for task in self._running.values():
            task.withdraw()
        self._running.clear()
        if not self._results:
            self.release()

    def release(self) -> None:
        self.assignment.release_turn()
        self.close()

    def stop_staying(self) -> None:
        self._has_stayed = True
        self.schedule()

    def close(self) -> None:
        """Let go of the function. What becomes of its task is settled already."""
        if self._is_over:
            return
        self._is_over = True
        self._log.close()
        self._end_stay()
        for task in self._running.values():
            task.withdraw()
        if self._execution is not None:  # not from inside a task, where no other can run
            self._loop.call_soon(self._execution.close)
        self.assignment.on_withdrawn = self._execution = None
        self._owner.on_ended(self)

    def schedule(self) -> None:
        if not self._is_scheduled:
            self._is_scheduled = True
            self._loop.call_soon(self._work)

    def _begin_execution(self, data: bytes, started_ns: int) -> None:
        self._execution = Execution(self._log.history, started_ns, self.schedule)
        if self._log.history.run is None:
            self._execution.label_keys = self.assignment.task.label_keys or []
        self._owner.code.start(self._execution, data, self.run_id, self._logs, self.assignment)
        self.schedule()

    def _on_idle(self, fault: Exception | None) -> None:
        if fault is None:
            self.schedule()
            return
        if isinstance(fault, TurnOver):
            self.assignment.ack_without_result()
        elif isinstance(fault, TurnInDoubt):
            self.assignment.release_turn()
        else:
            log.error(
                "run %s cannot go on",
                self.run_id,
                exc_info=None if isinstance(fault, DagNatsError) else fault,
            )
            self.assignment.fail(failure(f"the worker cannot replay the run: {fault}", wire.NON_RETRIABLE))
        self.close()

    def _work(self) -> None:
        self._is_scheduled = False
        try:
            if not (self._is_over or self._log.is_busy or self._do_next()):
                self.schedule()
        except Exception as error:
            self._on_idle(error)

    def _do_next(self) -> bool:
        """Take the function as far as it goes, and start the next write or read. False to be called again."""
        if self._log.is_stale:
            self._log.catch_up()
            return True
        run = self._log.history.run
        if (execution := self._execution) is None:
            assert run is not None
            self._max_steps = run.graph.max_steps
            self._begin_execution(self._log.history.input, self._log.history.started_ns)
            return False
        if self._is_aborted:
            if self._results:
                self._store_result(execution, self._results[0])
            else:
                self.release()
            return True
        if self._ending is None:
            self._is_scheduled = True  # its loop is being drained, and need not ask for that
            is_blocked = execution.advance()
            self._is_scheduled = False
            if not is_blocked:
                return False
            if execution.breach and self._owner.checks_replays:
                execution.fail(execution.breach)
            may_begin = not (self._must_leave or execution.mismatch or (run and run.paused))
            if execution.to_withdraw:
                self._stop_withdrawn(execution)
            runnable = may_begin and self._begin_steps(execution)
            if execution.has_ended and not self._is_due_for_replay():
                self._ending = decisions.ending(execution)
                execution.leave()
                self._stop_withdrawn(execution)
        else:
            runnable = False
        if execution.chunks:
            self._log.run_job(partial(self._stream, execution))
        elif self._results:
            self._store_result(execution, self._results[0])
        elif (
            self._begun
            or execution.to_withdraw
            or execution.state
            or execution.new_patches
            or execution.new_labels
        ) and self._store_decisions(execution):
            pass
        elif self._ending is not None:
            self._store_ending(*self._ending)
        elif runnable:
            return not self._owner.take_slot(self) or self._run_steps(execution)
        elif not self._running:
            self._wait(execution, is_paused=bool(run and run.paused))
            return True
        self._end_stay()
        return True

    def _is_due_for_replay(self) -> bool:
        return self._must_leave and self._owner.checks_replays

    def _begin_steps(self, execution: Execution) -> bool:
        """Give new calls their ids. Whether there are steps of `ctx.run` to run."""
        steps = execution.steps
        while not 0 < self._max_steps <= len(steps.under_way) and (step := execution.next_to_begin()):
            execution.to_begin.popleft()
            if not step.call.id:
                steps.give_id(step)
            if step.call.type != model.RECEIVE:
                steps.under_way.add(step)
            if step.invocation is None:
                self._begun.append(step)
            else:
                step.attempt += 1
                execution.to_run_again.append(step)
        return bool(execution.to_run_again) and not (execution.mismatch or execution.has_ended)

    def _run_steps(self, execution: Execution) -> bool:
        self._end_stay()
        now_ns, count = self._logs.now_ns(), len(self._running)
        steps, execution.to_run_again = execution.to_run_again, []
        for step in steps:
            if step.waiter is not None:
                step.has_run = True
                execution.unstored_steps += 1
                task = self._running[step] = InlineTask(
                    self.assignment, step, execution.generation, now_ns, self._on_result
                )
                self._owner.inline.accept(task)
        return len(self._running) > count

    def _stop_withdrawn(self, execution: Execution) -> None:
        for step in execution.to_withdraw:
            if task := self._running.pop(step, None):
                task.withdraw()
                execution.unstored_steps -= 1

    def _on_result(self, task: InlineTask) -> None:
        if not self._running.pop(task.step, None):
            return
        self._results.append(task)
        if self._is_scheduled or self._log.is_busy or self._is_over or self._execution is None:
            self.schedule()
            return
        try:  # nothing else has happened since `_do_next`, which would only come to this
            self._store_result(self._execution, self._results[0])
        except Exception as error:
            self._on_idle(error)

    def _wait(self, execution: Execution, *, is_paused: bool) -> None:
        if execution.mismatch:
            if not self._owner.checks_replays:
                log.error("run %s is paused: %s", self.run_id, execution.mismatch)
                self._store_ending(
                    events.FUNCTION_SUSPENDED, wire.encode(functions.Suspension(mismatch=execution.mismatch))
                )
            else:
                self._store_ending(*decisions.raised(PermanentError(execution.mismatch)))
        elif (
            is_paused
            or self._must_leave
            or (execution.is_waiting and (self._has_stayed or self._owner.checks_replays))
        ):
            has_work = execution.to_begin or execution.to_run_again or execution.has_ended
            is_ready = bool(self._must_leave and has_work) or not execution.is_waiting
            self._store_ending(events.FUNCTION_SUSPENDED, wire.encode(functions.Suspension(is_ready)))
        else:
            if self._stay is None and execution.is_waiting:
                seconds = _STAY_SECONDS + _STAY_SECONDS_PER_STEP * len(execution.steps.by_id)
                self._stay = self._loop.call_later(min(seconds, _STAY_SECONDS_MAX), self.stop_staying)
            self._owner.on_waiting(self)

    def _end_stay(self) -> None:
        if self._stay is not None:
            self._stay.cancel()
            self._stay, self._has_stayed = None, False

    async def _stream(self, execution: Execution) -> None:
        while execution.chunks:
            await self.assignment.stream(execution.chunks[0])
            execution.chunks.popleft()

    # Writing

    def _event(self, kind: str, step_id: str, payload: bytes, now_ns: int) -> wire.Event:
        (data, reference), assignment = wire.fields_of(payload), self.assignment
        return wire.Event(
            kind,
            self.run_id,
            step_id,
            format_time(now_ns),
            data,
            0,
            assignment.task.iteration or None,
            assignment.worker_id,
            payload_ref=reference,
        )

    def _is_storing(self, data: bytes, on_stored: Callable[[bytes], None]) -> bool:
        """Begin to put a large value in the object store, and then come back. Raises TooLarge."""
        if values.is_stored(data) or not self._logs.needs_storing("the output", len(data)):
            return False

        async def store() -> None:
            on_stored(await self._logs.put_value(self.run_id, data))

        self._log.run_job(store)
        return True

    def _store_result(self, execution: Execution, task: InlineTask) -> None:
        if isinstance(task.result, bytes) and len(task.result) > self._max_bytes and not task.stored:
            try:
                if self._is_storing(task.result, partial(setattr, task, "stored")):
                    return
            except TooLarge as error:
                task.step.value, task.result = UNDECODED, failure(str(error), wire.NON_RETRIABLE)
        step, result, now_ns = task.step, task.result, self._logs.now_ns()
        if isinstance(result, bytes):
            event = self._event(events.FUNCTION_STEP_COMPLETED, step.call.id, task.stored or result, now_ns)
            call = step.call
        else:
            event = self._event(events.FUNCTION_STEP_FAILED, step.call.id, wire.encode(result), now_ns)
            event.attempt_number, call = step.attempt, decisions.stored_call(step, now_ns)
        call.elapsed_ms = max(now_ns - task.started_ns, 0) // MILLISECOND
        event.call = Raw(wire.encode(call))

        def on_stored(seq: int) -> None:
            self._results.popleft()
            step.is_stored = True
            execution.unstored_steps -= 1
            if isinstance(result, bytes):
                execution.steps.on_outcome(step, Outcome(seq, now_ns, result))
            # A turn that runs alone has shown that it is not what kills workers.
            if (self._plan.lost or self._owner.checks_replays) and not execution.unstored_steps:
                self._must_leave = True

        def on_too_large(error: TooLarge) -> None:
            if not isinstance(result, bytes):
                self._on_idle(error)
            step.value, task.result = (
                UNDECODED,
                failure(f"the output is too large: {error}", wire.NON_RETRIABLE),
            )

        self._log.write(event, on_stored, on_too_large, read_back=not isinstance(result, bytes))

    def _store_decisions(self, execution: Execution) -> bool:
        now_ns, run = self._logs.now_ns(), self._log.history.run
        if execution.mismatch:
            return False
        if run and run.paused:  # since these were called
            held = [step for step in self._begun if step.invocation is None and not step.is_stored]
            self._begun[:] = (step for step in self._begun if step.invocation is not None)
            execution.to_begin.extendleft(reversed(held))
            execution.steps.under_way.difference_update(held)
        for step in (*execution.to_withdraw, *self._begun):
            if len(step.input) > self._max_bytes and self._is_storing(
                step.input, partial(setattr, step, "input")
            ):
                return True
        decided = decisions.next_decisions(execution, self._begun, now_ns, self._logs.max_bytes)
        if decided is None:
            return False
        step_id = decided.calls[0].id if len(decided.calls) == 1 else ""
        self._log.write(
            self._event(events.FUNCTION_DECIDED, step_id, wire.encode(decided), now_ns),
            lambda _: decisions.mark_stored(execution, decided),
            self._on_idle,
            read_back=bool(decided.withdrawn) or any(call.type for call in decided.calls),
        )
        return True

    def _store_ending(self, kind: str, payload: bytes) -> None:
        try:
            if self._is_storing(payload, lambda stored: setattr(self, "_ending", (kind, stored))):
                return
        except TooLarge as error:
            kind, payload = self._ending = decisions.raised(PermanentError(str(error)))
        reference = None
        if kind == events.FUNCTION_RESTARTED:
            history = self._log.history
            if not self._log.is_folded:
                self._log.catch_up()
                return
            checkpoint = history.checkpoint() if len(payload) < self._logs.max_bytes // 2 else b""
            given, reference = wire.fields_of(payload)
            payload = wire.encode(functions.Restart(given, Raw(checkpoint) if checkpoint else wire.ABSENT))

        def on_stored(_: int) -> None:
            self.assignment.ack_without_result()
            self.close()

        def on_too_large(error: TooLarge) -> None:
            if kind != events.FUNCTION_RETURNED:
                self._on_idle(error)
            self._ending = decisions.raised(PermanentError(f"the output is too large: {error}"))

        event = self._event(kind, functions.STEP_ID, payload, self._logs.now_ns())
        event.payload_ref = event.payload_ref or reference
        self._log.write(event, on_stored, on_too_large, read_back=False)
