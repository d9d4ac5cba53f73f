"""What a handler knows about its task, and can do with it."""

import asyncio
import concurrent.futures
import logging
import math
from collections.abc import Awaitable, Callable, Coroutine, Mapping, MutableMapping
from datetime import timedelta
from typing import Any, NoReturn, TypeVar

from dagnats.definition.labels import LabelValue, checked
from dagnats.errors import DagNatsError, InvalidInput
from dagnats.protocol.codec import decoder_for, encode_value
from dagnats.runtime.retry import Backoff, retry_while_unavailable
from dagnats.store.signals import signal_key
from dagnats.store.tasks.delivery import MAX_PAUSE_MS
from dagnats.worker.transport import AssignedTask

_T = TypeVar("_T")
_KEEP: Any = object()
_backoff = Backoff(logging.getLogger("dagnats.worker"))  # shared, so that an outage is not logged per task


class Paused(BaseException):
    """Ends a handler. Not an Exception, so that the handler's own `except Exception` lets it pass."""

    def __init__(self, duration_ms: int, checkpoint: bytes | None) -> None:
        self.duration_ms, self.checkpoint = duration_ms, checkpoint


class Continued(BaseException):
    """Ends a handler, as `Paused` does."""

    def __init__(self, output: bytes) -> None:
        self.output = output


class TaskContext:
    """Passed to a handler that asks for it. A plain handler finds the awaitable methods on `blocking`."""

    __slots__ = (
        "_assignment",
        "_cancelled",
        "_checkpoint",
        "_job",
        "_loop",
        "_resources",
        "_task",
        "_task_type",
        "_timeout",
        "_waits",
    )

    def __init__(
        self, assignment: AssignedTask, task_type: str, loop: asyncio.AbstractEventLoop, resources: Any = None
    ) -> None:
        self._assignment, self._task = assignment, assignment.task
        self._task_type, self._loop, self._resources = task_type, loop, resources
        self._cancelled = False
        self._checkpoint: bytes | None = None
        self._job: asyncio.Task[Any] | None = None  # an async handler's, once it runs
        self._timeout: asyncio.TimerHandle | None = None
        self._waits: tuple[concurrent.futures.Future[Any], ...] = ()  # those of a plain handler

    @property
    def run_id(self) -> str:
        return self._task.run_id

    @property
    def step_id(self) -> str:
        return self._task.step_id

    @property
    def task_id(self) -> str:
        """`{run_id}.{step_id}`: the same on every attempt, so a good key for effects that must not repeat."""
        return self._task.task_id

    @property
    def task_type(self) -> str:
        return self._task_type

    @property
    def workflow(self) -> str:
        return self._task.workflow_name

    @property
    def worker_id(self) -> str:
        return self._assignment.worker_id

    @property
    def attempt(self) -> int:
        """1 on the first try."""
        return self._task.attempt

    @property
    def iteration(self) -> int:
        """0 on an agent loop's first round, and for every other step."""
        return self._task.iteration

    @property
    def metadata(self) -> Mapping[str, str]:
        return self._task.metadata or {}

    @property
    def resources(self) -> Any:
        """What the worker's lifespan has yielded, or None."""
        return self._resources

    @property
    def traceparent(self) -> str:
        """The W3C trace context of this attempt, or without tracing that of the run's caller, or empty."""
        return self._assignment.header("traceparent")

    @property
    def tracestate(self) -> str:
        return self._assignment.header("tracestate")

    @property
    def cancelled(self) -> bool:
        """The result is no longer wanted. A plain handler should check this, and return."""
        return self._cancelled

    @property
    def logger(self) -> "logging.LoggerAdapter[logging.Logger]":
        """Its lines name the run and step, and its records carry them as attributes."""
        fields = {"run_id": self.run_id, "step_id": self.step_id, "attempt": self.attempt}
        fields |= {"worker_id": self.worker_id, "traceparent": self.traceparent}
        return RunLogger(logging.getLogger(f"dagnats.task.{self._task_type}"), fields)

    @property
    def blocking(self) -> "BlockingContext":
        """The awaitable methods, for a plain handler."""
        return BlockingContext(self)

    def previous(self, type: Any = Any) -> Any:
        """What the loop's last round passed to `continue_loop`, or None on the first."""
        return decoder_for(type)(self._task.previous) if self._task.previous else None

    def continue_loop(self, value: object = None) -> NoReturn:
        """End this round of an agent loop, and ask for another."""
        raise Continued(encode_value(value))

    def pause(self, duration: float | timedelta, *, checkpoint: object = _KEEP) -> NoReturn:
        """End the handler, and have the task run again from its start after `duration`, at most an hour.

        A pause holds no worker and uses no retry. `checkpoint` is saved first.
        """
        seconds = _seconds(duration)
        if not 0 < seconds <= MAX_PAUSE_MS / 1000:
            raise InvalidInput(f"cannot pause for {seconds:g} s: it must be above 0 and at most an hour")
        raise Paused(math.ceil(seconds * 1000), None if checkpoint is _KEEP else encode_value(checkpoint))

    def checkpoint(self, value: object) -> Coroutine[Any, Any, None]:
        """Save state that later attempts, rounds and deliveries of this step can load."""
        return self._on_loop("checkpoint", self._save, encode_value(value))

    def load_checkpoint(self, type: Any = Any) -> Coroutine[Any, Any, Any]:
        """The step's last checkpoint, or None."""
        return self._on_loop("load_checkpoint", self._load, type)

    def label(self, /, **labels: LabelValue) -> Coroutine[Any, Any, None]:
        """Set labels of the run, by which it can be found. Raises InvalidInput for a seventeenth."""
        return self._on_loop("label", self._label, checked(labels))

    def send_signal(
        self, name: str, value: object = None, *, run_id: str | None = None
    ) -> Coroutine[Any, Any, None]:
        """Set a signal of this run, or of another."""
        return self._on_loop("send_signal", self._send_signal, name, encode_value(value), run_id)

    def wait_signal(
        self, name: str, type: Any = Any, *, timeout: float | timedelta | None = None
    ) -> Coroutine[Any, Any, Any]:
        """The value of this run's signal, once it has one. Raises TimeoutError."""
        return self._on_loop("wait_signal", self._wait_signal, name, type, timeout)

    def stream(self, value: object) -> Coroutine[Any, Any, None]:
        """Send live output to whoever is listening. It is not stored."""
        return self._on_loop("stream", self._stream, encode_value(value))

    def _cancel(self) -> None:
        self._cancelled = True
        if self._job is not None:
            self._job.cancel()
        for wait in self._waits:
            wait.cancel()

    def _on_loop(
        self, name: str, action: Callable[..., Coroutine[Any, Any, _T]], *arguments: Any
    ) -> Coroutine[Any, Any, _T]:
        # A coroutine that no one awaits would do nothing, and say nothing.
        if asyncio._get_running_loop() is not self._loop:
            raise DagNatsError(f"a plain handler must call ctx.blocking.{name}(), not ctx.{name}()")
        return action(*arguments)

    async def _retry_unless_cancelled(self, action: Callable[[], Awaitable[_T]]) -> _T:
        """So that a handler that was cancelled cannot overwrite what its successor wrote."""

        def attempt() -> Awaitable[_T]:
            if self._cancelled:
                raise asyncio.CancelledError
            return action()

        return await retry_while_unavailable(attempt, "a handler is waiting", _backoff)

    async def _save(self, data: bytes) -> None:
        await self._retry_unless_cancelled(lambda: self._assignment.save_checkpoint(data))
        self._checkpoint = data

    async def _load(self, kind: Any) -> Any:
        data = self._checkpoint or await self._retry_unless_cancelled(self._assignment.load_checkpoint)
        return None if data is None else decoder_for(kind)(data)

    async def _label(self, labels: dict[str, str]) -> None:
        if labels:
            await self._retry_unless_cancelled(lambda: self._assignment.label(labels))

    async def _send_signal(self, name: str, data: bytes, run_id: str | None) -> None:
        target = self.run_id if run_id is None else run_id
        await self._retry_unless_cancelled(lambda: self._assignment.send_signal(target, name, data))

    async def _wait_signal(self, name: str, kind: Any, timeout: float | timedelta | None) -> Any:
        signal_key(self.run_id, name)  # refuses a bad name
        seconds = None if timeout is None else _seconds(timeout)
        try:
            async with asyncio.timeout(seconds):
                data = await self._retry_unless_cancelled(lambda: self._assignment.wait_signal(name))
        except TimeoutError:
            raise TimeoutError(f"no signal {name} within {seconds:g} s") from None
        return decoder_for(kind)(data)

    async def _stream(self, data: bytes) -> None:
        await self._retry_unless_cancelled(lambda: self._assignment.stream(data))


