"""The `Worker`: its handlers, and its life from start to graceful stop."""

import asyncio
import contextlib
import logging
import os
import socket
from collections.abc import Awaitable, Callable
from functools import partial
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, Protocol, Self, TypeVar, Unpack, overload

from dagnats.errors import Conflict, InvalidInput
from dagnats.jetstream.options import NatsOptions
from dagnats.protocol import wire
from dagnats.runtime import event_loop, forks
from dagnats.runtime.collector import collect_less_often
from dagnats.runtime.shutdown import Stop, unless
from dagnats.worker.handler import Handler
from dagnats.worker.hooks import Hooks, Middleware, require_middleware
from dagnats.worker.lifespan import Manager, as_manager
from dagnats.worker.marks import mark_as_task
from dagnats.worker.nats_transport import NatsTransport
from dagnats.worker.registering import Registrations
from dagnats.worker.runner import Runner
from dagnats.worker.transport import Transport

if TYPE_CHECKING:  # a worker with no function does not load the engine's core
    from dagnats.builder import Workflow
    from dagnats.builder.function import WorkflowFunction, WorkflowOptions
    from dagnats.builder.options import Duration, Retry
    from dagnats.worker.functions.code import FunctionCode
    from dagnats.worker.functions.context import WorkflowContext
    from dagnats.worker.functions.runner import FunctionRunner

log = logging.getLogger("dagnats.worker")

DEFAULT_CONCURRENCY = 32
_CLEANUP_SECONDS_MAX = 2.0  # for the `finally` blocks of handlers that were cancelled

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Lifespan = TypeVar("_Lifespan", bound=Callable[[], Any])
_Middleware = TypeVar("_Middleware", bound=Middleware)
_In = TypeVar("_In")
_Keywords = ParamSpec("_Keywords")
_Out = TypeVar("_Out")


class _WorkflowDecorator(Protocol):
    @overload
    def __call__(
        self, function: "Callable[[WorkflowContext], Awaitable[_Out]] | Callable[[], Awaitable[_Out]]", /
    ) -> "WorkflowFunction[None, _Out]": ...

    @overload
    def __call__(  # type: ignore[overload-cannot-match]
        self, function: "Callable[Concatenate[WorkflowContext, _Keywords], Awaitable[_Out]]", /
    ) -> "WorkflowFunction[Any, _Out]": ...

    @overload
    def __call__(
        self, function: Callable[Concatenate[_In, ...], Awaitable[_Out]], /
    ) -> "WorkflowFunction[_In, _Out]": ...

    @overload
    def __call__(  # type: ignore[overload-cannot-match]
        self, function: Callable[_Keywords, Awaitable[_Out]], /
    ) -> "WorkflowFunction[Any, _Out]": ...


