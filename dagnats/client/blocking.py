"""`Client` and `RunHandle` without `await`. Each call runs the async method on a thread of the client's own.

A new method of either class needs one line here.
"""

import functools
from collections.abc import AsyncIterator, Awaitable, Callable, Generator, Iterable, Mapping
from typing import (
    TYPE_CHECKING,
    Any,
    Concatenate,
    Generic,
    Never,
    ParamSpec,
    Self,
    TypeAlias,
    TypeVar,
    Unpack,
    overload,
)

from dagnats.client.client import Client
from dagnats.client.client_thread import ClientThread, Threads
from dagnats.client.handle import Output, RunHandle
from dagnats.client.payloads import ABSENT
from dagnats.client.targets import AnyTask, Startable, StartOptions, TaskWithInput, TaskWithoutInput
from dagnats.definition.labels import Labels
from dagnats.jetstream.options import NatsOptions

if TYPE_CHECKING:
    from dagnats.builder import Workflow
    from dagnats.builder.function import WorkflowFunction

_P = ParamSpec("_P")
_In = TypeVar("_In")
_T = TypeVar("_T")
_Method: TypeAlias = Callable[Concatenate[Any, _P], _T]


class _Blocking:
    _threads: Threads

    def _counterpart(self, client: Client) -> Any:
        return client

    def _call(self, method: Callable[..., Awaitable[_T]], /, *args: Any, **kwargs: Any) -> _T:
        return self._threads.current().call(lambda client: method(self._counterpart(client), *args, **kwargs))

    def _handle(self, run: RunHandle[_T]) -> "BlockingRunHandle[_T]":
        return BlockingRunHandle(self._threads, run.id, run)


def _blocking(method: _Method[_P, Awaitable[_T]]) -> _Method[_P, _T]:
    return _converting(method, lambda _, result: result)


def _giving_run(method: _Method[_P, Awaitable[RunHandle]]) -> _Method[_P, "BlockingRunHandle"]:
    return _converting(method, _Blocking._handle)


def _giving_list(method: _Method[_P, Awaitable[list[RunHandle]]]) -> _Method[_P, list["BlockingRunHandle"]]:
    return _converting(method, lambda self, runs: [self._handle(run) for run in runs])


def _giving_dict(
    method: _Method[_P, Awaitable[dict[str, RunHandle]]],
) -> _Method[_P, dict[str, "BlockingRunHandle"]]:
    return _converting(method, lambda self, runs: {key: self._handle(run) for key, run in runs.items()})


def _converting(
    method: _Method[_P, Awaitable[_In]], convert: Callable[[_Blocking, _In], _T]
) -> _Method[_P, _T]:
    @functools.wraps(method)
    def call(self: _Blocking, /, *args: _P.args, **kwargs: _P.kwargs) -> _T:
        return convert(self, self._call(method, *args, **kwargs))

    return call


def _iterating(method: _Method[_P, AsyncIterator[_T]]) -> _Method[_P, Generator[_T, None, None]]:
    @functools.wraps(method)
    def iterate(self: _Blocking, /, *args: _P.args, **kwargs: _P.kwargs) -> Generator[_T, None, None]:
        thread: ClientThread = self._threads.current()
        yield from thread.iterate(lambda client: method(self._counterpart(client), *args, **kwargs))

    return iterate


class BlockingRunHandle(_Blocking, Generic[Output]):
    """A `RunHandle` whose methods need no `await`. Get one from a `BlockingClient`."""

    def __init__(self, threads: Threads, run_id: str, run: RunHandle[Output] | None = None) -> None:
        self.id = run_id
        self._threads, self._run = threads, run

    def __repr__(self) -> str:
        return f"BlockingRunHandle({self.id!r})"

    def _counterpart(self, client: Client) -> Any:
        run = self._run
        if run is not None and run._opened is client._opened:
            return run
        return RunHandle(client._services, self.id, None, run._function if run else None)  # as after a fork

    if TYPE_CHECKING:

        @overload
        def result(self, *, timeout: float | None = None) -> Output: ...

        @overload
        def result(self, *, type: type[_T], timeout: float | None = None) -> _T: ...

        def result(self, **options: Any) -> Any: ...

        @overload
        def state(self) -> Any: ...

        @overload
        def state(self, *, type: type[_T]) -> _T | None: ...

        def state(self, **options: Any) -> Any: ...

        def retry(self, *, input: object = ...) -> Self: ...

    else:
        result = _blocking(RunHandle.result)
        state = _blocking(RunHandle.state)
        retry = _giving_run(RunHandle.retry)

    status = _blocking(RunHandle.status)
    describe = _blocking(RunHandle.describe)
    events = _iterating(RunHandle.events)
    replay = _iterating(RunHandle.replay)
    stream = _iterating(RunHandle.stream)
    cancel = _blocking(RunHandle.cancel)
    send = _blocking(RunHandle.send)
    pause = _blocking(RunHandle.pause)
    unpause = _blocking(RunHandle.unpause)
    resume = _blocking(RunHandle.resume)
    signal = _blocking(RunHandle.signal)
    approve = _blocking(RunHandle.approve)
    reject = _blocking(RunHandle.reject)


