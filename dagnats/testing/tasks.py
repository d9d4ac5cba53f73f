"""The task queues, and the worker's own runners that empty them."""

import asyncio
from collections import defaultdict
from collections.abc import Container, Iterator
from functools import partial
from typing import cast

from dagnats.protocol import names, subjects, wire
from dagnats.testing.local_task import Environment, LocalContext, LocalTask
from dagnats.worker.handler import Handler
from dagnats.worker.runner import Runner

_CLEANUP_SECONDS_MAX = 2.0


class _Runner(Runner):
    context_type = LocalContext

    @property
    def busy(self) -> bool:
        """Whether a handler is doing something that takes real time."""
        contexts = cast("dict[LocalContext, object]", self._running)
        return any(context.cancelled or not context.local.awaited_signals for context in contexts)


class Tasks:
    def __init__(self, environment: Environment) -> None:
        self.delays: dict[str, int] = {}  # by task type
        self.inputs: defaultdict[str, list[bytes]] = defaultdict(list)  # by task type
        self._environment = environment
        self._runners: list[_Runner] = []
        self._by_queue: dict[str, _Runner] = {}
        self._replacements: dict[str, _Runner] = {}  # by task type, for every group
        self._open: defaultdict[str, dict[LocalTask, None]] = defaultdict(dict)  # by run
        self._unserved: dict[LocalTask, str] = {}  # with their task types

    @property
    def busy(self) -> bool:
        return any(runner.busy for runner in self._runners)

    @property
    def unserved(self) -> LocalTask | None:
        return next(iter(self._unserved), None)

    def of_run(self, run_id: str) -> Iterator[LocalTask]:
        return iter(list(self._open[run_id]))

    def serve(self, handler: Handler, *, replacing: bool = False) -> None:
        """The first handler of a queue is the one that is used."""
        handler.resolve_types()
        runner = _Runner(handler)
        runner.on_capacity.append(self._environment.changed)
        self._runners.append(runner)
        if replacing:
            self._replacements[handler.task_type] = runner
        else:
            self._by_queue.setdefault(subjects.task_queue(handler.task_type, handler.group), runner)
        unserved, self._unserved = self._unserved, {}
        for task, task_type in unserved.items():
            self._offer(task, task_type)

    def dispatch(self, task: wire.Task, task_type: str, queue: str) -> None:
        local = LocalTask(self._environment, task, queue, self._forget)
        self._open[task.run_id][local] = None
        self.inputs[task_type].append(bytes(task.input))
        if delay := self.delays.get(task_type):
            local.begin()
            clock = self._environment.clock
            local.on_withdrawn = clock.call_at(
                clock.now + delay, partial(self._offer, local, task_type)
            ).cancel
        else:
            self._offer(local, task_type)

    def withdraw(self, notice: wire.Withdrawal) -> None:
        step_ids = set(notice.step_ids)
        for local in self.of_run(notice.run_id):
            step_id = local.task.step_id
            item = names.split_map_item(step_id)
            if local.task.log_seq < notice.log_seq and (
                step_id in step_ids or (item and item[0] in step_ids)
            ):
                local.withdraw()

    def recall(self, run_id: str, step_ids: Container[str]) -> Iterator[str]:
        """Take back the tasks of these steps that no handler has."""
        for local in self.of_run(run_id):
            if local.task.step_id in step_ids and not local.started:
                local.withdraw()
                yield local.task.step_id

    async def close(self) -> None:
        if cancelled := [job for runner in self._runners for job in runner.abort()]:
            await asyncio.wait(cancelled, timeout=_CLEANUP_SECONDS_MAX)

    def _offer(self, local: LocalTask, task_type: str) -> None:
        if runner := self._replacements.get(task_type) or self._by_queue.get(local.queue):
            runner.accept(local)
        else:
            self._unserved[local] = task_type

    def _forget(self, local: LocalTask) -> None:
        del self._open[local.task.run_id][local]
        self._unserved.pop(local, None)
