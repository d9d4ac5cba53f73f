"""Threads for plain handlers. Unlike an executor's, one that is stuck does not keep the process alive."""

import contextvars
import queue
import threading
from collections.abc import Callable


class Threads:
    def __init__(self, name: str) -> None:
        self._name = name
        self._calls: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self._count = 0

    def run(self, call: Callable[[], None], busy: int) -> None:
        """`busy` is how many calls are under way, this one included."""
        if busy > self._count:
            threading.Thread(target=self._serve, name=f"{self._name}-{self._count}", daemon=True).start()
            self._count += 1
        self._calls.put(call)

    def close(self) -> None:
        for _ in range(self._count):
            self._calls.put(None)

    def _serve(self) -> None:
        while (call := self._calls.get()) is not None:
            contextvars.Context().run(call)  # or the next call would see its context variables
            del call  # and with it the task's input, while this thread idles