class BlockingContext:
    """The awaitable methods of `TaskContext`, for a thread. They too raise `asyncio.CancelledError`."""

    def __init__(self, context: TaskContext) -> None:
        self._context = context

    def checkpoint(self, value: object) -> None:
        self._run(self._context._save, encode_value(value))

    def load_checkpoint(self, type: Any = Any) -> Any:
        return self._run(self._context._load, type)

    def label(self, /, **labels: LabelValue) -> None:
        self._run(self._context._label, checked(labels))

    def send_signal(self, name: str, value: object = None, *, run_id: str | None = None) -> None:
        self._run(self._context._send_signal, name, encode_value(value), run_id)

    def wait_signal(self, name: str, type: Any = Any, *, timeout: float | timedelta | None = None) -> Any:
        return self._run(self._context._wait_signal, name, type, timeout)

    def stream(self, value: object) -> None:
        self._run(self._context._stream, encode_value(value))

    def _run(self, action: Callable[..., Coroutine[Any, Any, _T]], *arguments: Any) -> _T:
        context = self._context
        if asyncio._get_running_loop() is context._loop:
            raise DagNatsError("ctx.blocking would freeze the worker here: await the method on ctx itself")
        if context.cancelled:
            raise asyncio.CancelledError
        wait = asyncio.run_coroutine_threadsafe(action(*arguments), context._loop)
        context._waits = (wait, *(other for other in context._waits if not other.done()))
        if context.cancelled:  # between the two lines above
            wait.cancel()
        try:
            return wait.result()
        except concurrent.futures.CancelledError:
            raise asyncio.CancelledError from None


class RunLogger(logging.LoggerAdapter[logging.Logger]):
    def process(self, msg: Any, kwargs: MutableMapping[str, Any]) -> tuple[Any, MutableMapping[str, Any]]:
        fields = self.extra or {}
        kwargs["extra"] = {**fields, **(kwargs.get("extra") or {})}
        return f"[run {fields['run_id']} step {fields['step_id']}] {msg}", kwargs


def _seconds(duration: float | timedelta) -> float:
    return duration.total_seconds() if isinstance(duration, timedelta) else duration
