"""Task queues in memory, and the worker's own runners that empty them."""

import asyncio
import contextlib
from collections import defaultdict
from collections.abc import Awaitable, Callable, Container, Iterator
from dataclasses import dataclass, field
from datetime import timedelta
from functools import partial
from typing import Any, cast

from msgspec import Raw

from dagnats.client.following import StreamChunk
from dagnats.client.simulated import Start, simulated_start
from dagnats.definition.labels import keys_with
from dagnats.errors import TooLarge
from dagnats.protocol import events, names, subjects, wire
from dagnats.protocol.codec import decoder_for
from dagnats.protocol.times import format_duration
from dagnats.store.signals import MAX_SIGNAL_BYTES, signal_key
from dagnats.testing.clock import Clock, nanoseconds
from dagnats.worker.context import TaskContext
from dagnats.worker.functions.code import FunctionCode
from dagnats.worker.functions.history import RunLogs
from dagnats.worker.functions.inline_steps import InlineTask
from dagnats.worker.functions.runner import FunctionRunner
from dagnats.worker.handler import Handler
from dagnats.worker.hooks import Hooks
from dagnats.worker.runner import Runner

_CLEANUP_SECONDS_MAX = 2.0


@dataclass(slots=True)
class RunData:
    """What one run's handlers have stored and sent."""

    checkpoints: dict[str, bytes] = field(default_factory=dict)  # by step
    signals: dict[str, bytes] = field(default_factory=dict)
    listeners: dict[str, list[asyncio.Future[bytes | None]]] = field(default_factory=dict)  # by signal
    streamed: list[StreamChunk] = field(default_factory=list)


@dataclass(slots=True)
class Environment:
    clock: Clock
    append: Callable[[wire.Event], None]
    changed: Callable[[], None]  # a handler has ended, or begun to wait
    start: Start | None = None  # for the clients of handlers
    _runs: dict[str, RunData] = field(default_factory=dict)

    def of(self, run_id: str) -> RunData:
        return self._runs.get(run_id) or self._runs.setdefault(run_id, RunData())

    def send_signal(self, run_id: str, name: str, data: bytes) -> None:
        signal_key(run_id, name)  # refuses a bad name
        if len(data) > MAX_SIGNAL_BYTES:
            raise TooLarge(f"a signal of {len(data)} bytes is too large: the limit is {MAX_SIGNAL_BYTES}")
        run_data = self.of(run_id)
        run_data.signals[name] = data
        for listener in run_data.listeners.pop(name, ()):
            _resolve(listener, data)


class LocalTask:
    """Implements `AssignedTask` and `AssignedTurn`."""

    worker_id = "simulation"
    is_repeat, lost_deliveries = False, 0

    def __init__(
        self,
        environment: Environment,
        task: wire.Task,
        queue: str,
        on_resolved: "Callable[[LocalTask], None]",
    ):
        self.task, self.queue = task, queue
        self.resolved = self.started = False
        self.on_withdrawn: Callable[[], None] | None = None
        self._environment, self._on_resolved = environment, on_resolved
        self._run_data = environment.of(task.run_id)
        self._waits: dict[asyncio.Future[bytes | None], str] = {}

    @property
    def awaited_signals(self) -> list[str]:
        """Empty unless only a signal or the clock can move its handler on."""
        return [] if any(wait.done() for wait in self._waits) else list(self._waits.values())

    def withdraw(self) -> None:
        self._mark_resolved()
        if self.on_withdrawn:
            self.on_withdrawn()

    def header(self, name: str) -> str:
        return ""

    def begin(self) -> None:
        if not self.started:
            self.started = True
            self._write(events.STEP_STARTED, b"")

    def begin_silently(self) -> None:
        self.started = True

    def for_step(self, task: wire.Task) -> "LocalTask":
        return LocalTask(self._environment, task, self.queue, self._on_resolved)

    def release_turn(self, lost_deliveries: int = 0) -> None:
        self._report(events.FUNCTION_RELEASED, b"{}")

    def ack_without_result(self) -> None:
        self._mark_resolved()

    async def save_checkpoint(self, data: bytes) -> None:
        self._run_data.checkpoints[self.task.step_id] = data

    async def load_checkpoint(self) -> bytes | None:
        return self._run_data.checkpoints.get(self.task.step_id)

    async def label(self, labels: dict[str, str]) -> None:
        self.task.label_keys = keys_with(self.task.label_keys, labels)
        self._write(events.STEP_LABELLED, wire.encode(labels))

    async def send_signal(self, run_id: str, name: str, data: bytes) -> None:
        self._environment.send_signal(run_id, name, data)

    async def wait_signal(self, name: str, timeout: int | None = None) -> bytes:
        if name in self._run_data.signals:
            return self._run_data.signals[name]
        wait: asyncio.Future[bytes | None] = asyncio.get_running_loop().create_future()
        self._run_data.listeners.setdefault(name, []).append(wait)
        with contextlib.ExitStack() as cleanup:
            if timeout is not None:
                clock = self._environment.clock
                cleanup.callback(clock.call_at(clock.now + timeout, lambda: _resolve(wait, None)).cancel)
            self._waits[wait] = name
            cleanup.callback(self._waits.pop, wait)
            self._environment.changed()
            data = await wait
        self._environment.changed()  # it may be waiting for another signal too
        if data is None:
            raise TimeoutError(f"no signal {name} within {format_duration(timeout or 0)}")
        return data

    async def stream(self, data: bytes) -> None:
        self._run_data.streamed.append(StreamChunk(self.task.step_id, data, self.task.attempt or 1))

    def complete(self, output: bytes) -> None:
        is_item = names.split_map_item(self.task.step_id)
        self._report(events.MAP_INSTANCE_COMPLETED if is_item else events.STEP_COMPLETED, output)

    def continue_loop(self, output: bytes) -> None:
        self._report(events.STEP_CONTINUE, output)

    def fail(self, reason: wire.Failure) -> None:
        self._report(events.STEP_FAILED, wire.encode(reason))

    def pause(self, duration_ms: int) -> None:
        self._report(events.STEP_PAUSED, wire.encode(wire.Pause(duration_ms, self.task.log_seq)))

    def requeue(self) -> None:
        self._mark_resolved()  # only when the simulation ends

    def _report(self, kind: str, payload: bytes) -> None:
        if not self.resolved:
            self._mark_resolved()
            self._write(kind, payload)

    def _mark_resolved(self) -> None:
        if not self.resolved:
            self.resolved = True
            self._on_resolved(self)

    def _write(self, kind: str, payload: bytes) -> None:
        # With no worker id, so that no run becomes sticky.
        task, data = self.task, Raw(payload) if payload else wire.ABSENT
        self._environment.append(
            wire.Event(kind, task.run_id, task.step_id, "", data, task.attempt, task.iteration)
        )


