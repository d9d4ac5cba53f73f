"""Workflows and their handlers in one process, with no server and in virtual time."""

import contextlib
import contextvars
import os
import threading
import time
from collections.abc import Awaitable, Callable, Mapping
from datetime import UTC, datetime, timedelta
from typing import Any, Never, Self, TypeVar, Unpack, overload

from dagnats.builder import Workflow
from dagnats.builder.function import WorkflowFunction
from dagnats.builder.options import Task, task_type
from dagnats.client import payloads
from dagnats.client.approvals import PendingApproval
from dagnats.client.client import document_of
from dagnats.client.payloads import ABSENT
from dagnats.client.simulated import simulated_start
from dagnats.client.starting import idempotency_entry
from dagnats.client.targets import (
    AnyTask,
    Delay,
    Startable,
    StartOptions,
    Target,
    TaskWithInput,
    TaskWithoutInput,
    start_time,
    target_of,
)
from dagnats.core import run_labels
from dagnats.definition.labels import Labels
from dagnats.definition.parsing import parse_definition
from dagnats.errors import Conflict, DagNatsError, InvalidInput, NotFound
from dagnats.protocol import names, wire
from dagnats.protocol.codec import decoder_for
from dagnats.protocol.times import DAY, SECOND
from dagnats.testing.clock import Duration, nanoseconds
from dagnats.testing.engine import Engine
from dagnats.testing.logs import LocalLogs
from dagnats.testing.run import SimulatedRun
from dagnats.testing.scheduled import Schedule, ScheduledRun
from dagnats.worker.handler import Handler
from dagnats.worker.hooks import Hooks
from dagnats.worker.worker import DEFAULT_CONCURRENCY, Worker

_In = TypeVar("_In")
_T = TypeVar("_T")

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_IDEMPOTENCY_WINDOW_NS = DAY


