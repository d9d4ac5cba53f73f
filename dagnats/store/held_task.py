"""A task that this process has taken from its queue, and all that can be done with it."""

import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Final

from msgspec import Raw

from dagnats.errors import DagNatsError, TooLarge
from dagnats.protocol import events, names, subjects, wire
from dagnats.protocol.times import format_time
from dagnats.store import jetstream, signals
from dagnats.store.message import Delivery, Message, header_lines, id_header
from dagnats.store.puller import IN_PROGRESS, NAK

if TYPE_CHECKING:
    from dagnats.store.task_queue import TaskQueue

CHECKPOINTS: Final = "checkpoints"
MAX_PAUSE_MS: Final = 3_600_000
MAX_ERROR_CHARACTERS: Final = 4000
# On a task that was given back: how many of its earlier deliveries ended with no word from the worker.
_LOST_HEADER = "Dagnats-Lost-Deliveries"
_LOST_MARK = _LOST_HEADER.encode()
_TRACE_HEADERS = ("traceparent", "tracestate", "baggage")


def failure(error: str, failure_type: str, retry_after_ms: int = 0) -> wire.Failure:
    """A failure that can always be stored, whatever its text."""
    text = error[:MAX_ERROR_CHARACTERS].encode(errors="backslashreplace").decode()
    return wire.Failure(text or "the task failed", failure_type, retry_after_ms)


