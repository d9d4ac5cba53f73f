"""An event loop for one workflow function, so that its tasks always run in the same order.

It runs only inside `drain`, on the worker's own loop, and so can tell when all of those tasks are blocked.
"""

import asyncio
import concurrent.futures
import contextlib
import contextvars
import logging
import sys
from collections import deque
from collections.abc import AsyncGenerator, Callable, Collection, Set
from typing import TYPE_CHECKING, Any

from dagnats.runtime import exits

log = logging.getLogger("dagnats.worker")

_TIMER_USED = (
    "the function uses one of asyncio's timers, which a replay cannot repeat: race ctx.sleep instead"
)
_THREAD_USED = "the function awaits a thread, which each replay would run again: use ctx.run instead"
_CALLBACKS_AT_ONCE = 50_000
_DRAINS_TO_UNWIND_MAX = 20  # a function may spin for ever
# Where `as_completed` makes its tasks, which has moved in Python 3.13.
_ITERATOR = vars(asyncio.tasks).get("_AsCompletedIterator")
_AS_COMPLETED = (_ITERATOR.__init__ if _ITERATOR else asyncio.as_completed).__code__
_AS_COMPLETED_DEPTH_MAX = 4

if TYPE_CHECKING:  # whose stubs would have it implement sockets and subprocesses too
    _AbstractLoop = Any
else:
    _AbstractLoop = asyncio.AbstractEventLoop


class Unwound(BaseException):
    """Raised at each await of a function that is put aside. It will be replayed, so no step may run."""


class _Task(asyncio.Task[Any]):
    """`asyncio.wait` gives sets, whose order must not depend on where the tasks are in memory."""

    number = 0

    def __hash__(self) -> int:
        return self.number


