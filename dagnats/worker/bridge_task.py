"""A task that a bridge holds for this worker."""

import asyncio
import contextlib
from collections.abc import Callable
from typing import Any

from msgspec import Raw

from dagnats.errors import Conflict, DagNatsError, InvalidInput, NotFound, TooLarge, Unavailable
from dagnats.protocol import wire
from dagnats.protocol.bridge import PolledTask, Resolve
from dagnats.store.tasks.delivery import failure
from dagnats.worker.bridge_session import BridgeSession, WaitTimedOut

_SIGNAL_WAIT_MS = 30_000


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
            "fail", error=reason.error, failure_type=reason.failure_type, retry_after_ms=reason.retry_after_ms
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