class HeldTask:
    """It is kept alive until its result is stored, or it is dropped or given back, whichever is first."""

    __slots__ = (
        "_announced",
        "_delivery",
        "_message",
        "_started_ns",
        "is_repeat",
        "kept_alive_at",
        "key",
        "on_released",
        "on_withdrawn",
        "queue",
        "settled",
        "task",
        "trace_parent",
        "worker_id",
    )

    def __init__(self, queue: "TaskQueue", task: wire.Task, message: Message, delivery: Delivery) -> None:
        self.queue, self.task = queue, task
        self.key = (task.task_id, task.attempt, task.iteration, task.log_seq)
        self.worker_id = queue.keeper.worker_id
        self.trace_parent = ""  # for the events that it writes
        # A worker may have started on it before.
        self.is_repeat = delivery.count > 1 or _LOST_MARK in message.raw_headers
        self.settled = False  # what becomes of it is decided
        self.kept_alive_at = queue.keeper.now()
        self.on_withdrawn: Callable[[], None] | None = None
        self.on_released: Callable[[], None] | None = None  # it is no longer held, for whatever reason
        self._message, self._delivery = message, delivery
        self._started_ns = 0
        self._announced = False

    @property
    def lost_deliveries(self) -> int:
        carried = self.header(_LOST_HEADER)
        return self._delivery.count - 1 + (int(carried) if carried.isdecimal() else 0)

    @property
    def may_have_checkpoint(self) -> bool:
        task = self.task
        return task.resumed or task.attempt > 1 or task.iteration > 0 or self.is_repeat

    @property
    def size(self) -> int:
        return len(self._message.data)

    def header(self, name: str) -> str:
        return self._message.header(name)

    # While it runs

    def begin(self) -> None:
        self._started_ns = time.time_ns()
        if self.task.timeout_ms or self.queue.sticky or self.is_repeat:
            self.announce()
        else:
            self.queue.keeper.announce_soon(self)

    def announce(self) -> None:
        """Write `step.started`, once."""
        if not self._announced and not self.settled:
            self._announced = True
            delivery = self._delivery
            self._write(
                events.STEP_STARTED, b"", f".{self.task.log_seq}.{delivery.stream_seq}.{delivery.count}"
            )

    def keep_alive(self, now: float) -> None:
        self.kept_alive_at = now
        self.queue.store.connection.publish(self._message.reply, IN_PROGRESS)

    def adopt(self, again: "HeldTask") -> None:
        """Stand for a second delivery of this task, so that it does not run twice here."""
        if again._delivery.time_ns != self._delivery.time_ns:  # a copy, not the same message
            self._acknowledge()
        self._message, self._delivery, self.queue = again._message, again._delivery, again.queue
        self.is_repeat = again.is_repeat

    async def save_checkpoint(self, data: bytes) -> None:
        await self.queue.store.bucket(CHECKPOINTS).put(self.task.task_id, data)

    async def load_checkpoint(self) -> bytes | None:
        if not self.may_have_checkpoint:
            return None
        entry = await self.queue.store.bucket(CHECKPOINTS).get(self.task.task_id)
        return entry.value if entry and entry.value else None

    async def send_signal(self, run_id: str, name: str, data: bytes) -> None:
        await signals.send_signal(self.queue.store, run_id, name, data)

    async def wait_signal(self, name: str) -> bytes:
        return await signals.wait_for_signal(self.queue.store, self.task.run_id, name)

    async def stream(self, data: bytes) -> None:
        await self.queue.keeper.stream(f"stream.{self.task.task_id}", data)

    # Its end. Those that take an output raise TooLarge, and then change nothing.

    def complete(self, output: bytes) -> None:
        is_item = names.MAP_INFIX in self.task.step_id and names.split_map_item(self.task.step_id)
        self._report(events.MAP_INSTANCE_COMPLETED if is_item else events.STEP_COMPLETED, output)

    def continue_loop(self, output: bytes) -> None:
        self._report(events.STEP_CONTINUE, output)

    def fail(self, reason: wire.Failure) -> None:
        self.announce()
        self._report(events.STEP_FAILED, wire.encode(reason))

    def pause(self, duration_ms: int) -> None:
        log_seq = self.task.log_seq
        self._report(events.STEP_PAUSED, wire.encode(wire.Pause(duration_ms, log_seq)), f".{log_seq}")

    def drop(self) -> None:
        """Remove it from its queue with no result."""
        if not self.settled:
            self.settled = True
            self._release()

    def give_back(self) -> None:
        """Let another worker have it now."""
        if self.settled:
            return
        if self.queue.sticky:
            # No one else reads this queue. The engine recalls a task that did not start.
            if self._started_ns:
                self.fail(failure(f"the sticky worker {self.worker_id} stopped", wire.RETRIABLE))
            else:
                self.abandon()
            return
        # A copy, since a NAK would count as a delivery, and five of them make a healthy task look poisonous.
        headers = {name: self.header(name) for name in _TRACE_HEADERS}
        if self._started_ns or self.is_repeat:
            headers[_LOST_HEADER] = str(self.lost_deliveries)
        headers["Nats-Msg-Id"] = f"{self.task.task_id}.back.{self._delivery.stream_seq}"
        try:
            self.queue.store.publisher.send(
                self._message.subject, self._message.data, header_lines(headers), lambda _: self._release()
            )
            self.settled = True
        except TooLarge:
            self.abandon()

    def abandon(self) -> None:
        """Have it delivered again, counting this delivery as lost."""
        if not self.settled:
            self.settled = True
            self.queue.store.connection.publish(self._message.reply, NAK)
            self.queue.keeper.forget(self)

    def _report(self, kind: str, payload: bytes, id_suffix: str = "") -> None:
        if not self.settled:
            self._write(kind, payload, id_suffix, self._on_result_stored)
            self.settled = True

    def _write(
        self,
        kind: str,
        payload: bytes,
        id_suffix: str,
        on_stored: Callable[[int | DagNatsError], None] | None = None,
    ) -> None:
        task, now = self.task, time.time_ns()
        event = wire.Event(
            kind,
            task.run_id,
            task.step_id,
            format_time(now),
            Raw(payload) if payload else wire.ABSENT,
            task.attempt,
            task.iteration,
            self.worker_id,
            format_time(self._started_ns or now),
            self.trace_parent,
        )
        headers = id_header(events.worker_message_id(event) + id_suffix)
        self.queue.store.publisher.send(subjects.history(task.run_id), wire.encode(event), headers, on_stored)

    def _on_result_stored(self, outcome: int | DagNatsError) -> None:
        if isinstance(outcome, int):
            self._release()
            return
        # The stream's own limit on messages is below the server's.
        reason = failure(f"the task's output is too large to store: {outcome}", wire.NON_RETRIABLE)
        self._write(events.STEP_FAILED, wire.encode(reason), "", lambda _: self._release())

    def _release(self) -> None:
        self._acknowledge()
        self.queue.keeper.forget(self)

    def _acknowledge(self) -> None:
        queue = self.queue
        queue.keeper.acknowledge(self._message.reply)
        # An ack leaves a sticky task in its stream. That lives in memory, so after a restart of NATS the
        # sequence may be another task's.
        if queue.sticky and self._started_ns > queue.keeper.reconnected_ns:
            jetstream.delete_message(queue.store.connection, subjects.STICKY, self._delivery.stream_seq)
