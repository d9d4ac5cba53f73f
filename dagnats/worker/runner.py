"""Runs one handler, up to its concurrency, and turns what it returns or raises into a result."""

import asyncio
import contextlib
import contextvars
import decimal
import inspect
import math
import os
from collections import deque
from collections.abc import Awaitable, Callable, Coroutine
from functools import partial
from types import MethodType
from typing import Any, Protocol

from dagnats.errors import InvalidInput, PermanentError, RetryAfter, TooLarge
from dagnats.protocol import timers, wire
from dagnats.protocol.codec import encode_value
from dagnats.runtime import exits, forks
from dagnats.store.tasks.failures import failure
from dagnats.worker.context import Continued, Paused, TaskContext
from dagnats.worker.handler import Handler
from dagnats.worker.threads import Threads
from dagnats.worker.tracebacks import traceback_of
from dagnats.worker.transport import AssignedTask

_RETRY_AFTER_SECONDS_MAX = 365 * 24 * 3600.0
_ABANDON_AFTER_SECONDS = 2.0  # for a cancelled handler to return in, before another task gets its slot
_WAIT_BEHIND_CHAIN_SECONDS = 0.25
_MAX_ABANDONED = 8  # or the handler's concurrency, if that is more


class AttemptFailed(Exception):
    """A retriable failure whose text says all there is to say, so it gets no traceback."""


class RunnerHooks(Protocol):
    """`Hooks`, which builds on this module."""

    resources: Any

    def call_for(self, handler: Handler) -> Callable[[TaskContext], Awaitable[Any]] | None: ...


