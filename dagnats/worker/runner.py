"""Runs one handler, up to its concurrency, and turns what it returns or raises into a result."""

import asyncio
import contextlib
import inspect
import math
from collections import deque
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any

from dagnats.codec import encode_value
from dagnats.errors import InvalidInput, PermanentError, RetryAfter, TooLarge
from dagnats.protocol import timers, wire
from dagnats.store.held_task import failure
from dagnats.worker.context import Continued, Paused, TaskContext
from dagnats.worker.handler import Handler
from dagnats.worker.threads import Threads
from dagnats.worker.transport import Assignment

_MAX_RETRY_AFTER = 365 * 24 * 3600.0


class AttemptFailed(Exception):
    """A retriable failure whose text says all there is to say, so it gets no traceback."""


class Runner:
    context_type = TaskContext

    def __init__(self, handler: Handler) -> None:
        self.handler = handler
        self.on_room: list[Callable[[], None]] = []
        # Tasks wait here only when a worker's own queue and the shared one fill the same free slots.
        self.urgent: deque[Assignment] = deque()
        self._waiting: deque[Assignment] = deque()
        self._running: dict[TaskContext, asyncio.Task[None] | None] = {}
        self._loop = asyncio.get_running_loop()
        self._threads = Threads(f"dagnats-{handler.task_type}")
        self._stopping = False
        self._idle = asyncio.Event()

    def room(self) -> int:
        return max(self.handler.concurrency - len(self._running) - len(self._waiting) - len(self.urgent), 0)

    def accept(self, assignment: Assignment) -> None:
        if self._stopping:
            assignment.give_back()
        elif len(self._running) < self.handler.concurrency:
            self._start(assignment)
        else:
            self._waiting.append(assignment)

    def accept_urgent(self, assignment: Assignment) -> None:
        """For a task that only this worker may run: it gets the next free slot."""
        if self._stopping or len(self._running) < self.handler.concurrency:
            self.accept(assignment)
        else:
            self.urgent.append(assignment)

    def stop(self) -> None:
        """Start no more tasks."""
        self._stopping = True
        while line := self.urgent or self._waiting:
            line.popleft().give_back()
        if not self._running:
            self._idle.set()

    async def finished(self) -> None:
        await self._idle.wait()

    def abort(self) -> list[asyncio.Task[None]]:
        """Give the running tasks back. Returns the async handlers, which are now winding up."""
        self.stop()
        for context in self._running:
            context._assignment.give_back()
            context._cancel()
        self._threads.close()
        return [job for job in self._running.values() if job is not None]

    def _start(self, assignment: Assignment) -> None:
        context = self.context_type(assignment, self.handler.task_type, self._loop)
        assignment.on_withdrawn = context._cancel
        assignment.begin()
        if timeout_ms := assignment.task.timeout_ms:
            context._timeout = self._loop.call_later(timeout_ms / 1000, _time_out, context)
        if self.handler.is_async:
            self._running[context] = self._loop.create_task(self._run_async(context, self.handler.call))
        else:
            self._running[context] = None
            self._threads.run(partial(self._run_plain, context), len(self._running))

    async def _run_async(self, context: TaskContext, call: Callable[[TaskContext], Awaitable[Any]]) -> None:
        outcome: bytes | BaseException = b""
        if not context._cancelled:
            # Set only now: a task cancelled before its first step would never get to free its slot.
            context._job = self._running[context]
            try:
                outcome = _encode_output(await call(context))
            except (KeyboardInterrupt, GeneratorExit):
                raise
            except BaseException as error:
                outcome = error
            context._job = None
        self._finish(context, outcome)

    def _run_plain(self, context: TaskContext) -> None:
        try:
            value = self.handler.call(context)
            if inspect.iscoroutine(value):  # a lambda or a plain decorator around an async function
                then = partial(self._carry_on, context, value)
            else:
                then = partial(self._finish, context, _encode_output(value))
        except BaseException as error:
            then = partial(self._finish, context, error)
        with contextlib.suppress(RuntimeError):  # the worker is gone, and gave the task back
            self._loop.call_soon_threadsafe(then)

    def _carry_on(self, context: TaskContext, rest: Awaitable[Any]) -> None:
        self._running[context] = self._loop.create_task(self._run_async(context, lambda _: rest))

    def _finish(self, context: TaskContext, outcome: bytes | BaseException) -> None:
        if isinstance(outcome, BaseExceptionGroup):
            outcome = _main_cause(outcome)
        if isinstance(outcome, Paused) and outcome.checkpoint is not None:
            self._carry_on(context, _save_then_pause(context, outcome.checkpoint, outcome.duration_ms))
            return
        try:
            if not context._cancelled:
                _report(context, outcome)
        finally:
            self._free_slot(context)

    def _free_slot(self, context: TaskContext) -> None:
        if context._timeout is not None:
            context._timeout.cancel()
        del self._running[context]
        while line := self.urgent or self._waiting:
            if not (assignment := line.popleft()).settled:
                self._start(assignment)
                break
        if not self._stopping:
            for notify in self.on_room:
                notify()
        elif not self._running:
            self._idle.set()


def _encode_output(value: object) -> bytes:
    try:
        return encode_value(value)
    except InvalidInput as error:
        raise PermanentError(f"invalid output: {error}") from None


async def _save_then_pause(context: TaskContext, checkpoint: bytes, duration_ms: int) -> None:
    await context._save(checkpoint)
    raise Paused(duration_ms, None)


def _time_out(context: TaskContext) -> None:
    context._assignment.fail(failure(timers.timeout_error(context._task.timeout_ms), wire.RETRIABLE))
    context._cancel()


def _main_cause(group: BaseExceptionGroup[BaseException]) -> BaseException:
    """What a handler raised inside a task group means what it would have meant outside."""
    cause: BaseException = group.subgroup((Paused, Continued, PermanentError, RetryAfter)) or group
    while isinstance(cause, BaseExceptionGroup):
        cause = cause.exceptions[0]
    return cause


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
            reason = _failure_of(outcome)
            trace = None if isinstance(outcome, PermanentError | RetryAfter | AttemptFailed) else outcome
            context.logger.warning("attempt %d failed: %s", context.attempt, reason.error, exc_info=trace)
            assignment.fail(reason)
    except TooLarge as error:
        _report(context, PermanentError(f"the output is too large: {error}"))


def _failure_of(error: BaseException) -> wire.Failure:
    kind = type(error).__name__
    try:
        text = str(error)
    except Exception:
        text = ""
    if isinstance(error, PermanentError):
        return failure(text or kind, wire.NON_RETRIABLE)
    if isinstance(error, RetryAfter):
        seconds = min(error.seconds, _MAX_RETRY_AFTER) if error.seconds > 0 else 0
        return failure(text, wire.RETRY_AFTER, max(math.ceil(seconds * 1000), 1))
    if isinstance(error, AttemptFailed):
        return failure(text, wire.RETRIABLE)
    return failure(f"{kind}: {text}" if text else kind, wire.RETRIABLE)
