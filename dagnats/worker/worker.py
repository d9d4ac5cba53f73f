"""The `Worker`: its handlers, and its life from start to graceful stop."""

import asyncio
import contextlib
import logging
import os
import socket
from collections.abc import Callable
from typing import Any, Self, TypeVar, overload

from dagnats.errors import Conflict, InvalidInput
from dagnats.jetstream.options import NatsOptions
from dagnats.protocol import wire
from dagnats.runtime import event_loop, forks
from dagnats.runtime.shutdown import Stop, unless
from dagnats.worker.handler import Handler
from dagnats.worker.nats_transport import NatsTransport
from dagnats.worker.runner import Runner
from dagnats.worker.transport import Transport

log = logging.getLogger("dagnats.worker")

DEFAULT_CONCURRENCY = 32
_CLEANUP_SECONDS_MAX = 2.0  # for the `finally` blocks of handlers that were cancelled

_Function = TypeVar("_Function", bound=Callable[..., Any])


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
        self._runners: list[Runner] = []
        self._transport: Transport | None = None
        self._while_running = contextlib.ExitStack()

    @overload
    def task(self, name: _Function, /) -> _Function: ...

    @overload
    def task(
        self, name: str | None = None, *, concurrency: int = DEFAULT_CONCURRENCY, group: str = ""
    ) -> Callable[[_Function], _Function]: ...

    def task(self, name: Any = None, *, concurrency: int = DEFAULT_CONCURRENCY, group: str = "") -> Any:
        """Make a function the handler of the task type `name`, by default its own name.

        It runs at most `concurrency` tasks at once. With `group`, it takes the tasks of that worker group.
        """
        if callable(name):
            return self.task(concurrency=concurrency, group=group)(name)

        def add(function: _Function) -> _Function:
            task_type = getattr(function, "__name__", "") if name is None else name
            if self._transport is not None:
                raise Conflict(f"cannot add the task {task_type} to a worker that is running")
            if (task_type, group) in self._handlers:
                raise InvalidInput(f"this worker already has a handler for the task {task_type}")
            self._handlers[task_type, group] = Handler(function, task_type, concurrency, group)
            with contextlib.suppress(AttributeError):  # a bound method takes no attributes
                function.__dagnats_task__ = task_type  # type: ignore[attr-defined]
            return function

        return add

    def run(self) -> None:
        """Work until SIGTERM or SIGINT, then stop gracefully. A second signal cuts the grace period short."""
        if self._transport is not None:
            raise Conflict("this worker is already running")
        event_loop.run(self._run_until_signal())

    async def __aenter__(self) -> Self:
        """Returns once tasks are being taken, however long the server takes to appear."""
        if self._transport is not None:
            raise Conflict("this worker is already running")
        if not self._handlers:
            raise InvalidInput("this worker has no handlers: add one with @worker.task")
        for handler in self._handlers.values():
            handler.resolve_types()
        self._runners = [Runner(handler) for handler in self._handlers.values()]
        registration = self._describe()
        self._transport = self._make_transport(registration)
        self._while_running.enter_context(forks.isolated())
        try:
            await self._transport.start()
        except BaseException:
            await self._stop(0)
            raise
        log.info("%s takes tasks of %s", registration.worker_id, ", ".join(registration.task_types))
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._stop(self._shutdown_timeout)

    def _describe(self) -> wire.WorkerRegistration:
        return wire.WorkerRegistration(
            worker_id=f"worker-{os.urandom(8).hex()}",
            task_types=sorted({task_type for task_type, _ in self._handlers}),
            language="python",
            transport="nats",
            max_tasks=sum(handler.concurrency for handler in self._handlers.values()),
            pid=os.getpid(),
            hostname=socket.gethostname(),
        )

    def _make_transport(self, registration: wire.WorkerRegistration) -> Transport:
        if self._bridge_url is None:
            options = self._nats or NatsOptions.from_environment(self._nats_url)
            return NatsTransport(options, registration, self._runners, self._publish_logs)
        from dagnats.worker.bridge_transport import BridgeTransport  # only this one needs aiohttp

        token = self._token or os.environ.get("DAGNATS_BRIDGE_TOKEN", "")
        return BridgeTransport(self._bridge_url, token, registration, self._runners)

    async def _stop(self, grace: float) -> None:
        assert self._transport is not None
        try:
            await self._transport.stop_taking()
            for runner in self._runners:
                runner.stop()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(grace):
                    for runner in self._runners:
                        await runner.finished()
        finally:
            transport, self._transport = self._transport, None
            with self._while_running.pop_all():
                if cancelled := [job for runner in self._runners for job in runner.abort()]:
                    await asyncio.wait(cancelled, timeout=_CLEANUP_SECONDS_MAX)
                await transport.close()

    async def _run_until_signal(self) -> None:
        stop = Stop()
        with stop.on_signals():
            try:
                await unless(stop.requested, self.__aenter__())
                await stop.requested.wait()
                if self._transport is not None:
                    await unless(stop.hurried, self.__aexit__())
            finally:
                if self._transport is not None:
                    await self._stop(0)
