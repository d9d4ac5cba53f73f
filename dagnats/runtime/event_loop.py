"""The event loop of a worker that has a process to itself. Handlers can neither end it nor hold it open."""

import asyncio
import inspect
import logging
from collections.abc import Coroutine
from functools import partial
from typing import Any

import uvloop

from dagnats.runtime.executor import DaemonExecutor
from dagnats.runtime.exits import call_for_signal, is_from_signal

log = logging.getLogger("dagnats.worker")

_CANCEL_TIMEOUT_SECONDS = 1.0


class _Loop(uvloop.Loop):
    def add_signal_handler(self, sig: int, callback: Any, *args: Any) -> None:  # type: ignore[override]
        """Such a handler is an ordinary callback, but its exit is meant for the program."""
        if callable(callback) and not inspect.iscoroutinefunction(callback):  # else the base class refuses it
            callback = partial(call_for_signal, callback)
        super().add_signal_handler(sig, callback, *args)


def run(main: Coroutine[Any, Any, None]) -> None:
    if asyncio._get_running_loop() is not None:
        main.close()
        raise RuntimeError("run() cannot be called from a running event loop: use `async with`")
    loop, executor = _Loop(), DaemonExecutor()
    loop.set_default_executor(executor)
    asyncio.set_event_loop(loop)
    job = loop.create_task(main)
    try:
        _complete(job)
    finally:
        try:
            _complete(loop.create_task(_cancel_remaining(job)))
        finally:
            asyncio.set_event_loop(None)
            loop.close()
            executor.shutdown()
            executor.join(_CANCEL_TIMEOUT_SECONDS)


def _complete(job: asyncio.Task[None]) -> None:
    loop = job.get_loop()
    job.add_done_callback(lambda _: loop.stop())
    while not job.done():
        try:
            loop.run_forever()
        except (SystemExit, KeyboardInterrupt) as error:
            if is_from_signal(error):
                raise
            log.warning("a callback or task raised %r: the worker carries on", error, exc_info=True)
    job.result()


async def _cancel_remaining(main: asyncio.Task[None]) -> None:
    if main.cancel():  # a signal handler of the user's ends the program, and running tasks must go back
        await asyncio.wait([main])
    if left := asyncio.all_tasks() - {asyncio.current_task()}:
        for task in left:
            task.cancel()
        await asyncio.wait(left, timeout=_CANCEL_TIMEOUT_SECONDS)
    closing = asyncio.create_task(asyncio.get_running_loop().shutdown_asyncgens())
    await asyncio.wait([closing], timeout=_CANCEL_TIMEOUT_SECONDS)
