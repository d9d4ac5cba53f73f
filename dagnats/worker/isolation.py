"""Runs a task that was lost twice with no other beside it, so that a crash counts against it alone."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from typing import Generic, Protocol, TypeVar

from dagnats.store.tasks.delivery import LONGEST_ISOLATION
from dagnats.worker.transport import AssignedTask

log = logging.getLogger("dagnats.worker")

# The other tasks may be waiting for one that this worker has stopped taking.
_DRAIN_SECONDS_MAX = 60.0
_CHECK_SECONDS = 0.02
_IDLE_AFTER_SECONDS = 1.0


class IsolatableTask(AssignedTask, Protocol):
    awaited_signals: int

    @property
    def runs_alone(self) -> bool: ...


_Task = TypeVar("_Task", bound=IsolatableTask)


class Isolation(Generic[_Task]):
    """While it is `active`, its transport must ask for no tasks.

    `drain` returns once a crash would cost no task but the given one a delivery. `resume` is called when
    tasks may be taken again.
    """

    def __init__(self, drain: Callable[[_Task], Awaitable[None]], resume: Callable[[], None]) -> None:
        self.active = False
        self._drain, self._resume = drain, resume
        self._job: asyncio.Task[None] | None = None
        self._waiting: _Task | None = None

    def admit(self, start: Callable[[_Task], None], task: _Task) -> None:
        if self.active:
            task.requeue()
        elif task.runs_alone:
            self.active, self._waiting = True, task
            self._job = asyncio.create_task(self._run_alone(start, task), name="run a task alone")
        else:
            start(task)

    def close(self) -> None:
        """Requeue every task that comes from now on."""
        self.active = True
        if self._job is not None:
            self._job.cancel()
        if self._waiting is not None:
            self._waiting.requeue()

    async def _run_alone(self, start: Callable[[_Task], None], task: _Task) -> None:
        task_id = task.task.task_id
        log.warning(
            "task %s was lost twice or more, and may be what kills its workers: it runs alone", task_id
        )
        try:
            async with asyncio.timeout(
                min(task.task.timeout_ms / 4000 or _DRAIN_SECONDS_MAX, _DRAIN_SECONDS_MAX)
            ):
                await self._drain(task)
        except TimeoutError:
            log.warning("task %s starts beside tasks that have not finished in time", task_id)
        self._waiting = None
        if not task.resolved:
            start(task)
        now = asyncio.get_running_loop().time
        began = busy_at = now()
        # The signal that it waits for may have to come from another task of this worker.
        while (
            not task.resolved and now() - began < LONGEST_ISOLATION and now() - busy_at < _IDLE_AFTER_SECONDS
        ):
            await asyncio.sleep(_CHECK_SECONDS)
            if not task.awaited_signals:
                busy_at = now()
        self.active = False
        self._resume()


async def until(condition: Callable[[], bool]) -> None:
    """It polls, so that ordinary tasks pay nothing for this."""
    while not condition():
        await asyncio.sleep(_CHECK_SECONDS)