class FunctionLoop(_AbstractLoop):  # type: ignore[misc]
    """`wake` asks for a `drain`. `on_breach` is told of each timer and thread, which no replay repeats."""

    def __init__(self, wake: Callable[[], None], on_breach: Callable[[str], None]) -> None:
        self._host, self._wake, self._on_breach = asyncio.get_running_loop(), wake, on_breach
        self._ready: deque[asyncio.Handle] = deque()
        self._tasks: dict[asyncio.Task[Any], None] = {}
        self._task_count = 0
        self._made_early: dict[object, asyncio.Task[Any]] = {}  # for `as_completed`, by coroutine
        self._generators: list[AsyncGenerator[Any, Any]] = []  # or the garbage collector would close them
        self._timers: dict[int, asyncio.TimerHandle] = {}  # the worker's loop's, by the id of ours
        self._threads = 0
        self._is_draining = self._is_closed = False

    @property
    def awaits_outside(self) -> bool:
        """It waits for a timer or a thread, of which the log knows nothing."""
        return bool(self._timers or self._threads)

    def drain(self) -> bool:
        """Run until every task is blocked. False if it stopped short, to let the worker's loop turn."""
        ready = self._ready
        if not ready:
            return True
        outer = asyncio._get_running_loop()
        hooks = sys.get_asyncgen_hooks()
        asyncio._set_running_loop(self)
        sys.set_asyncgen_hooks(self._generators.append, None)
        self._is_draining = True
        try:
            for _ in range(_CALLBACKS_AT_ONCE):
                if not ready:
                    break
                if not (handle := ready.popleft())._cancelled:
                    try:
                        handle._run()
                    except (SystemExit, KeyboardInterrupt) as error:  # its task has it too
                        if exits.is_from_signal(error):
                            raise
        finally:
            self._is_draining = False
            asyncio._set_running_loop(outer)
            sys.set_asyncgen_hooks(*hooks)
        return not ready

    def close(self) -> None:
        """Run what is ready, and end the tasks that are left, before the garbage collector would."""
        self._is_closed = True
        self._drain_all()
        tasks = list(self._tasks)
        for task in tasks:
            task.cancel()
        self._drain_all()
        while self._generators:
            self._make_task(self._generators.pop().aclose())
        self._drain_all()
        for task in tasks:
            if task.done():  # it would form a cycle with this loop
                self._tasks.pop(task, None)
        for timer in self._timers.values():
            timer.cancel()
        self._wake = self._on_breach = _nothing

    def cancelled_tasks(self) -> list[asyncio.Task[Any]]:
        """Those that were told to stop, and have not ended yet."""
        return [task for task in self._tasks if task.cancelling() and not task.done()]

    def start(self, main: Any, context: contextvars.Context) -> asyncio.Task[Any]:
        task = asyncio.Task(main, loop=self, context=context)
        self._tasks[task] = None
        return task

    # What asyncio needs of a loop

    def call_soon(self, callback: Callable[..., object], *args: Any, context: Any = None) -> asyncio.Handle:
        handle = asyncio.Handle(callback, args, self, context)
        self._ready.append(handle)
        if not self._is_draining:
            self._wake()
        return handle

    def call_soon_threadsafe(
        self, callback: Callable[..., object], *args: Any, context: Any = None
    ) -> asyncio.Handle:
        handle = asyncio.Handle(callback, args, self, context)
        with contextlib.suppress(RuntimeError):  # the worker is gone
            self._host.call_soon_threadsafe(self._make_ready, handle)
        return handle

    def call_later(
        self, delay: float, callback: Callable[..., object], *args: Any, context: Any = None
    ) -> asyncio.TimerHandle:
        return self.call_at(self.time() + delay, callback, *args, context=context)

    def call_at(
        self, when: float, callback: Callable[..., object], *args: Any, context: Any = None
    ) -> asyncio.TimerHandle:
        self._on_breach(_TIMER_USED)
        handle = asyncio.TimerHandle(when, callback, args, self, context)
        self._timers[id(handle)] = self._host.call_at(when, self._make_ready, handle)
        return handle

    def run_in_executor(self, executor: Any, func: Callable[..., Any], *args: Any) -> asyncio.Future[Any]:
        self._on_breach(_THREAD_USED)
        result: concurrent.futures.Future[Any] = concurrent.futures.Future()
        asyncio.futures._chain_future(self._host.run_in_executor(executor, func, *args), result)  # type: ignore[attr-defined]
        future = asyncio.wrap_future(result, loop=self)
        self._threads += 1
        future.add_done_callback(self._on_thread_done)
        return future

    def create_future(self) -> asyncio.Future[Any]:
        return asyncio.Future(loop=self)

    def create_task(self, coro: Any, **options: Any) -> asyncio.Task[Any]:
        if not self._made_early:
            self._made_early = {each: self._make_task(each) for each in _given_to_as_completed()}
        options.pop("eager_start", None)
        return self._made_early.pop(coro, None) or self._make_task(coro, **options)

    def call_exception_handler(self, context: dict[str, Any]) -> None:
        error = context.get("exception")
        if not (self._is_closed or isinstance(error, Unwound)):
            log.error("in a workflow function: %s", context["message"], exc_info=error)

    def time(self) -> float:
        return self._host.time()

    def get_debug(self) -> bool:
        return False

    def get_task_factory(self) -> None:
        return None

    def is_running(self) -> bool:
        return not self._is_closed

    def is_closed(self) -> bool:
        return False

    def _make_task(self, coro: Any, **options: Any) -> asyncio.Task[Any]:
        task = _Task.__new__(_Task)
        self._task_count = task.number = self._task_count + 1
        _Task.__init__(task, coro, loop=self, **options)
        self._tasks[task] = None
        task.add_done_callback(self._tasks.pop)
        return task

    def _drain_all(self) -> None:
        for _ in range(_DRAINS_TO_UNWIND_MAX):
            if self.drain():
                return

    def _refuse_io(self, *arguments: Any, **keywords: Any) -> Any:
        raise RuntimeError("a workflow function cannot do I/O itself: do that in a step, with ctx.run")

    getaddrinfo = create_connection = create_unix_connection = create_datagram_endpoint = _refuse_io
    sock_connect = add_reader = add_writer = subprocess_exec = subprocess_shell = _refuse_io

    def _timer_handle_cancelled(self, handle: asyncio.TimerHandle) -> None:
        if timer := self._timers.pop(id(handle), None):
            timer.cancel()

    def _make_ready(self, handle: asyncio.Handle) -> None:
        self._timers.pop(id(handle), None)
        self._ready.append(handle)
        self._wake()

    def _on_thread_done(self, _: object) -> None:
        self._threads -= 1


def _given_to_as_completed() -> Collection[object]:
    """Its coroutines, if it is asking for a task. It would start them by where they are in memory."""
    frame = sys._getframe(2)
    for _ in range(_AS_COMPLETED_DEPTH_MAX):
        if frame.f_code is _AS_COMPLETED:
            given = frame.f_locals[_AS_COMPLETED.co_varnames[_AS_COMPLETED.co_name == "__init__"]]
            if isinstance(given, Set) or not isinstance(given, Collection):
                raise RuntimeError("give as_completed a list, so that a replay starts them in the same order")
            return dict.fromkeys(filter(asyncio.iscoroutine, given))
        frame = frame.f_back or frame
    return ()


def _nothing(*_: object) -> None:
    pass