class Runner:
    context_type = TaskContext

    def __init__(self, handler: Handler, hooks: RunnerHooks | None = None) -> None:
        self.handler, self._hooks = handler, hooks
        self._call = hooks.call_for(handler) if hooks else handler.call if handler.is_async else None
        self.on_capacity: list[Callable[[], None]] = []
        # Tasks wait here only when a worker's own queue and the shared one fill the same free slots.
        self.sticky: deque[AssignedTask] = deque()
        self._waiting: deque[AssignedTask] = deque()
        self._running: dict[TaskContext, asyncio.Task[None] | None] = {}
        # Handlers that were cancelled and have not returned. The overdue still hold a slot.
        self._overdue: deque[TaskContext] = deque()
        self._abandoned: set[TaskContext] = set()
        self._loop = asyncio.get_running_loop()
        self._pid = os.getpid()
        self._variables = contextvars.copy_context()
        self._variables.run(exits.in_handler.set, True)
        self._decimal = next((v for v in self._variables.values() if isinstance(v, decimal.Context)), None)
        exits.contain(self._loop)
        self._threads = Threads(f"dagnats-{handler.task_type}")
        self._reserved = 0  # slots that are kept for the next steps of chains
        self._stopping = self._is_aborted = self._serves_chains = False
        self._idle = asyncio.Event()

    def capacity(self) -> int:
        taken = len(self._running) + self._reserved + len(self._waiting) + len(self.sticky)
        return max(self.handler.concurrency - taken, 0)

    def accept(self, assignment: AssignedTask) -> None:
        if self._stopping:
            assignment.requeue()
        elif len(self._running) + self._reserved < self.handler.concurrency:
            self._start(assignment)
        else:
            self._waiting.append(assignment)
            if self._serves_chains:  # one has taken a slot for which a pull was open, perhaps for long
                self._loop.call_later(_WAIT_BEHIND_CHAIN_SECONDS, self._requeue_if_waiting, assignment)

    def _requeue_if_waiting(self, assignment: AssignedTask) -> None:
        if assignment in self._waiting:
            self._waiting.remove(assignment)
            assignment.requeue()

    def accept_sticky(self, assignment: AssignedTask) -> None:
        """For a task that only this worker may run: it gets the next free slot."""
        if self._stopping or len(self._running) + self._reserved < self.handler.concurrency:
            self.accept(assignment)
        else:
            self.sticky.append(assignment)

    def reserve(self, *, keeps_slot: bool) -> bool:
        """Keep a slot for a chain's next step. With `keeps_slot`, that of a task that is ending."""
        if self._stopping or self.sticky or not (keeps_slot or self.capacity()):
            return False
        self._reserved += 1
        self._serves_chains |= not keeps_slot
        return True

    def take_reserved(self, assignment: AssignedTask) -> None:
        if self._is_aborted:
            assignment.requeue()
        if assignment.resolved:
            self.cancel_reservation()
        else:  # even on a stop, since the log shows it as started
            self._reserved -= 1
            self._start(assignment)

    def cancel_reservation(self) -> None:
        self._reserved -= 1
        self._fill_slot()

    def requeue_waiting(self) -> None:
        """Let other workers have the tasks that found no slot here."""
        while self._waiting:
            self._waiting.popleft().requeue()

    def stop(self) -> None:
        """Start no more tasks."""
        self._stopping = True
        while queue := self.sticky or self._waiting:
            queue.popleft().requeue()
        if not (self._running or self._reserved):
            self._idle.set()

    async def finished(self) -> None:
        await self._idle.wait()

    def abort(self) -> list[asyncio.Task[None]]:
        """Requeue the running tasks. Returns the async handlers, which are now cancelled."""
        self.stop()
        self._is_aborted = True
        for context in self._running:
            context._assignment.requeue()
            context._cancel()
        self._threads.close()
        return [job for job in self._running.values() if job is not None]

    def _start(self, assignment: AssignedTask) -> None:
        context = self.context_type(
            assignment, self.handler.task_type, self._loop, self._hooks and self._hooks.resources
        )
        assignment.on_withdrawn = MethodType(self._cancel, context)  # a partial, with less to collect
        assignment.begin()
        if timeout_ms := assignment.task.timeout_ms:
            context._timeout = self._loop.call_later(timeout_ms / 1000, self._time_out, context)
        if self._call is not None:
            self._spawn(context, self._call)
            return
        self._running[context] = None
        try:
            self._threads.run(partial(self._run_plain, context), len(self._running) + len(self._abandoned))
        except RuntimeError as error:  # the system allows no more threads
            self._loop.call_soon(self._finish, context, error)

    def _spawn(self, context: TaskContext, call: Callable[[TaskContext], Awaitable[Any]]) -> None:
        # Not the current variables, which may be those of the handler that has just freed this slot.
        variables = self._variables.copy()
        if self._decimal is not None:  # unlike other variables, it is changed in place
            variables.run(decimal.setcontext, self._decimal.copy())
        self._running[context] = exits.start_handler(self._loop, self._run_async(context, call), variables)

    async def _run_async(self, context: TaskContext, call: Callable[[TaskContext], Awaitable[Any]]) -> None:
        outcome: bytes | BaseException = b""
        if not context._cancelled:
            # Set only now: a task cancelled before its first step would never get to free its slot.
            context._job = asyncio.current_task(self._loop)
            try:
                outcome = _encode_output(await call(context))
            except BaseException as error:
                if os.getpid() == self._pid and self._is_for_program(context, error):
                    raise
                outcome = error
            context._job = None
            if os.getpid() != self._pid:
                forks.end_process(outcome)
        self._finish(context, outcome)

    def _is_for_program(self, context: TaskContext, error: BaseException) -> bool:
        if isinstance(error, GeneratorExit):  # from the garbage collector, unless the task is running
            return asyncio.current_task(self._loop) is not context._job
        if not exits.is_from_signal(error):
            return False
        context._assignment.requeue()
        self._free_slot(context)
        return True

    def _run_plain(self, context: TaskContext) -> None:
        outcome: Any
        then: Callable[[TaskContext, Any], None]
        try:
            outcome = self.handler.call(context)
            if inspect.iscoroutine(outcome):  # a lambda or a plain decorator around an async function
                then = self._continue_async
            else:
                then, outcome = self._finish, _encode_output(outcome)
        except BaseException as error:
            then, outcome = self._finish, error
        if os.getpid() != self._pid:
            forks.end_process(outcome)
        with contextlib.suppress(RuntimeError):  # the worker is gone, and has requeued the task
            self._loop.call_soon_threadsafe(then, context, outcome)

    def _continue_async(self, context: TaskContext, rest: Coroutine[Any, Any, Any]) -> None:
        if context._cancelled:
            rest.close()
            self._free_slot(context)
        else:
            self._spawn(context, lambda _: rest)

    def _time_out(self, context: TaskContext) -> None:
        reason = failure(timers.timeout_error(context._task.timeout_ms), wire.RETRIABLE)
        reason.error_type = TimeoutError.__name__
        context._assignment.fail(reason)
        self._cancel(context)

    def _cancel(self, context: TaskContext) -> None:
        if context in self._running and not context._cancelled:
            if context._timeout is not None:
                context._timeout.cancel()
            context._timeout = self._loop.call_later(_ABANDON_AFTER_SECONDS, self._abandon, context)
        context._cancel()

    def _abandon(self, context: TaskContext) -> None:
        """A handler cannot be made to return, and its retry may need the slot."""
        if len(self._abandoned) >= max(self.handler.concurrency, _MAX_ABANDONED):
            context.logger.error(
                "the handler was cancelled and has not returned. Nor have %d before it, so it keeps its "
                "slot: restart this worker, and give what the handler waits for a timeout",
                len(self._abandoned),
            )
            self._overdue.append(context)
            return
        context.logger.warning(
            "the handler was cancelled and has not returned: it runs on, and another task gets its slot"
        )
        self._abandoned.add(context)
        del self._running[context]
        self._fill_slot()

    def _finish(self, context: TaskContext, outcome: bytes | BaseException) -> None:
        if type(outcome) is bytes and not context._cancelled:  # the usual case of what follows
            try:
                _report(context, outcome)
            finally:
                self._free_slot(context)
            return
        cause = _main_cause(outcome) if isinstance(outcome, BaseExceptionGroup) else outcome
        saving = cause if isinstance(cause, Paused) and cause.checkpoint is not None else None
        try:
            if saving is None and not context._cancelled:
                _report(context, cause)
        finally:
            if isinstance(outcome, BaseException):
                _drop_tracebacks(outcome)
            if saving is None:
                self._free_slot(context)
            else:
                self._continue_async(context, _save_then_pause(context, saving))

    def _free_slot(self, context: TaskContext) -> None:
        if context._timeout is not None:
            context._timeout.cancel()
        context._assignment.on_withdrawn = None  # a cycle, which would hold the task's input
        if context in self._abandoned:
            self._abandoned.remove(context)
            if self._overdue:
                self._abandon(self._overdue.popleft())
            return
        if context in self._overdue:
            self._overdue.remove(context)
        del self._running[context]
        self._fill_slot()

    def _fill_slot(self) -> None:
        while (queue := self.sticky or self._waiting) and len(
            self._running
        ) + self._reserved < self.handler.concurrency:
            if not (assignment := queue.popleft()).resolved:
                self._start(assignment)
                break
        if not self._stopping:
            for notify in self.on_capacity:
                notify()
        elif not (self._running or self._reserved):
            self._idle.set()


