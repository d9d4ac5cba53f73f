"""The tasks that this bridge holds for HTTP workers, and the actions that resolve them."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, Sequence
from typing import Final

from msgspec import Raw, Struct

from dagnats.core.transition import MAX_ERROR_LENGTH
from dagnats.definition import labels
from dagnats.errors import Conflict, DagNatsError, InvalidInput, NotFound
from dagnats.jetstream.connection import REQUEST_TIMEOUT
from dagnats.protocol import wire
from dagnats.protocol.bridge import MAX_WAIT_MS, ForwardedResolve, Outcome, Resolve
from dagnats.protocol.values import Reference
from dagnats.runtime.ticks import until_tick
from dagnats.server.bridge import failures
from dagnats.server.bridge.limits import Overloaded
from dagnats.store.tasks.delivery import TaskDelivery
from dagnats.store.tasks.failures import failure
from dagnats.store.tasks.in_flight import InFlightTasks

DONE: Final = Outcome(200)
NOT_HELD: Final = Outcome(404, "task not found")
_NOT_STORED = Outcome(503, "NATS has not stored the result yet: send it again")

_MAX_TASKS = 50_000
_MAX_BYTES = 256 << 20
_EXPIRY_CHECK_SECONDS = 1.0
_DRAIN_SECONDS = 5.0  # half of what the supervisor gives a process to stop
_DRAIN_CHECK_SECONDS = 0.02
_FAILURE_TYPES = {
    "permanent": wire.NON_RETRIABLE,
    wire.NON_RETRIABLE: wire.NON_RETRIABLE,
    wire.RETRY_AFTER: wire.RETRY_AFTER,
}


class _Lease(Struct):
    delivery: TaskDelivery
    lease_seconds: float
    expires_at: float
    on_stored: Callable[[], None] | None = None  # set while a request waits for its result to be stored


class _Batch:
    """The outcomes of one request, some of which wait for NATS."""

    def __init__(self) -> None:
        self.outcomes: list[Outcome] = []
        self._leases: list[_Lease] = []
        self._missing = 0
        self._all_stored = asyncio.Event()

    def add_when_stored(self, lease: _Lease) -> None:
        index = len(self.outcomes)

        def on_stored() -> None:
            self.outcomes[index] = DONE
            self._missing -= 1
            if not self._missing:
                self._all_stored.set()

        self.outcomes.append(_NOT_STORED)
        self._leases.append(lease)
        self._missing += 1
        self._all_stored.clear()
        lease.on_stored = on_stored

    async def wait(self) -> None:
        if self._missing:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(REQUEST_TIMEOUT):
                    await self._all_stored.wait()

    def close(self) -> None:
        for lease in self._leases:
            lease.on_stored = None


class TaskLeases:
    def __init__(self, in_flight: InFlightTasks) -> None:
        self._connection = in_flight.store.connection
        self._now = in_flight.now
        self._leases: dict[str, _Lease] = {}  # by task id
        self._bytes = 0
        in_flight.spawn(self._end_expired())

    def require_capacity(self) -> None:
        if len(self._leases) >= _MAX_TASKS or self._bytes >= _MAX_BYTES:
            raise Overloaded("this bridge holds as many tasks as it can: resolve some first")

    async def drain(self) -> None:
        """Give workers time to finish: a task that is requeued while it runs would run twice."""
        deadline = self._now() + _DRAIN_SECONDS
        while self._leases and self._connection.connected and self._now() < deadline:
            await asyncio.sleep(_DRAIN_CHECK_SECONDS)

    def grant(self, delivery: TaskDelivery, lease_seconds: float) -> bool:
        """False for a task that is no longer wanted."""
        task_id, size = delivery.task.task_id, delivery.size
        if (other := self._leases.get(task_id)) and not delivery.resolved:
            min(other.delivery, delivery, key=_age).ack_without_result()
        if delivery.resolved:
            return False
        lease = self._leases[task_id] = _Lease(delivery, lease_seconds, self._now() + lease_seconds)
        self._bytes += size

        def on_released() -> None:
            self._bytes -= size
            if self._leases.get(task_id) is lease:
                del self._leases[task_id]
            if lease.on_stored is not None and not delivery.result_refused:
                lease.on_stored()

        delivery.on_released = on_released
        delivery.begin()
        return True

    async def resolve(self, requests: Sequence[Resolve]) -> list[Outcome]:
        """A result's outcome is DONE only once it is stored."""
        batch = _Batch()
        try:
            for request in requests:
                try:
                    await self._apply(request, batch)
                except DagNatsError as error:
                    batch.outcomes.append(Outcome(failures.status_for(error), failures.describe(error)))
            await batch.wait()
        finally:
            batch.close()
        return batch.outcomes

    async def _apply(self, request: Resolve, batch: _Batch) -> None:
        lease = self._find(request)
        delivery, action = lease.delivery, request.action
        if action not in _ENDINGS and action not in _OTHER_ACTIONS:
            raise InvalidInput(f"invalid action: {action[:80]}" if action else "action is required")
        if delivery.resolved and (lease.on_stored is not None or action not in _ENDINGS):
            raise NotFound(NOT_HELD.error)  # else this repeats a result that NATS was slow to store
        if delivery.is_requeued and action != "give_back":
            raise NotFound(NOT_HELD.error)
        lease.expires_at = self._now() + lease.lease_seconds
        if action != "heartbeat":
            self._connection.require_connected()
        if action in _OTHER_ACTIONS:
            await _OTHER_ACTIONS[action](delivery, request)
            batch.outcomes.append(DONE)
            return
        if action == "pause" and not delivery.resolved:
            await _prepare_pause(delivery, request)
            if delivery.resolved:
                raise NotFound(NOT_HELD.error)
        delivery.trace_parent = request.traceparent
        _ENDINGS[action](delivery, request)
        if self._leases.get(request.task_id) is lease:
            batch.add_when_stored(lease)
        else:
            batch.outcomes.append(DONE)

    def _find(self, request: Resolve) -> _Lease:
        lease = self._leases.get(request.task_id)
        if lease is None:
            raise NotFound(NOT_HELD.error)
        task = lease.delivery.task
        current = (task.iteration, task.attempt)
        named = (
            task.iteration if request.iteration is None else request.iteration,
            request.attempt or task.attempt,
        )
        if named < current:
            raise Conflict(f"the task has moved on to attempt {task.attempt} of iteration {task.iteration}")
        if named > current:  # another bridge may hold that one
            raise NotFound(NOT_HELD.error)
        return lease

    async def _end_expired(self) -> None:
        while True:
            await asyncio.sleep(until_tick(_EXPIRY_CHECK_SECONDS))
            now = self._now()
            for lease in [lease for lease in self._leases.values() if lease.expires_at < now]:
                lease.delivery.nak()


