"""Feeds runners through the HTTP bridge."""

import asyncio
import contextlib
import logging
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any

import msgspec
from msgspec import Raw

from dagnats.errors import Conflict, DagNatsError, InvalidInput, NotFound, TooLarge, Unavailable
from dagnats.protocol import wire
from dagnats.protocol.bridge import Connect, Poll, PolledTask, Resolve
from dagnats.runtime.retry import Backoff, retry_while_unavailable
from dagnats.store.tasks.failures import failure
from dagnats.store.tasks.in_flight import warn_of_stall
from dagnats.worker.bridge_session import BridgeSession, WaitTimedOut
from dagnats.worker.isolation import Isolation, until
from dagnats.worker.runner import Runner

_SIGNAL_WAIT_MS = 30_000

log = logging.getLogger("dagnats.worker")

_POLL_MS = 30_000
_LEASE_MS = 30_000  # how soon the tasks of a worker that died go to another
_HEARTBEAT_SECONDS = 0.4  # and so how soon a cancellation is noticed
_MAX_BACKLOG = 8192
_LAST_POLL_SECONDS = 0.2
_FLUSH_SECONDS_MAX = 5.0
_BACKLOG_CHECK_SECONDS = 1.0
_RECONNECT_SECONDS = 1.0
_AFTER_REFUSAL_SECONDS = 5.0

_decode_tasks = msgspec.json.Decoder(list[PolledTask]).decode


class BridgeTask:
    """`TaskDelivery` says what each method does."""

    def __init__(self, session: BridgeSession, task: PolledTask, worker_id: str) -> None:
        self.task: wire.Task = task
        self.worker_id = worker_id
        self.resolved = False
        self.on_withdrawn: Callable[[], None] | None = None
        self._session, self._polled = session, task
        self._heartbeat_in_flight = False
        self._result: Resolve | None = None
        self.awaited_signals = 0

    @property
    def runs_alone(self) -> bool:
        return self._polled.alone

    def repeat_result(self) -> bool:
        """For a task that came again because its result was late. False if it has none."""
        if self._result is not None:
            self._deliver(self._result)
        return self._result is not None

    def header(self, name: str) -> str:
        return str(getattr(self._polled, name))

    def begin(self) -> None:
        """The bridge saw to this when it handed the task out."""

    def heartbeat(self) -> None:
        """Renews the lease, and finds out whether the task is still wanted."""
        if not self._heartbeat_in_flight:
            self._heartbeat_in_flight = True
            self._session.send(self._request("heartbeat"), self._on_heartbeat)

    async def save_checkpoint(self, data: bytes) -> None:
        await self._call("checkpoint", data=Raw(data))

    async def load_checkpoint(self) -> bytes | None:
        if self._polled.checkpoint_error:
            raise InvalidInput(self._polled.checkpoint_error)
        return bytes(self._polled.checkpoint) or None

    async def label(self, labels: dict[str, str]) -> None:
        await self._call("label", labels=labels)

    async def send_signal(self, run_id: str, name: str, data: bytes) -> None:
        await self._call("send_signal", run_id=run_id, name=name, data=Raw(data))

    async def wait_signal(self, name: str) -> bytes:
        request = wire.encode(self._request("wait_signal", name=name, timeout_ms=_SIGNAL_WAIT_MS))
        self.awaited_signals += 1
        try:
            while True:
                with contextlib.suppress(WaitTimedOut):
                    return await self._session.post(f"tasks/{self.task.task_id}/resolve", request)
        except (NotFound, Conflict):
            self._withdraw()
            raise asyncio.CancelledError from None
        finally:
            self.awaited_signals -= 1

    async def stream(self, data: bytes) -> None:
        await self._call("stream", data=Raw(data))

    def complete(self, output: bytes) -> None:
        self._end(self._request("complete", output=Raw(output)))

    def continue_loop(self, output: bytes) -> None:
        self._end(self._request("continue", output=Raw(output)))

    def fail(self, reason: wire.Failure) -> None:
        self._end(self._failing(reason))

    def pause(self, duration_ms: int) -> None:
        self._end(self._request("pause", duration_ms=duration_ms))

    def requeue(self) -> None:
        self._end(self._request("give_back"))

    def _request(self, action: str, **fields: Any) -> Resolve:
        return Resolve(action, self.task.task_id, self.task.attempt, self.task.iteration, **fields)

    def _failing(self, reason: wire.Failure) -> Resolve:
        return self._request(
            "fail",
            error=reason.error,
            failure_type=reason.failure_type,
            retry_after_ms=reason.retry_after_ms,
            traceback=reason.traceback,
        )

    def _end(self, request: Resolve) -> None:
        if not self.resolved:
            self.resolved, self.on_withdrawn = True, None
            if request.action not in ("pause", "give_back"):
                self._result = request
            self._deliver(request)

    def _deliver(self, request: Resolve) -> None:
        def on_outcome(error: DagNatsError | None) -> None:
            if isinstance(error, Unavailable):
                self._deliver(request)
            elif isinstance(error, InvalidInput) and request.action != "fail":
                problem = "the output is too large" if isinstance(error, TooLarge) else "invalid output"
                self._deliver(self._failing(failure(f"{problem}: {error}", wire.NON_RETRIABLE)))

        self._session.send(request, on_outcome)

    async def _call(self, action: str, **fields: Any) -> None:
        outcome: asyncio.Future[DagNatsError | None] = asyncio.get_running_loop().create_future()
        self._session.send(
            self._request(action, **fields),
            lambda error: None if outcome.done() else outcome.set_result(error),
        )
        error = await outcome
        if isinstance(error, NotFound | Conflict):
            self._withdraw()
            raise asyncio.CancelledError
        if error is not None:
            raise error

    def _on_heartbeat(self, error: DagNatsError | None) -> None:
        self._heartbeat_in_flight = False
        if isinstance(error, NotFound | Conflict):
            self._withdraw()

    def _withdraw(self) -> None:
        on_withdrawn, self.on_withdrawn, self.resolved = self.on_withdrawn, None, True
        if on_withdrawn is not None:
            on_withdrawn()


