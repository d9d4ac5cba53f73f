"""What surrounds the handlers of a running worker: its lifespan, its middleware and their child processes."""

import asyncio
import contextlib
import contextvars
import inspect
import os
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from dagnats.errors import InvalidInput
from dagnats.runtime import forks
from dagnats.worker.context import TaskContext
from dagnats.worker.handler import Handler
from dagnats.worker.lifespan import Lifespan, Manager
from dagnats.worker.threads import Threads

if TYPE_CHECKING:
    from dagnats.worker.processes.pool import ProcessPool

Call = Callable[[TaskContext], Awaitable[Any]]
Middleware = Callable[[TaskContext, Callable[[], Awaitable[Any]]], Awaitable[Any]]


def require_middleware(function: Middleware) -> Middleware:
    try:
        inspect.signature(function).bind(None, None)
        if any(
            map(inspect.iscoroutinefunction, (function, inspect.unwrap(function), type(function).__call__))
        ):
            return function
    except TypeError:
        pass
    raise InvalidInput("middleware must be an `async def` that takes (ctx, call_next)")


class Hooks:
    def __init__(self, lifespan: Manager | None = None, middleware: Sequence[Middleware] = ()) -> None:
        self.resources: Any = None
        self.failed_to_start = False
        self._manager, self._middleware = lifespan, tuple(middleware)
        self._pools: list[ProcessPool] = []
        self._cleanup = contextlib.ExitStack()
        self._lifespan: Lifespan | None = None

    @property
    def child_pids(self) -> list[int]:
        return [pid for pool in self._pools for pid in pool.pids]

    async def start(self) -> None:
        if self._manager is not None:
            lifespan = Lifespan(self._manager)
            try:
                self.resources = await lifespan.started()
            except Exception:
                self.failed_to_start = True
                raise
            self._lifespan = lifespan
            for pool in self._pools:
                pool.keep_open_channels()

    async def close(self) -> None:
        self._cleanup.close()
        lifespan, self._lifespan = self._lifespan, None
        if lifespan is not None:
            await lifespan.end()

    def call_for(self, handler: Handler) -> Call | None:
        """How the event loop calls this handler. None for a plain one with nothing around it."""
        call: Call
        if handler.in_process:
            from dagnats.worker.processes.pool import ProcessPool

            self._pools.append(pool := ProcessPool(handler, decodes=bool(self._middleware)))
            self._cleanup.callback(pool.close)
            call = pool.call
        elif handler.is_async:
            call = handler.call
        elif self._middleware:
            threads = Threads(f"dagnats-{handler.task_type}")
            self._cleanup.callback(threads.close)
            call = _ThreadCalls(handler, threads).call
        else:
            return None
        for middleware in reversed(self._middleware):
            call = partial(_wrapped, middleware, call)
        return call


def _wrapped(middleware: Middleware, inner: Call, context: TaskContext) -> Awaitable[Any]:
    return middleware(context, partial(inner, context))


class _ThreadCalls:
    """Lets middleware await a plain handler, which sees the context variables that it has set."""

    def __init__(self, handler: Handler, threads: Threads) -> None:
        self._handler, self._threads = handler, threads
        self._busy = 0
        self._pid = os.getpid()

    async def call(self, context: TaskContext) -> Any:
        ended: asyncio.Future[tuple[bool, Any]] = context._loop.create_future()
        self._threads.run(partial(contextvars.copy_context().run, self._run, context, ended), self._busy + 1)
        self._busy += 1
        try:
            await asyncio.wait((ended,))
        except asyncio.CancelledError:
            if context.cancelled:  # it holds its slot until it returns, as it would with no middleware
                await asyncio.wait((ended,))
            raise
        has_raised, outcome = ended.result()
        if has_raised:
            raise outcome
        return await outcome if inspect.iscoroutine(outcome) else outcome

    def _run(self, context: TaskContext, ended: asyncio.Future[tuple[bool, Any]]) -> None:
        try:
            result = False, self._handler.call(context)
        except BaseException as error:
            result = True, error
        if os.getpid() != self._pid:
            forks.end_process(result[1])
        with contextlib.suppress(RuntimeError):  # the worker is gone, and has requeued the task
            context._loop.call_soon_threadsafe(self._end, ended, result)

    def _end(self, ended: asyncio.Future[tuple[bool, Any]], result: tuple[bool, Any]) -> None:
        self._busy -= 1
        ended.set_result(result)