class Simulation:
    """`async with Simulation(worker) as sim:` runs the workers' handlers on the engine's real decisions.

    It is used as a `Client` is. Time starts at `now` and moves only in `advance` and in a run's `result`.
    """

    def __init__(self, *workers: Worker, now: datetime | None = None) -> None:
        if now is not None and now.tzinfo is None:
            raise InvalidInput("now needs a time zone")
        self._workers = workers
        self._hooks: dict[Worker, Hooks] = {}
        self._start_ns = int(time.time()) * SECOND if now is None else (now - _EPOCH) // _MICROSECOND * 1000
        self._opened: Engine | None = None
        self._claims: dict[str, tuple[str, int]] = {}  # of idempotency keys: the run, and until when
        self._claiming = threading.Lock()
        self._schedules: dict[str, Schedule] = {}  # by run

    async def __aenter__(self) -> Self:
        if self._opened is not None:
            raise Conflict("a simulation can be used only once")
        self._opened = Engine(self._start_ns)
        self._opened.environment.start = self._start_for_handler
        try:
            for worker in self._workers:
                await self._serve(worker)
        except BaseException:
            await self.__aexit__()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        async with contextlib.AsyncExitStack() as stack:
            for hooks in self._hooks.values():
                stack.push_async_callback(hooks.close)
            await self._engine.close()

    async def _serve(self, worker: Worker) -> None:
        if worker in self._hooks:
            return
        hooks = self._hooks[worker] = worker._make_hooks()
        for workflow in worker._registrations.workflows.values():
            await self.register(workflow.definition())
        token = simulated_start.set(self._start_for_handler)  # for a client that the lifespan opens
        try:
            await hooks.start()
        finally:
            simulated_start.reset(token)
        for handler in worker._handlers.values():
            self._engine.tasks.serve(handler, hooks)
        for code in worker._functions.values():
            self._engine.tasks.serve_function(code, LocalLogs(self._engine))

    @property
    def _engine(self) -> Engine:
        if self._opened is None:
            raise DagNatsError("the simulation has not begun: use `async with Simulation(worker) as sim:`")
        return self._opened

    # As a client

    async def register(self, definition: Mapping[str, Any] | str | os.PathLike[str] | Workflow) -> str:
        """Register a dict, a file or a `Workflow`, and return its name. Its triggers do not fire."""
        checked = parse_definition(document_of(definition))
        self._engine.register(checked)
        return checked.name

    @overload
    async def start(
        self, workflow: "WorkflowFunction[_In, _T]", input: _In = ..., **options: Unpack[StartOptions]
    ) -> SimulatedRun[_T]: ...

    @overload
    async def start(
        self, workflow: "str | Workflow", input: object = ..., **options: Unpack[StartOptions]
    ) -> SimulatedRun[Any]: ...

    @overload
    async def start(  # type: ignore[overload-overlap]
        self, workflow: "TaskWithInput[_In, Awaitable[_T]]", input: _In, **options: Unpack[StartOptions]
    ) -> SimulatedRun[_T]: ...

    @overload
    async def start(  # type: ignore[overload-overlap]
        self, workflow: "TaskWithInput[_In, _T]", input: _In, **options: Unpack[StartOptions]
    ) -> SimulatedRun[_T]: ...

    @overload
    async def start(
        self, workflow: "TaskWithoutInput[Awaitable[_T]]", **options: Unpack[StartOptions]
    ) -> SimulatedRun[_T]: ...

    @overload
    async def start(
        self, workflow: "TaskWithoutInput[_T]", **options: Unpack[StartOptions]
    ) -> SimulatedRun[_T]: ...

    # See `Client.start`.
    @overload
    async def start(
        self,
        workflow: "TaskWithInput[Never, object]",
        input: Mapping[str, object],
        **options: Unpack[StartOptions],
    ) -> None: ...

    @overload
    async def start(  # type: ignore[overload-cannot-match]
        self, workflow: "AnyTask[Awaitable[_T]]", input: Mapping[str, object], **options: Unpack[StartOptions]
    ) -> SimulatedRun[_T]: ...

    @overload
    async def start(  # type: ignore[overload-cannot-match]
        self, workflow: "AnyTask[_T]", input: Mapping[str, object], **options: Unpack[StartOptions]
    ) -> SimulatedRun[_T]: ...

    async def start(
        self,
        workflow: Startable,
        input: object = ABSENT,
        *,
        idempotency_key: str = "",
        labels: Labels | None = None,
        delay: Delay | None = None,
        at: datetime | None = None,
        traceparent: str = "",
        tracestate: str = "",
    ) -> Any:
        """As `Client.start`, in virtual time, and with no trace. Raises NotFound or InvalidInput."""
        target = target_of(workflow)
        run_id, begin = self._prepare(target, payloads.encode(input), idempotency_key, labels, delay, at)
        begin()
        await self._engine.catch_up()
        run = self.run(run_id)
        run._function = target.function
        return run

    def _prepare(
        self,
        target: Target,
        data: bytes,
        idempotency_key: str,
        labels: Labels | None,
        delay: Delay | None,
        at: datetime | None,
    ) -> tuple[str, Callable[[], None]]:
        """The run's id, and what starts it. Only the latter needs the simulation's own thread."""
        engine = self._engine
        due_ns = start_time(delay, at, engine.clock.now)
        graph = engine.graph_of(target.definition) if target.definition else engine.latest.get(target.name)
        if graph is None:
            raise NotFound(f"workflow {target.name!r} not found")
        if violation := graph.input_violation(data):
            raise InvalidInput(f"input validation: {violation}")
        start = wire.Start(target.name, graph.revision, payloads.checked(data, "input"))
        start.labels = run_labels.given(graph, data, labels)
        key = idempotency_entry(graph, data, idempotency_key)
        with self._claiming:
            run_id, claimed_until = self._claims.get(key, ("", 0))
            if run_id and claimed_until > engine.clock.now:
                return run_id, lambda: None
            run_id = names.new_id()
            if key:
                self._claims[key] = run_id, engine.clock.now + _IDEMPOTENCY_WINDOW_NS

        def start_now() -> None:
            if target.definition is None:  # it may have been registered anew while the run waited
                start.revision = engine.latest[target.name].revision
            engine.start(run_id, start)

        def schedule() -> None:
            assert due_ns is not None
            self._schedules[run_id] = Schedule(engine.clock.call_at(due_ns, start_now))

        return run_id, start_now if due_ns is None else schedule

    def _start_for_handler(
        self,
        target: Target,
        data: bytes,
        idempotency_key: str,
        labels: Labels | None,
        delay: Delay | None,
        at: datetime | None,
    ) -> str:
        run_id, begin = self._prepare(target, data, idempotency_key, labels, delay, at)
        self._engine._loop.call_soon_threadsafe(begin, context=contextvars.Context())
        return run_id

    def run(self, run_id: str) -> SimulatedRun:
        """Any run, such as a child."""
        if run_id not in self._schedules:
            return SimulatedRun(self._engine, run_id)
        run = ScheduledRun(self._engine, run_id)
        run.schedule = self._schedules[run_id]
        return run

    async def send_event(self, name: str, body: object = ABSENT) -> None:
        """Let running handlers finish, so that the steps after them are waiting, then send the event."""
        names.require_name(name, "event name")
        data = payloads.encode(body) or b"{}"
        await self.settle()
        self._engine.matching.send(name, data)
        await self.settle()

    async def list_approvals(self) -> list[PendingApproval]:
        """Let running handlers finish, then give the steps that wait for a decision, the oldest first."""
        await self.settle()
        return [decoder_for(PendingApproval)(wire.encode(each)) for each in self._engine.approvals.values()]

    # Time

    @property
    def now(self) -> datetime:
        return _EPOCH + self._engine.clock.now // 1000 * _MICROSECOND

    async def settle(self) -> None:
        """Do all that can be done without time passing."""
        await self._engine.run_until_idle()

    async def advance(self, duration: Duration) -> None:
        """Let seconds, a timedelta or a text such as "30d" pass, and do all that falls due."""
        await self._engine.run_until(self._engine.clock.now + nanoseconds(duration))

    # Tasks

    def replace(self, task: Task, handler: Callable[..., Any]) -> None:
        """From now on `handler` gets the tasks of this function or task type, in every worker group."""
        name = task_type(task)
        owners = [each for each in self._hooks if any(name == served for served, _ in each._handlers)]
        hooks = next((self._hooks[each] for each in owners or self._hooks), Hooks())
        self._engine.tasks.serve(Handler(handler, name, DEFAULT_CONCURRENCY, ""), hooks, replacing=True)

    def slow_down(self, task: Task, duration: Duration) -> None:
        """From now on each such task is running for `duration` before its handler is called."""
        self._engine.tasks.delays[task_type(task)] = nanoseconds(duration)

    def inputs(self, task: Task) -> list[Any]:
        """The input of each such task that was sent so far, retries included, as plain JSON data."""
        return [decoder_for(Any)(data) for data in self._engine.tasks.inputs[task_type(task)]]
