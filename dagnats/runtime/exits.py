"""Keeps `sys.exit` in a task that a handler started from ending the event loop, whoever owns that loop."""

import asyncio
import signal
import threading
import traceback
from collections.abc import Callable, Coroutine, Generator
from contextvars import Context, ContextVar, copy_context
from typing import Any

in_handler = ContextVar("dagnats.in_handler", default=False)
_after_signal = ContextVar("dagnats.after_signal", default=False)
_SIGNAL_MARK = "_dagnats_from_signal"


def contain(loop: asyncio.AbstractEventLoop) -> None:
    """Affects only tasks started where `in_handler` is set. The loop's own task factory stays in use."""
    if not isinstance(factory := loop.get_task_factory(), _TaskFactory):
        loop.set_task_factory(_TaskFactory(factory))


def start_handler(
    loop: asyncio.AbstractEventLoop, coro: Coroutine[Any, Any, None], context: Context
) -> asyncio.Task[None]:
    """For a coroutine that catches exits itself, and so need not pay for being contained."""
    factory: object = loop.get_task_factory()
    if type(factory) is not _TaskFactory:
        return loop.create_task(coro, context=context)
    if factory.inner is None:
        return asyncio.Task(coro, loop=loop, context=context)
    task: asyncio.Task[None] = factory.inner(loop, coro, context=context)
    return task


def call_for_signal(callback: Callable[..., object], *args: object) -> None:
    """An exit from `callback`, or from a task that it starts, counts as a signal handler's."""

    def call() -> None:
        _after_signal.set(True)
        in_handler.set(True)  # so that its tasks are watched
        try:
            callback(*args)
        except (SystemExit, KeyboardInterrupt) as error:
            raise _grouped(error) from None

    copy_context().run(call)


def is_from_signal(error: BaseException) -> bool:
    """Whether a signal handler raised this exit, which is then for the program and not for what it hit."""
    if not isinstance(error, SystemExit | KeyboardInterrupt):
        return False
    if hasattr(error, _SIGNAL_MARK):
        return True
    if threading.current_thread() is not threading.main_thread():
        return False
    handlers = [signal.getsignal(number) for number in signal.valid_signals()]
    if isinstance(error, KeyboardInterrupt) and signal.default_int_handler in handlers:
        return True  # it leaves no frame to know it by
    codes = {getattr(getattr(handler, "func", handler), "__code__", None) for handler in handlers}
    return any(frame.f_code in codes for frame, _ in traceback.walk_tb(error.__traceback__))


class _TaskFactory:
    def __init__(self, inner: Any) -> None:
        self.inner = inner

    def __call__(self, loop: asyncio.AbstractEventLoop, coro: Any, **options: Any) -> Any:
        context = options.get("context")
        if (in_handler.get() if context is None else context.get(in_handler)) and asyncio.iscoroutine(coro):
            coro = _Contained(coro)
        if self.inner is None:
            return asyncio.Task(coro, loop=loop, **options)
        return self.inner(loop, coro, **options)


class _Contained(Coroutine[Any, Any, Any]):
    """Raises an exit inside a group, which asyncio passes to whoever awaits the task, as any other error.

    Not an `async def`, which would leave the coroutine unawaited if it were cancelled before its first step.
    """

    def __init__(self, inner: Any) -> None:
        self._inner = inner

    def send(self, value: Any) -> Any:
        try:
            return self._inner.send(value)
        except (SystemExit, KeyboardInterrupt) as error:
            raise _grouped(error) from None

    def throw(self, *thrown: Any) -> Any:
        try:
            return self._inner.throw(*thrown)
        except (SystemExit, KeyboardInterrupt) as error:
            raise _grouped(error) from None

    def close(self) -> None:
        self._inner.close()

    def __next__(self) -> Any:
        return self.send(None)

    def __await__(self) -> Generator[Any, Any, Any]:
        return self  # it has all of a generator's methods

    def __getattr__(self, name: str) -> Any:
        return getattr(self._inner, name)  # asyncio and anyio look at `cr_frame` and the like


def _grouped(error: BaseException) -> BaseException:
    if _after_signal.get():
        setattr(error, _SIGNAL_MARK, True)
    return error if is_from_signal(error) else BaseExceptionGroup("a task tried to exit", [error])