class Worker:
    """Runs task handlers: `worker.run()` blocks until SIGTERM, and `async with worker:` runs them meanwhile.

    It connects to `nats_url`, or as `nats` says, or else to DAGNATS_NATS_URL. With `bridge_url` it works
    over HTTP instead, with `token` or else DAGNATS_BRIDGE_TOKEN. On a stop, running handlers get
    `shutdown_timeout` seconds to finish before their tasks go to another worker. With `publish_logs`,
    what handlers write to `ctx.logger` also reaches `dagnats logs`.
    """

    def __init__(
        self,
        nats_url: str | None = None,
        *,
        nats: NatsOptions | None = None,
        bridge_url: str | None = None,
        token: str | None = None,
        shutdown_timeout: float = 30.0,
        publish_logs: bool = False,
    ) -> None:
        if sum(place is not None for place in (nats_url, nats, bridge_url)) > 1:
            raise InvalidInput("give a worker only one of nats_url, nats and bridge_url")
        if token is not None and bridge_url is None:
            raise InvalidInput("token goes with bridge_url; for NATS, use nats=NatsOptions(token=...)")
        if publish_logs and bridge_url is not None:
            raise InvalidInput("publish_logs needs NATS: it does not go with bridge_url")
        self._publish_logs = publish_logs
        self._bridge_url, self._token = bridge_url, token
        self._nats_url, self._nats = nats_url, nats
        self._shutdown_timeout = shutdown_timeout
        self._handlers: dict[tuple[str, str], Handler] = {}
        self._functions: dict[str, FunctionCode] = {}
        self._registrations = Registrations()
        self._lifespan: Manager | None = None
        self._middleware: list[Middleware] = []
        self._hooks = Hooks()
        self._max_memory = 0  # past which `run` returns
        self._runners: list[Runner | FunctionRunner] = []
        self._transport: Transport | None = None
        self._while_running = contextlib.ExitStack()

    @overload
    def task(self, name: _Function, /) -> _Function: ...

    @overload
    def task(
        self,
        name: str | None = None,
        *,
        concurrency: int = DEFAULT_CONCURRENCY,
        group: str = "",
        retries: "int | Retry | None" = None,
        timeout: "Duration | None" = None,
        process: bool = False,
    ) -> Callable[[_Function], _Function]: ...

    def task(
        self,
        name: Any = None,
        *,
        concurrency: int = DEFAULT_CONCURRENCY,
        group: str = "",
        retries: "int | Retry | None" = None,
        timeout: "Duration | None" = None,
        process: bool = False,
    ) -> Any:
        """Make a function the handler of the task type `name`, by default its own name.

        It runs at most `concurrency` tasks at once. With `group`, it takes the tasks of that worker group.
        `retries` and `timeout` are the defaults of each step, call and run that is given this function.
        With `process`, a plain function runs in a child process, which a timeout or a cancel kills.
        """
        if callable(name):
            return self.task(
                concurrency=concurrency, group=group, retries=retries, timeout=timeout, process=process
            )(name)

        def add(function: _Function) -> _Function:
            task_type = getattr(function, "__name__", "") if name is None else name
            if self._transport is not None:
                raise Conflict(f"cannot add the task {task_type} to a worker that is running")
            if (task_type, group) in self._handlers:
                raise InvalidInput(f"this worker already has a handler for the task {task_type}")
            handler = Handler(function, task_type, concurrency, group, in_process=process)
            mark_as_task(function, task_type, group, retries, timeout)
            self._handlers[task_type, group] = handler
            return function

        return add

    @overload
    def workflow(
        self, name: "Callable[[WorkflowContext], Awaitable[_Out]] | Callable[[], Awaitable[_Out]]", /
    ) -> "WorkflowFunction[None, _Out]": ...

    @overload
    def workflow(  # type: ignore[overload-cannot-match]
        self, name: "Callable[Concatenate[WorkflowContext, _Keywords], Awaitable[_Out]]", /
    ) -> "WorkflowFunction[Any, _Out]": ...

    @overload
    def workflow(
        self, name: Callable[Concatenate[_In, ...], Awaitable[_Out]], /
    ) -> "WorkflowFunction[_In, _Out]": ...

    @overload
    def workflow(self, name: Callable[_Keywords, Awaitable[_Out]], /) -> "WorkflowFunction[Any, _Out]": ...  # type: ignore[overload-cannot-match]

    @overload
    def workflow(
        self,
        name: str | None = None,
        *,
        concurrency: int = DEFAULT_CONCURRENCY,
        **options: "Unpack[WorkflowOptions]",
    ) -> _WorkflowDecorator: ...

    def workflow(
        self,
        name: Any = None,
        *,
        concurrency: int = DEFAULT_CONCURRENCY,
        **options: "Unpack[WorkflowOptions]",
    ) -> Any:
        """Make an async function the workflow `name`, by default its own name. It is registered at the start.

        The options are those of `Workflow`; `retries` is for its steps. At most `concurrency` of its runs
        have steps of `ctx.run` under way at once.
        """
        if callable(name):
            return self.workflow(concurrency=concurrency, **options)(name)
        from dagnats.builder.function import WorkflowFunction
        from dagnats.worker.functions.code import FunctionCode

        def add(function: Callable[..., Awaitable[Any]]) -> WorkflowFunction[Any, Any]:
            workflow: WorkflowFunction[Any, Any] = WorkflowFunction(
                function, getattr(function, "__name__", "") if name is None else name, **options
            )
            if self._transport is not None:
                raise Conflict(f"cannot add the workflow {workflow.name} to a worker that is running")
            if workflow.name in self._functions:
                raise InvalidInput(f"this worker already has a function for the workflow {workflow.name}")
            code = FunctionCode(workflow, concurrency)
            self._registrations.add(workflow)
            self._functions[workflow.name] = code
            return workflow

        return add

    def register(self, flow: "Workflow") -> None:
        """Register `flow` when this worker starts, as it is by then, unless it is registered unchanged."""
        if self._transport is not None:
            raise Conflict("cannot add a workflow to a worker that is running")
        if self._bridge_url is not None:
            raise InvalidInput("worker.register needs NATS: it does not go with bridge_url")
        self._registrations.add(flow)

    def lifespan(self, function: _Lifespan) -> _Lifespan:
        """Run an async generator up to its `yield` before the first task, and the rest after the last.

        What it yields is `ctx.resources`.
        """
        if self._transport is not None:
            raise Conflict("cannot add a lifespan to a worker that is running")
        if self._lifespan is not None:
            raise InvalidInput("this worker already has a lifespan")
        self._lifespan = as_manager(function)
        return function

    def middleware(self, function: _Middleware) -> _Middleware:
        """Wrap every handler and `ctx.run` step. The first that is added is the outermost."""
        if self._transport is not None:
            raise Conflict("cannot add middleware to a worker that is running")
        self._middleware.append(require_middleware(function))
        return function

    def run(self) -> None:
        """Work until SIGTERM or SIGINT, then stop gracefully. A second signal cuts the grace period short."""
        if self._transport is not None:
            raise Conflict("this worker is already running")
        if self._functions:  # which stay in memory from step to step, unlike tasks
            collect_less_often(2, 2)  # users' own old garbage must not wait much longer for it
        event_loop.run(self._run_until_signal())

    async def __aenter__(self) -> Self:
        """Returns once tasks are being taken, however long the server takes to appear."""
        if self._transport is not None:
            raise Conflict("this worker is already running")
        if not (self._handlers or self._functions):
            raise InvalidInput("this worker has no handlers: add one with @worker.task")
        if self._functions and self._bridge_url is not None:
            raise InvalidInput(
                f"the workflow function {min(self._functions)} needs NATS: it does not go with bridge_url"
            )
        for handler in self._handlers.values():
            handler.resolve_types()
        self._registrations.check()
        hooks = self._hooks = self._make_hooks()
        self._runners = [Runner(handler, hooks) for handler in self._handlers.values()]
        if self._functions:
            from dagnats.worker.functions.runner import FunctionRunner

            self._runners += (
                FunctionRunner(code, partial(Runner, hooks=hooks)) for code in self._functions.values()
            )
        registration = self._describe()
        self._transport = self._make_transport(registration)
        self._while_running.enter_context(forks.isolated())
        try:
            await hooks.start()
            if self._max_memory:  # or each replacement would be replaced in turn
                from dagnats.worker.memory import require_room

                require_room(self._max_memory)
            await self._transport.start()
        except BaseException:
            await self._stop(0)
            raise
        log.info("%s takes tasks of %s", registration.worker_id, ", ".join(registration.task_types))
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._stop(self._shutdown_timeout)

    def _make_hooks(self) -> Hooks:
        hooks = Hooks(self._lifespan, self._middleware)
        for code in self._functions.values():
            code.hooks = hooks
        return hooks

    def _describe(self) -> wire.WorkerRegistration:
        return wire.WorkerRegistration(
            worker_id=f"worker-{os.urandom(8).hex()}",
            task_types=sorted({runner.handler.task_type for runner in self._runners}),
            language="python",
            transport="nats",
            max_tasks=sum(runner.handler.concurrency for runner in self._runners),
            pid=os.getpid(),
            hostname=socket.gethostname(),
        )

    def _make_transport(self, registration: wire.WorkerRegistration) -> Transport:
        if self._bridge_url is None:
            options = self._nats or NatsOptions.from_environment(self._nats_url)
            return NatsTransport(
                options, registration, self._runners, self._publish_logs, self._registrations
            )
        from dagnats.worker.bridge_transport import BridgeTransport  # only this one needs aiohttp

        token = self._token or os.environ.get("DAGNATS_BRIDGE_TOKEN", "")
        return BridgeTransport(
            self._bridge_url,
            token,
            registration,
            [each for each in self._runners if isinstance(each, Runner)],
        )

    async def _finish_tasks(self, grace: float | None) -> None:
        assert self._transport is not None
        await self._transport.stop_taking()
        for runner in self._runners:
            runner.stop()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(grace):
                for runner in self._runners:
                    await runner.finished()

    async def _stop(self, grace: float) -> None:
        assert self._transport is not None
        try:
            await self._finish_tasks(grace)
        finally:
            transport, self._transport = self._transport, None
            with self._while_running.pop_all():
                try:
                    if cancelled := [job for runner in self._runners for job in runner.abort()]:
                        await asyncio.wait(cancelled, timeout=_CLEANUP_SECONDS_MAX)
                    await transport.close()
                finally:
                    await self._hooks.close()

    async def _work_until_too_large(self) -> None:
        from dagnats.worker import memory  # only this needs psutil

        await memory.exceeded(self._max_memory, self._hooks)
        await self._finish_tasks(None)

    async def _run_until_signal(self) -> None:
        stop = Stop()
        with stop.on_signals():
            try:
                await unless(stop.requested, self.__aenter__())
                if self._max_memory:
                    await unless(stop.requested, self._work_until_too_large())
                else:
                    await stop.requested.wait()
                if self._transport is not None:
                    await unless(stop.hurried, self.__aexit__())
            finally:
                if self._transport is not None:
                    await self._stop(0)