class BlockingClient(_Blocking):
    """A `Client` whose methods need no `await`, for Flask, Django and scripts.

    Make one for the program, at import if you like. It connects on first use, and again in a forked process.
    Any thread may use it, and it need not be closed.
    """

    def __init__(self, nats_url: str | None = None, *, nats: NatsOptions | None = None) -> None:
        self._threads = Threads(Client(nats_url, nats=nats)._options)

    def connect(self) -> None:
        """Only to learn early that NATS is away."""
        self._call(Client.connect)

    def close(self) -> None:
        """Calls under way get Unavailable. A later one connects again."""
        self._threads.close()

    def __enter__(self) -> Self:
        self.connect()
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def run(self, run_id: str) -> BlockingRunHandle:
        """The handle of any run. Whether the run exists shows when the handle is used."""
        return BlockingRunHandle(self._threads, run_id)

    if TYPE_CHECKING:

        @overload
        def start(
            self, workflow: "WorkflowFunction[_In, _T]", input: _In = ..., **options: Unpack[StartOptions]
        ) -> BlockingRunHandle[_T]: ...

        @overload
        def start(
            self, workflow: "str | Workflow", input: object = ..., **options: Unpack[StartOptions]
        ) -> BlockingRunHandle[Any]: ...

        @overload
        def start(  # type: ignore[overload-overlap]
            self, workflow: "TaskWithInput[_In, Awaitable[_T]]", input: _In, **options: Unpack[StartOptions]
        ) -> BlockingRunHandle[_T]: ...

        @overload
        def start(  # type: ignore[overload-overlap]
            self, workflow: "TaskWithInput[_In, _T]", input: _In, **options: Unpack[StartOptions]
        ) -> BlockingRunHandle[_T]: ...

        @overload
        def start(
            self, workflow: "TaskWithoutInput[Awaitable[_T]]", **options: Unpack[StartOptions]
        ) -> BlockingRunHandle[_T]: ...

        @overload
        def start(
            self, workflow: "TaskWithoutInput[_T]", **options: Unpack[StartOptions]
        ) -> BlockingRunHandle[_T]: ...

        # See `Client.start`.
        @overload
        def start(
            self,
            workflow: "TaskWithInput[Never, object]",
            input: Mapping[str, object],
            **options: Unpack[StartOptions],
        ) -> None: ...

        @overload
        def start(  # type: ignore[overload-cannot-match]
            self,
            workflow: "AnyTask[Awaitable[_T]]",
            input: Mapping[str, object],
            **options: Unpack[StartOptions],
        ) -> BlockingRunHandle[_T]: ...

        @overload
        def start(  # type: ignore[overload-cannot-match]
            self, workflow: "AnyTask[_T]", input: Mapping[str, object], **options: Unpack[StartOptions]
        ) -> BlockingRunHandle[_T]: ...

        def start(self, workflow: Startable, input: object = ABSENT, **options: Any) -> Any: ...

    else:
        start = _giving_run(Client.start)

    def start_many(
        self, workflow: Startable, inputs: Iterable[object], *, labels: Labels | None = None
    ) -> list[BlockingRunHandle]:
        """Start a run for each input. None starts unless every input is acceptable."""
        if not isinstance(inputs, str | bytes | Mapping):
            inputs = list(inputs)  # here, since a database cursor belongs to the caller's thread
        return [self._handle(run) for run in self._call(Client.start_many, workflow, inputs, labels=labels)]

    register = _blocking(Client.register)
    workflow = _blocking(Client.workflow)
    list_workflows = _blocking(Client.list_workflows)
    delete_workflow = _blocking(Client.delete_workflow)
    list_runs = _blocking(Client.list_runs)
    count_runs = _blocking(Client.count_runs)
    cancel_runs = _giving_list(Client.cancel_runs)
    retry_runs = _giving_dict(Client.retry_runs)
    schedule = _blocking(Client.schedule)
    list_scheduled = _blocking(Client.list_scheduled)
    cancel_scheduled = _blocking(Client.cancel_scheduled)
    create_trigger = _blocking(Client.create_trigger)
    update_trigger = _blocking(Client.update_trigger)
    delete_trigger = _blocking(Client.delete_trigger)
    list_triggers = _blocking(Client.list_triggers)
    fire_trigger = _giving_run(Client.fire_trigger)
    trigger_history = _blocking(Client.trigger_history)
    list_singletons = _blocking(Client.list_singletons)
    release_singleton = _blocking(Client.release_singleton)
    send_event = _blocking(Client.send_event)
    list_approvals = _blocking(Client.list_approvals)
    list_dead_letters = _blocking(Client.list_dead_letters)
    replay_dead_letter = _giving_run(Client.replay_dead_letter)
    list_workers = _blocking(Client.list_workers)
    shard_status = _blocking(Client.shard_status)
