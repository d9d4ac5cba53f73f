"""The side that does tasks."""

import asyncio
import contextlib
import logging
import os
import socket
from collections.abc import Callable
from typing import Any, Self, TypeVar, overload

from dagnats.dispatch import layout
from dagnats.dispatch.capability import Capability, Handler
from dagnats.dispatch.errors import InvalidCapability, Timeout
from dagnats.errors import Closed, InvalidInput
from dagnats.jetstream.options import NatsOptions
from dagnats.runtime import forks
from dagnats.runtime.event_loop import run as run_loop
from dagnats.runtime.retry import Backoff, retry_while_unavailable
from dagnats.runtime.shutdown import Stop, unless
from dagnats.store.lazy_connection import Link, choose_options

log = logging.getLogger("dagnats.dispatch")

DEFAULT_CONCURRENCY = 32

_H = TypeVar("_H", bound=Handler)


class Worker:
    """Does the tasks of its capabilities: `run()` blocks until SIGTERM, or use it in `async with`.

    It connects to `nats_url`, or as `nats` says, or else to DAGNATS_NATS_URL. Its results carry `agent`,
    by default the host's name and the process id. At the end of `run` or of the block, running handlers
    get `shutdown_timeout` seconds.
    """

    def __init__(
        self,
        nats_url: str | None = None,
        *,
        nats: NatsOptions | None = None,
        agent: str = "",
        shutdown_timeout: float = 30.0,
    ) -> None:
        self._link = Link(choose_options(nats_url, nats), "task worker", layout.STREAMS)
        self._agent = agent or f"{socket.gethostname()}-{os.getpid()}"
        self._shutdown_timeout = shutdown_timeout
        self._handlers: dict[str, tuple[Handler, int, float]] = {}
        self._starts: dict[str, asyncio.Task[None]] = {}
        self._capabilities: list[Capability] = []
        self._accepting = True
        self._while_running = contextlib.ExitStack()

    @overload
    def handle(self, capability: str, handler: _H, *, concurrency: int = ..., timeout: float = ...) -> _H: ...

    @overload
    def handle(
        self, capability: str, *, concurrency: int = ..., timeout: float = ...
    ) -> Callable[[_H], _H]: ...

    def handle(
        self,
        capability: str,
        handler: Any = None,
        *,
        concurrency: int = DEFAULT_CONCURRENCY,
        timeout: float = 0,
    ) -> Any:
        """Give the tasks of `capability` to `handler`, or to the function that this decorates.

        It returns at once. Tasks are taken from now on, or outside an event loop from when the worker starts.
        `timeout`, in seconds, is for tasks that state none; 0 is no limit.
        """
        self._require_open()
        layout.require_capability(capability)
        if not isinstance(concurrency, int) or concurrency < 1:
            raise InvalidInput(f"capability {capability}: concurrency must be a whole number of at least 1")
        if not isinstance(timeout, int | float) or not timeout >= 0:
            raise InvalidInput(f"capability {capability}: timeout must be 0 or more seconds")
        if handler is None:
            return lambda function: self.handle(
                capability, function, concurrency=concurrency, timeout=timeout
            )
        if not callable(handler):
            raise InvalidInput(f"capability {capability}: the handler must be a function")
        if capability in self._handlers:
            raise InvalidCapability(f"this worker already handles the capability {capability}")
        self._handlers[capability] = (handler, concurrency, timeout)
        with contextlib.suppress(RuntimeError):  # no event loop
            self._start_new(asyncio.get_running_loop())
        return handler

    def run(self) -> None:
        """Work until SIGTERM or SIGINT, then shut down. A second signal cuts the grace period short."""
        if not self._handlers:
            raise InvalidInput("this worker has no handlers: add one with worker.handle")
        run_loop(self._run_until_signal())

    async def __aenter__(self) -> Self:
        """Raises Unavailable, and closes, if NATS is away now. Later it waits for NATS to return."""
        self._require_open()
        self._while_running.enter_context(forks.isolated())
        try:
            await self._link.open()
            await self._start_all()
        except BaseException:
            await self._abort()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        with contextlib.suppress(Timeout):
            await self.shutdown(self._shutdown_timeout)

    async def shutdown(self, timeout: float | None = None) -> None:
        """Take no more tasks, wait for those that are running, then close.

        After `timeout` their handlers are cancelled, the tasks go back to the queue, and it raises Timeout.
        """
        self._stop_starting()
        try:
            async with asyncio.timeout(timeout):
                for capability in self._capabilities:
                    await capability.work_queue.stop_taking()
                for capability in self._capabilities:
                    await capability.work_queue.finish()
        except TimeoutError:
            raise Timeout(f"closed with tasks still running after {timeout:g} s") from None
        finally:
            await self._abort()

    async def close(self) -> None:
        """As `shutdown`, with no limit on the wait."""
        await self.shutdown()

    def _require_open(self) -> None:
        if not self._accepting:
            raise Closed("this task worker is closed")

    def _start_new(self, loop: asyncio.AbstractEventLoop) -> None:
        for name in self._handlers.keys() - self._starts.keys():
            self._starts[name] = loop.create_task(self._start(name), name=f"start {name}")

    async def _start_all(self) -> None:
        self._start_new(asyncio.get_running_loop())
        await asyncio.gather(*self._starts.values())

    async def _start(self, name: str) -> None:
        handler, concurrency, timeout = self._handlers[name]
        what, backoff = f"cannot take tasks of {name}", Backoff(log)
        publisher = await retry_while_unavailable(self._link.open, what, backoff)
        capability = Capability(publisher, name, handler, self._agent, concurrency, timeout)
        await retry_while_unavailable(capability.work_queue.start, what, backoff)
        self._capabilities.append(capability)
        log.info("%s takes tasks of %s", self._agent, name)

    def _stop_starting(self) -> None:
        self._accepting = False
        for start in self._starts.values():
            start.cancel()

    async def _abort(self) -> None:
        self._stop_starting()
        try:
            await asyncio.gather(*(capability.abort() for capability in self._capabilities))
        finally:
            self._while_running.close()
            await self._link.close()

    async def _run_until_signal(self) -> None:
        self._require_open()
        stop = Stop()
        with stop.on_signals():
            try:
                await unless(stop.requested, self._start_all())
                await stop.requested.wait()
                await unless(stop.hurried, self.__aexit__())
            finally:
                await self._abort()