def require_wait(milliseconds: int, field: str) -> None:
    if not 0 < milliseconds <= MAX_WAIT_MS:
        raise InvalidInput(f"{field} must be in (0, {MAX_WAIT_MS}]")


def require_field(value: object, field: str) -> None:
    if not value:
        raise InvalidInput(f"{field} is required")


def _age(delivery: TaskDelivery) -> tuple[int, int, int]:
    return delivery.task.log_seq, delivery.task.iteration, delivery.task.attempt


def _json(value: Raw) -> bytes:
    return bytes(value) or wire.NULL


def _stored(request: Resolve) -> Reference | None:
    return request.output_ref if isinstance(request, ForwardedResolve) else None


def _fail(delivery: TaskDelivery, request: Resolve) -> None:
    kind = _FAILURE_TYPES.get(request.failure_type, wire.RETRIABLE)
    reason = failure(request.error, kind, request.retry_after_ms)
    reason.traceback = request.traceback[-MAX_ERROR_LENGTH:]
    delivery.fail(reason)


async def _prepare_pause(delivery: TaskDelivery, request: Resolve) -> None:
    require_wait(request.duration_ms, "duration_ms")
    if request.checkpoint:
        await delivery.save_checkpoint(bytes(request.checkpoint))


async def _send_signal(delivery: TaskDelivery, request: Resolve) -> None:
    require_field(request.run_id, "run_id")
    require_field(request.name, "name")
    await delivery.send_signal(request.run_id, request.name, _json(request.data))


async def _label(delivery: TaskDelivery, request: Resolve) -> None:
    require_field(request.labels, "labels")
    try:
        await delivery.label(labels.checked(request.labels))
    except Conflict as error:  # which the caller would take for the loss of its task
        raise InvalidInput(str(error)) from None


async def _heartbeat(delivery: TaskDelivery, request: Resolve) -> None:
    """Any call renews the lease, and the task is kept alive for as long as that lasts."""


async def _refuse_wait(delivery: TaskDelivery, request: Resolve) -> None:
    raise InvalidInput("wait_signal cannot be part of a batch")


_ENDINGS: dict[str, Callable[[TaskDelivery, Resolve], None]] = {
    "complete": lambda delivery, request: delivery.complete(bytes(request.output), _stored(request)),
    "continue": lambda delivery, request: delivery.continue_loop(bytes(request.output), _stored(request)),
    "fail": _fail,
    "pause": lambda delivery, request: delivery.pause(request.duration_ms),
    "give_back": lambda delivery, _: delivery.requeue(),
}
_OTHER_ACTIONS: dict[str, Callable[[TaskDelivery, Resolve], Awaitable[None]]] = {
    "checkpoint": lambda delivery, request: delivery.save_checkpoint(_json(request.data)),
    "stream": lambda delivery, request: delivery.stream(_json(request.data)),
    "send_signal": _send_signal,
    "label": _label,
    "heartbeat": _heartbeat,
    "wait_signal": _refuse_wait,
}