class BridgeTransport:
    def __init__(self, url: str, token: str, worker: wire.WorkerRegistration, runners: list[Runner]) -> None:
        self._session = BridgeSession(url, token)
        self._worker, self._runners = worker, runners
        self._tasks: dict[
            tuple[str, int, int], BridgeTask
        ] = {}  # resolved ones stay until the next heartbeat
        self._earlier: dict[tuple[str, int, int], BridgeTask] = {}  # and here until the one after
        self._isolation = Isolation(self._drain, self._resume)
        self._polling: list[asyncio.Task[None]] = []
        self._background: list[asyncio.Task[None]] = []
        self._taking = True

    async def start(self) -> None:
        self._background.append(asyncio.create_task(self._send_heartbeats(), name="send heartbeats"))
        for runner in self._runners:  # a wrong token or a clash of task types shows here
            await retry_while_unavailable(
                partial(self._poll, runner, 1), "cannot start the worker", Backoff(log)
            )
        self._background.append(asyncio.create_task(self._stay_registered(), name="stay registered"))
        self._polling = [
            asyncio.create_task(self._keep_polling(runner), name=f"poll {runner.handler.task_type}")
            for runner in self._runners
        ]

    async def stop_taking(self) -> None:
        self._taking = False
        self._isolation.close()
        if self._polling:  # tasks in an answer that is cut off would wait out their lease
            await asyncio.wait(self._polling, timeout=_LAST_POLL_SECONDS)
        for job in self._polling:
            job.cancel()

    async def close(self) -> None:
        for job in (*self._polling, *self._background):
            job.cancel()
        await self._session.close(_FLUSH_SECONDS_MAX)

    async def _keep_polling(self, runner: Runner) -> None:
        has_capacity = asyncio.Event()
        runner.on_capacity = [has_capacity.set]
        while self._taking:
            if self._session.backlog > _MAX_BACKLOG:
                await asyncio.sleep(_BACKLOG_CHECK_SECONDS)
            elif runner.capacity() and not self._isolation.active:
                await _retry_or_log(partial(self._poll, runner, _POLL_MS), "cannot poll for tasks")
            else:
                has_capacity.clear()
                await has_capacity.wait()

    async def _poll(self, runner: Runner, timeout_ms: int) -> None:
        handler = runner.handler
        request = Poll([handler.task_type], runner.capacity(), timeout_ms, handler.group, _LEASE_MS)
        try:
            tasks = _decode_tasks(await self._session.post("tasks/poll", wire.encode(request)))
        except msgspec.DecodeError as error:
            raise DagNatsError(f"the answer to a poll is not a DagNats bridge's: {error}") from None
        for task in tasks:
            key = (task.task_id, task.attempt, task.iteration)
            # A task that comes again after a bridge's restart or a stall may be running here, or be done.
            known = self._tasks.get(key) or self._earlier.get(key)
            if known is None or (known.resolved and not known.repeat_result()):
                self._tasks[key] = BridgeTask(self._session, task, self._worker.worker_id)
                self._isolation.admit(runner.accept, self._tasks[key])

    async def _drain(self, isolated: BridgeTask) -> None:
        """Open polls stay open, since the tasks of an answer that is cut off would count as lost."""

        def is_alone() -> bool:
            return self._session.is_idle and all(
                task.resolved or task is isolated for task in self._tasks.values()
            )

        await until(lambda: isolated.resolved or is_alone())

    def _resume(self) -> None:
        for runner in self._runners:
            for notify in runner.on_capacity:
                notify()

    async def _send_heartbeats(self) -> None:
        now = asyncio.get_running_loop().time
        while True:
            last_at = now()
            await asyncio.sleep(_HEARTBEAT_SECONDS)
            if self._tasks and now() - last_at > _LEASE_MS / 1000:
                warn_of_stall([task_id for task_id, _, _ in self._tasks], now() - last_at)
            self._earlier = self._tasks
            self._tasks = {key: task for key, task in self._tasks.items() if not task.resolved}
            for task in self._tasks.values():
                task.heartbeat()

    async def _stay_registered(self) -> None:
        while True:
            await _retry_or_log(self._connect, "cannot register the worker")
            await asyncio.sleep(_RECONNECT_SECONDS)

    async def _connect(self) -> None:
        """Returns when the bridge ends the connection."""
        entry = Connect(**{name: getattr(self._worker, name) for name in Connect.__struct_fields__})
        async with self._session.open("workers/connect", wire.encode(entry)) as response:
            while await response.content.readany():
                pass


async def _retry_or_log(action: Callable[[], Awaitable[None]], what: str) -> None:
    try:
        await retry_while_unavailable(action, what, Backoff(log))
    except DagNatsError as error:
        log.error("%s", error)
        await asyncio.sleep(_AFTER_REFUSAL_SECONDS)
