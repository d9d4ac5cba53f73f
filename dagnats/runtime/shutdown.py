"""Stopping a worker in two stages: first gracefully, then at once."""

import asyncio
import contextlib
import logging
import os
import signal
import threading
import time
from collections.abc import Coroutine, Iterator
from typing import Any

from dagnats.runtime import forks

log = logging.getLogger("dagnats.worker")

_SIGNALS = (signal.SIGTERM, signal.SIGINT)
_ECHO_SECONDS = 0.5  # a signal to a whole process group comes once more from a parent that passes it on

# A signal has one handler, and a process may run several workers.
_listening: list["Stop"] = []
os.register_at_fork(after_in_child=_listening.clear)


class Stop:
    def __init__(self) -> None:
        self.requested = asyncio.Event()
        self.hurried = asyncio.Event()

    @contextlib.contextmanager
    def on_signals(self) -> Iterator[None]:
        """SIGTERM or SIGINT requests the stop, and a second one hurries it. Only in the main thread."""
        is_main = threading.current_thread() is threading.main_thread()
        with forks.isolated(), self._listen() if is_main else contextlib.nullcontext():
            yield

    @contextlib.contextmanager
    def _listen(self) -> Iterator[None]:
        loop = asyncio.get_running_loop()
        deaf_until = 0.0

        def on_signal() -> None:
            nonlocal deaf_until
            if loop.time() >= deaf_until:
                deaf_until = loop.time() + _ECHO_SECONDS
                for stop in _listening:
                    (stop.hurried if stop.requested.is_set() else stop.requested).set()

        _listening.append(self)
        for number in _SIGNALS:
            loop.add_signal_handler(number, on_signal)
        try:
            yield
        finally:
            _listening.remove(self)
            if not _listening:
                for number in _SIGNALS:
                    loop.remove_signal_handler(number)


async def unless(event: asyncio.Event, work: Coroutine[Any, Any, object]) -> None:
    """Run `work`, but cancel it when `event` is set."""
    working, waiting = asyncio.create_task(work), asyncio.create_task(event.wait())
    try:
        await asyncio.wait((working, waiting), return_when=asyncio.FIRST_COMPLETED)
    finally:
        working.cancel()
        waiting.cancel()
        await asyncio.wait((working,))
    if not working.cancelled():
        working.result()


def stop_when_orphaned(parent: int) -> None:
    """Have this process sent SIGTERM once `parent` is gone."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os.kill(os.getpid(), signal.SIGTERM)

    threading.Thread(target=watch, daemon=True).start()


def exit_within(seconds: float) -> None:
    """For a process that is about to exit: Python would wait for ever for threads and child processes."""

    def watch() -> None:
        import multiprocessing

        time.sleep(seconds)
        main, children = threading.main_thread(), multiprocessing.active_children()
        threads = [each for each in threading.enumerate() if not each.daemon and each is not main]
        if names := [each.name for each in threads] + [each.name for each in children]:
            log.warning("exiting without waiting any longer for %s", ", ".join(names))
            for child in children:
                child.kill()
            forks.end_process(None)

    threading.Thread(target=watch, daemon=True).start()
