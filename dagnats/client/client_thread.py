"""The thread on which a `BlockingClient` keeps its `Client` and that client's event loop."""

import asyncio
import contextlib
import os
import queue
import threading
import weakref
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Generator
from typing import Any, TypeVar

import uvloop

from dagnats.client.client import Client
from dagnats.client.simulated import simulated_start
from dagnats.errors import Unavailable
from dagnats.jetstream.options import NatsOptions

_T = TypeVar("_T")

_CLOSE_SECONDS_MAX = 5.0
_SIGNAL_CHECK_SECONDS = 0.2
_CLOSED = "the client was closed"
_END: Any = object()


class ClientThread:
    def __init__(self, options: NatsOptions) -> None:
        self._client = Client(nats=options)
        self._loop = uvloop.new_event_loop()
        self._pid = os.getpid()
        self._lock = threading.RLock()  # a finalizer or a signal handler may come while it is held
        self._stopping = False
        self._connecting: asyncio.Task[None] | None = None
        self._stopped = self._loop.create_future()
        self._thread = threading.Thread(target=self._serve, name="dagnats-client", daemon=True)
        self._thread.start()

    def call(self, action: Callable[[Client], Awaitable[_T]]) -> _T:
        """Whatever interrupts the caller's wait, such as Ctrl-C, also cancels the action."""
        finished: queue.SimpleQueue[asyncio.Task[_T]] = queue.SimpleQueue()
        jobs: list[asyncio.Task[_T]] = []

        def begin() -> None:
            jobs.append(self._loop.create_task(self._connected(action)))
            jobs[0].add_done_callback(finished.put)

        if not self._soon(begin):
            raise Unavailable(_CLOSED)
        try:
            job = _take(finished)
        except BaseException:
            self._soon(lambda: jobs[0].cancel())
            raise
        if job.cancelled():
            raise Unavailable(_CLOSED)
        return job.result()

    def iterate(self, begin: Callable[[Client], AsyncIterator[_T]]) -> Generator[_T, None, None]:
        async def read(client: Client) -> AsyncIterator[_T]:
            return begin(client)

        items = self.call(read)
        try:
            while (item := self.call(lambda _: anext(items, _END))) is not _END:
                yield item
        finally:  # without waiting, since the collector may do this on any thread
            if isinstance(items, AsyncGenerator):
                self._soon(lambda: self._loop.create_task(_close(items)))

    def stop(self) -> None:
        if os.getpid() == self._pid:
            with self._lock:
                self._soon(lambda: self._stopped.set_result(None))
                self._stopping = True

    def join(self) -> None:
        self._thread.join(_CLOSE_SECONDS_MAX)

    def _soon(self, callback: Callable[[], object]) -> bool:
        """It runs with the caller's context variables, and so in the caller's trace."""
        if os.getpid() != self._pid:
            return False
        with self._lock:
            if not self._stopping:
                self._loop.call_soon_threadsafe(callback)
            return not self._stopping

    async def _connected(self, action: Callable[[Client], Awaitable[_T]]) -> _T:
        if self._client._opened is None and not simulated_start.get():
            # All who wait share one attempt, and its failure.
            if self._connecting is None or self._connecting.done():
                self._connecting = asyncio.create_task(self._client.connect())
            await asyncio.shield(self._connecting)
        return await action(self._client)

    def _serve(self) -> None:
        try:
            self._loop.run_until_complete(self._until_stopped())
        finally:
            self._loop.close()

    async def _until_stopped(self) -> None:
        await self._stopped
        try:
            await self._client.close()
        finally:
            if left := asyncio.all_tasks() - {asyncio.current_task()}:
                for task in left:
                    task.cancel()
                await asyncio.wait(left)
            await self._loop.shutdown_asyncgens()


def _take(waiting: queue.SimpleQueue[_T]) -> _T:
    """A signal that comes just before a wait, or to another thread, does not end it: so wait in pieces."""
    while True:
        with contextlib.suppress(queue.Empty):
            return waiting.get(timeout=_SIGNAL_CHECK_SECONDS)


async def _close(items: AsyncGenerator[Any, Any]) -> None:
    with contextlib.suppress(RuntimeError):  # it is in a step that was cancelled, which ends it too
        await items.aclose()


class Threads:
    """Starts a thread when one is needed: at the first use, and at the first after a fork or a close."""

    def __init__(self, options: NatsOptions) -> None:
        self._options = options
        self._lock = threading.RLock()
        self._thread: ClientThread | None = None
        _all.add(self)

    def current(self) -> ClientThread:
        with self._lock:
            if self._thread is None:
                self._thread = ClientThread(self._options)
                self._stop = weakref.finalize(self, self._thread.stop)
                self._stop.atexit = False  # the program's own exit handlers may still use it
            return self._thread

    def close(self) -> None:
        with self._lock:
            thread, self._thread = self._thread, None
            if thread is None:
                return
            self._stop()
        thread.join()

    def _after_fork(self) -> None:
        _inherited.append(self._thread)
        self._lock, self._thread = threading.RLock(), None


_all: weakref.WeakSet[Threads] = weakref.WeakSet()
_inherited: list[ClientThread | None] = []  # never freed: that would close what the parent still uses


def _after_fork() -> None:
    for threads in _all:
        threads._after_fork()


os.register_at_fork(after_in_child=_after_fork)
