"""The threads behind `asyncio.to_thread` in a worker's own loop."""

import logging
import os
import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any

from dagnats.runtime import forks

log = logging.getLogger("dagnats.worker")

_SIZE = min(32, (os.cpu_count() or 1) + 4)  # as asyncio's own
_MAX_ABANDONED = 32


class DaemonExecutor(ThreadPoolExecutor):
    """A stuck call does not keep the process alive, nor, once it is cancelled, later calls from running."""

    def __init__(self) -> None:  # asyncio insists on the base class, of which nothing is used
        self._calls: queue.SimpleQueue[_Call | None] = queue.SimpleQueue()
        self._lock = threading.Lock()
        self._servers: set[threading.Thread] = set()
        self._abandoned: set[threading.Thread] = set()

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        with self._lock:
            if len(self._servers) < _SIZE:
                self._add_thread()
        self._calls.put(call := _Call(partial(fn, *args, **kwargs), self._abandon))
        return call

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Never waits: `join` does."""
        with self._lock:
            for _ in self._servers:
                self._calls.put(None)

    def join(self, timeout: float) -> None:
        deadline = time.monotonic() + timeout
        with self._lock:
            threads = self._servers | self._abandoned
        for thread in threads:
            thread.join(max(deadline - time.monotonic(), 0))

    def _add_thread(self) -> None:
        thread = threading.Thread(target=self._serve, name="dagnats-to-thread", daemon=True)
        thread.start()
        self._servers.add(thread)

    def _abandon(self, call: "_Call") -> None:
        with self._lock:
            if (thread := call.thread) is None or thread not in self._servers:
                return
            if len(self._abandoned) >= _MAX_ABANDONED:
                log.error("%d cancelled to_thread calls still run: later ones may wait", _MAX_ABANDONED)
                return
            self._servers.remove(thread)
            self._abandoned.add(thread)
            self._add_thread()

    def _serve(self) -> None:
        thread, pid = threading.current_thread(), os.getpid()
        while (call := self._calls.get()) is not None:
            call.run()
            if os.getpid() != pid:
                forks.end_process(call.exception())
            del call
            with self._lock:
                if thread in self._abandoned:
                    self._abandoned.remove(thread)
                    return


class _Call(Future[Any]):
    def __init__(self, function: Callable[[], Any], abandon: Callable[["_Call"], None]) -> None:
        super().__init__()
        self.thread: threading.Thread | None = None
        self._function, self._abandon = function, abandon

    def cancel(self) -> bool:
        if super().cancel():
            return True
        if not self.done():
            self._abandon(self)
        return False

    def run(self) -> None:
        self.thread = threading.current_thread()
        try:
            if self.set_running_or_notify_cancel():
                self.set_result(self._function())
        except StopIteration as error:  # an asyncio future refuses it, and would never be done
            self.set_exception(RuntimeError(f"the function raised {error!r}"))
        except BaseException as error:
            self.set_exception(error)
        finally:
            self.thread = None
            del self  # an error's traceback holds this frame
