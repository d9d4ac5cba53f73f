"""Runs a worker's lifespan in one task from end to end, as task groups and cancel scopes need."""

import asyncio
import contextlib
import inspect
import logging
from collections.abc import Callable
from typing import Any

from dagnats.errors import InvalidInput

log = logging.getLogger("dagnats.worker")

Manager = Callable[[], contextlib.AbstractAsyncContextManager[Any]]


def as_manager(function: Callable[[], Any]) -> Manager:
    if inspect.isasyncgenfunction(function):
        return contextlib.asynccontextmanager(function)
    if inspect.isasyncgenfunction(inspect.unwrap(function)):  # it is under `asynccontextmanager` already
        return function
    raise InvalidInput("a lifespan must be an `async def` with one `yield`")


class Lifespan:
    def __init__(self, manager: Manager) -> None:
        self._ending = asyncio.Event()
        self._yielded: asyncio.Future[Any] = asyncio.get_running_loop().create_future()
        self._task = asyncio.create_task(self._run(manager))

    async def started(self) -> Any:
        """What it yields. Raises what it raises before that."""
        try:
            await asyncio.wait((self._task, self._yielded), return_when=asyncio.FIRST_COMPLETED)
        except asyncio.CancelledError:
            self._task.cancel()
            await asyncio.wait((self._task,))
            raise
        return (self._yielded if self._yielded.done() else self._task).result()

    async def end(self) -> None:
        self._ending.set()
        await self._task

    async def _run(self, manager: Manager) -> None:
        try:
            async with manager() as resources:
                self._yielded.set_result(resources)
                await self._ending.wait()
        except Exception:
            if self._yielded.done() and not self._ending.is_set():
                log.exception("the lifespan has failed while the worker runs")
            raise