def _encode_output(value: object) -> bytes:
    try:
        return encode_value(value)
    except InvalidInput as error:
        raise PermanentError(f"invalid output: {error}") from None


async def _save_then_pause(context: TaskContext, pause: Paused) -> None:
    assert pause.checkpoint is not None
    await context._save(pause.checkpoint)
    raise Paused(pause.duration_ms, None)


def _drop_tracebacks(error: BaseException) -> None:
    """They hold the handler's local variables, mostly in cycles that only a collection would free."""
    pending: list[BaseException | None] = [error]
    seen = set()
    while pending:
        if (each := pending.pop()) is not None and id(each) not in seen:
            seen.add(id(each))
            BaseException.with_traceback(each, None)  # a frozen dataclass refuses an assignment
            pending += (each.__cause__, each.__context__)
            if isinstance(each, BaseExceptionGroup):
                pending += each.exceptions


def _main_cause(group: BaseExceptionGroup[BaseException]) -> BaseException:
    """What a handler raised inside a task group means what it would have meant outside."""
    return first_exception(group.subgroup((Paused, Continued, PermanentError, RetryAfter)) or group)


def first_exception(error: BaseException) -> BaseException:
    """Of a group, however deeply it is nested. Any other exception is its own."""
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    return error


def _report(context: TaskContext, outcome: bytes | BaseException) -> None:
    assignment = context._assignment
    try:
        if isinstance(outcome, bytes):
            assignment.complete(outcome)
        elif isinstance(outcome, Continued):
            assignment.continue_loop(outcome.output)
        elif isinstance(outcome, Paused):
            assignment.pause(outcome.duration_ms)
        else:
            reason = failure_of(outcome)
            reason.traceback = traceback_of(outcome)
            trace = None if isinstance(outcome, PermanentError | RetryAfter | AttemptFailed) else outcome
            assignment.fail(reason)  # first, since the user's log filters may raise
            context.logger.warning("attempt %d failed: %s", context.attempt, reason.error, exc_info=trace)
    except TooLarge as error:
        _report(
            context,
            PermanentError(str(error)),
        )


def failure_of(error: BaseException) -> wire.Failure:
    reason = _describe(error, type(error).__name__)
    if not isinstance(error, AttemptFailed):  # a private name, which would tell the user nothing
        reason.error_type = type(error).__name__
    return reason


def _describe(error: BaseException, kind: str) -> wire.Failure:
    try:
        text = str(error)
    except Exception:
        text = ""
    if isinstance(error, PermanentError):
        return failure(text or kind, wire.NON_RETRIABLE)
    if isinstance(error, RetryAfter):
        with contextlib.suppress(AttributeError, TypeError, ArithmeticError):  # then as any other error
            seconds = min(error.seconds, _RETRY_AFTER_SECONDS_MAX) if error.seconds > 0 else 0
            return failure(text, wire.RETRY_AFTER, max(math.ceil(seconds * 1000), 1))
    if isinstance(error, AttemptFailed):
        return failure(text, wire.RETRIABLE)
    return failure(f"{kind}: {text}" if text else kind, wire.RETRIABLE)