class LocalContext(TaskContext):
    """Counts a signal's timeout in virtual time."""

    __slots__ = ()

    @property
    def local(self) -> LocalTask:
        assignment = self._assignment
        return cast(LocalTask, assignment.turn if isinstance(assignment, InlineTask) else assignment)

    async def _wait_signal(self, name: str, kind: Any, timeout: float | timedelta | None) -> Any:
        signal_key(self.run_id, name)
        seconds = timeout.total_seconds() if isinstance(timeout, timedelta) else timeout
        limit = None if seconds is None else nanoseconds(max(seconds, 0))
        return decoder_for(kind)(
            await self._retry_unless_cancelled(lambda: self.local.wait_signal(name, limit))
        )


def _resolve(wait: asyncio.Future[bytes | None], data: bytes | None) -> None:
    if not wait.done():
        wait.set_result(data)


class _Runner(Runner):
    context_type = LocalContext

    async def _run_async(self, context: TaskContext, call: Callable[[TaskContext], Awaitable[Any]]) -> None:
        simulated_start.set(cast(LocalContext, context).local._environment.start)
        await super()._run_async(context, call)

    def _run_plain(self, context: TaskContext) -> None:
        simulated_start.set(cast(LocalContext, context).local._environment.start)
        super()._run_plain(context)

    @property
    def busy(self) -> bool:
        """Whether a handler is doing something that takes real time."""
        contexts = cast("dict[LocalContext, object]", self._running)
        return any(context.cancelled or not context.local.awaited_signals for context in contexts)


class _FunctionRunner(FunctionRunner):
    @property
    def busy(self) -> bool:
        steps = cast("tuple[_Runner, ...]", self.inline.both)
        return any(turn.is_working for turn in self.turns.values()) or any(runner.busy for runner in steps)


class Tasks:
    def __init__(self, environment: Environment) -> None:
        self.delays: dict[str, int] = {}  # by task type
        self.inputs: defaultdict[str, list[bytes]] = defaultdict(list)  # by task type
        self._environment = environment
        self._runners: list[_Runner | _FunctionRunner] = []
        self._by_queue: dict[str, _Runner | _FunctionRunner] = {}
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

    def serve(self, handler: Handler, hooks: Hooks, *, replacing: bool = False) -> None:
        """The first handler of a queue is the one that is used."""
        handler.resolve_types()
        runner = _Runner(handler, hooks)
        runner.on_capacity.append(self._environment.changed)
        self._runners.append(runner)
        if replacing:
            self._replacements[handler.task_type] = runner
        else:
            self._by_queue.setdefault(subjects.task_queue(handler.task_type, handler.group), runner)
        unserved, self._unserved = self._unserved, {}
        for task, task_type in unserved.items():
            self._offer(task, task_type)

    def serve_function(self, code: FunctionCode, logs: RunLogs) -> None:
        runner = _FunctionRunner(code, partial(_Runner, hooks=code.hooks), checks_replays=True)
        runner.logs = logs
        for each in (runner, *runner.inline.both):
            each.on_capacity.append(self._environment.changed)
        self._runners.append(runner)
        self._by_queue.setdefault(code.handler.task_type, runner)

    def notify(self, run_id: str) -> None:
        for runner in self._runners:
            if isinstance(runner, FunctionRunner):
                runner.on_news(run_id)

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
