"""A task that this process has taken from its queue: its result, then its ack, or its NAK or requeue."""

import logging
import time
from collections.abc import AsyncIterator, Callable, Coroutine, Mapping
from typing import Any, Final, Protocol

from msgspec import Raw

from dagnats.definition.labels import keys_with
from dagnats.errors import DagNatsError, TooLarge, Unavailable
from dagnats.jetstream import api
from dagnats.jetstream.message import Delivery, Message, header_lines, id_header
from dagnats.jetstream.publisher import OnStored
from dagnats.jetstream.puller import IN_PROGRESS, NAK
from dagnats.protocol import events, functions, names, subjects, wire
from dagnats.protocol.times import format_time
from dagnats.protocol.values import Reference
from dagnats.runtime.retry import Backoff
from dagnats.store import chunks, signals
from dagnats.store.store import Store
from dagnats.store.stored_values import StoredValues
from dagnats.store.tasks import checkpoints
from dagnats.store.tasks.deleter import TaskDeleter
from dagnats.store.tasks.failures import failure

log = logging.getLogger(__name__)

MAX_PAUSE_MS: Final = 3_600_000
LOSSES_BEFORE_ISOLATION: Final = 2
LONGEST_ISOLATION: Final = 600.0  # a task that never ends must not hold up the others for ever
# On a task that was requeued: how many of its earlier deliveries ended with no word from the worker.
LOST_HEADER = "Dagnats-Lost-Deliveries"
_LOST_MARK = LOST_HEADER.encode()
_TRACE_HEADERS = ("traceparent", "tracestate", "baggage")

TaskKey = tuple[str, int, int, int]  # task id, attempt, iteration, log sequence


class Slot(Protocol):
    """A place that is kept for a chain's next step while the result before it is stored."""

    def take_reserved(self, assignment: "TaskDelivery", /) -> None: ...
    def cancel_reservation(self) -> None: ...


class Tracker(Protocol):
    """What a delivery needs of `InFlightTasks`."""

    worker_id: str
    reconnected_ns: int
    deleter: TaskDeleter
    finished: set[TaskKey]
    reserve: Callable[[str, str], Slot | None] | None

    @property
    def held(self) -> Mapping[TaskKey, "TaskDelivery"]: ...
    def now(self) -> float: ...
    def report_started_soon(self, delivery: "TaskDelivery", /) -> None: ...
    def ack_soon(self, reply: str) -> None: ...
    def upload(self, job: Coroutine[Any, Any, None]) -> None: ...
    async def flush_acks(self) -> None: ...
    def replace(self, delivery: "TaskDelivery", after: "TaskDelivery", /) -> None: ...
    def forget(self, delivery: "TaskDelivery", /) -> None: ...
    async def pace_stream(self, size: int) -> None: ...


class Source(Protocol):
    """What a delivery needs of the `TaskQueue` that it came from."""

    store: Store
    task_type: str
    sticky: bool
    ack_wait: float

    @property
    def in_flight(self) -> Tracker: ...


def _is_newer(identity: tuple[int, int], others: list[tuple[int, int]]) -> bool:
    """By sequence or by time: a power cut sets sequences back, and a clock can be set back too."""
    return all(identity[0] > seq or identity[1] > time_ns for seq, time_ns in others)


class TaskDelivery:
    """It is kept alive until its result is stored, or it is acked without one, requeued or NAKed.

    Unless the engine has withdrawn it, its messages are acked only once its result or a newer copy is stored.
    """

    __slots__ = (
        "_copy_id",
        "_delivery",
        "_duplicates",
        "_labeller",
        "_message",
        "_received_at",
        "_reconnected_ns",
        "_start_reported",
        "_started_ns",
        "awaited_signals",
        "is_repeat",
        "kept_alive_at",
        "key",
        "lost_deliveries",
        "on_released",
        "on_withdrawn",
        "queue",
        "resolved",
        "result_refused",
        "stored_bytes",
        "task",
        "trace_parent",
        "worker_id",
    )

    def __init__(self, queue: Source, task: wire.Task, message: Message, delivery: Delivery) -> None:
        self.queue, self.task = queue, task
        self.key = (task.task_id, task.attempt, task.iteration, task.log_seq)
        in_flight = queue.in_flight
        self.worker_id = in_flight.worker_id
        self.trace_parent = ""  # for the events that it writes
        # A worker may have started on it before.
        self.is_repeat = delivery.count > 1 or message.raw_headers.find(_LOST_MARK) >= 0
        self.lost_deliveries = delivery.count - 1 + message.count_in(LOST_HEADER) if self.is_repeat else 0
        self.resolved = False  # what becomes of it is decided
        self.result_refused = False
        self.awaited_signals = self.stored_bytes = 0
        self.kept_alive_at = self._received_at = in_flight.now()
        self.on_withdrawn: Callable[[], None] | None = None
        self.on_released: Callable[[], None] | None = None  # it is no longer held, for whatever reason
        self._message, self._delivery = message, delivery
        self._reconnected_ns = in_flight.reconnected_ns
        self._started_ns = 0
        self._start_reported = False
        self._labeller: chunks.Labeller | None = None
        self._copy_id = ""  # set while it is being requeued
        # The reply subjects of other messages with the same task, by their sequence and time.
        self._duplicates: dict[tuple[int, int], str] | None = None

    @property
    def runs_alone(self) -> bool:
        return self.lost_deliveries >= LOSSES_BEFORE_ISOLATION

    @property
    def is_requeued(self) -> bool:
        return bool(self._copy_id)

    @property
    def may_have_checkpoint(self) -> bool:
        task = self.task
        return (
            task.resumed or task.attempt > (task.first_attempt or 1) or task.iteration > 0 or self.is_repeat
        )

    @property
    def size(self) -> int:
        return len(self._message.data) + self.stored_bytes

    def header(self, name: str) -> str:
        return self._message.header(name)

    # While it runs

    def begin(self) -> None:
        self._started_ns = time.time_ns()
        if self.task.timeout_ms or self.queue.sticky or self.is_repeat:
            self.report_started()
        else:
            self.queue.in_flight.report_started_soon(self)

    def begin_silently(self) -> None:
        """As `begin`, but a `step.started` would get in the way of a function's or a chain's events."""
        self._started_ns, self._start_reported = time.time_ns(), True

    def for_step(self, task: wire.Task) -> "TaskDelivery":
        """For the checkpoints and live output of a step that this function runs itself."""
        step = TaskDelivery(self.queue, task, self._message, self._delivery)
        step._labeller = self._labeller = self._labeller or chunks.Labeller()
        return step

    def report_started(self) -> None:
        """Write `step.started`, once."""
        if not self._start_reported and not self.resolved:
            self._start_reported = True
            delivery, lost = self._delivery, self.lost_deliveries
            event = self._event(events.STEP_STARTED, b'{"lost_deliveries":%d}' % lost if lost else b"")
            suffix = f".{self.task.log_seq}.{delivery.stream_seq}.{delivery.count}"
            self._send_started(event, id_header(events.worker_message_id(event) + suffix))

    def _send_started(self, event: wire.Event, headers: str) -> None:
        self._send(event, headers, None)

    def keep_alive(self, now: float) -> None:
        self.kept_alive_at = now
        self._send_to_all_replies(IN_PROGRESS)

    def merge_redelivery(self, again: "TaskDelivery") -> bool:
        """Stand for a second delivery of this task, so that it does not run twice here.

        False for a newer message while it is being requeued. That is its copy, or a copy of that which
        another worker requeued in turn, and may be all that is left of the task. So this one is acked.
        """
        own = (self._delivery.stream_seq, self._delivery.time_ns)
        identity = (again._delivery.stream_seq, again._delivery.time_ns)
        if self._copy_id and _is_newer(identity, [own, *(self._duplicates or ())]):
            self._on_copy_stored()
            return False
        self.queue = again.queue
        if identity == own:
            self._message = again._message
        else:  # neither is acked yet: whoever else holds one of them may ack that one
            self._duplicates = (self._duplicates or {}) | {identity: again._message.reply}
        return True

    async def has_logged_output(self) -> bool:
        """Whether a worker with another copy of the task has completed it. Raises Unavailable."""
        ends = (events.STEP_COMPLETED, events.MAP_INSTANCE_COMPLETED)
        logged = [event async for event in self._logged_events()]
        return any(event.type in ends and event.iteration == self.task.iteration for event in logged)

    async def _logged_events(self) -> AsyncIterator[wire.Event]:
        """Those about this attempt since the task was sent."""
        store, task = self.queue.store, self.task
        subject = subjects.stored_history(task.run_id, store.layout.shards)
        async for stored in api.read_fresh(store.connection, subjects.HISTORY, subject, task.log_seq + 1):
            try:
                event = wire.decode(wire.EVENT, stored.message.data)
            except wire.Unreadable:
                continue
            if (event.step_id, event.attempt_number) == (task.step_id, task.attempt):
                yield event

    async def was_paused_by_nak(self) -> bool:
        """Go workers pause with a checkpoint and a NAK, which the server counts as it does a death."""
        if self._delivery.count == 1 or self.queue.sticky:
            return False
        return await checkpoints.was_saved_by_go_worker(self.queue.store, self.task, self._delivery.time_ns)

    def discount_pauses(self, on_refused: Callable[[], None]) -> None:
        """Trade it for a copy whose deliveries count from now. If none can be stored, it is still held."""
        self.lost_deliveries = self._message.count_in(LOST_HEADER)
        self._republish(on_refused)

    async def save_checkpoint(self, data: bytes) -> None:
        await checkpoints.save(self.queue.store, self.task, data)

    async def load_checkpoint(self) -> bytes | None:
        return await checkpoints.load(self.queue.store, self.task) if self.may_have_checkpoint else None

    async def label(self, labels: dict[str, str]) -> None:
        """They count if the task is still the step's present one. Raises InvalidInput for too many."""
        task, store = self.task, self.queue.store
        await store.require_format(2, "a label")
        task.label_keys = keys_with(task.label_keys, labels)
        event = wire.Event(
            events.STEP_LABELLED,
            task.run_id,
            task.step_id,
            format_time(time.time_ns()),
            Raw(wire.encode(labels)),
            task.attempt,
            task.iteration,
            self.worker_id,
        )
        await store.append(event, f"{task.run_id}.{event.type}.{names.new_id()}")

    async def send_signal(self, run_id: str, name: str, data: bytes) -> None:
        await signals.send_signal(self.queue.store, run_id, name, data)

    async def wait_signal(self, name: str) -> bytes:
        self.awaited_signals += 1
        try:
            return await signals.wait_for_signal(self.queue.store, self.task.run_id, name)
        finally:
            self.awaited_signals -= 1

    async def stream(self, data: bytes) -> None:
        self._labeller = self._labeller or chunks.Labeller()
        self._labeller.publish(self.queue.store.connection, self.task, data)
        await self.queue.in_flight.pace_stream(len(data))

    # Its end. Those that take an output raise TooLarge, and then change nothing.

    def complete(self, output: bytes, stored: Reference | None = None) -> None:
        is_item = names.MAP_INFIX in self.task.step_id and names.split_map_item(self.task.step_id)
        self._report_output(
            events.MAP_INSTANCE_COMPLETED if is_item else events.STEP_COMPLETED, output, stored
        )

    def continue_loop(self, output: bytes, stored: Reference | None = None) -> None:
        self._report_output(events.STEP_CONTINUE, output, stored)

    def fail(self, reason: wire.Failure) -> None:
        self.report_started()
        self._report(events.STEP_FAILED, wire.encode(reason))

    def pause(self, duration_ms: int) -> None:
        log_seq = self.task.log_seq
        self._report(events.STEP_PAUSED, wire.encode(wire.Pause(duration_ms, log_seq)), f".{log_seq}")

    def release_turn(self, lost_deliveries: int = 0) -> None:
        """Have the engine send this function a new task, and count nothing more that is done for this one."""
        self._report(events.FUNCTION_RELEASED, wire.encode(functions.Release(lost_deliveries)))

    def ack_without_result(self) -> None:
        """Remove it from its queue with no result."""
        if not self.resolved:
            self.resolved = True
            self._ack()

    def requeue(self) -> None:
        """Let another worker have it now."""
        if self.resolved:
            return
        if not self.queue.sticky:
            if self._started_ns:
                self.report_started()  # or a saga could take the copy for a task that never ran
            # A copy, since a NAK counts as a delivery, and five of them make a healthy task look poisonous.
            self._republish(self.nak)
        elif self._started_ns:
            # No one else reads this queue. After a pause, which uses no retry, the engine sends the task
            # again, and moves it to another worker if the workflow allows that.
            self.pause(0)
        else:  # the engine recalls a task that did not start
            self.nak()

    def nak(self) -> None:
        """Have it delivered again, counting this delivery as lost."""
        if not self.resolved:
            self.resolved = True
            self._send_to_all_replies(NAK)
            self.queue.in_flight.forget(self)

    def _republish(self, on_refused: Callable[[], None]) -> None:
        def on_stored(outcome: int | DagNatsError) -> None:
            if isinstance(outcome, int):
                self._on_copy_stored()
            elif self._copy_id:
                self._copy_id, self.resolved = "", False
                on_refused()

        headers = {name: self.header(name) for name in _TRACE_HEADERS}
        if self._started_ns or self.is_repeat:
            headers[LOST_HEADER] = str(self.lost_deliveries)
        # Never an id that was used before: the stream would confirm the copy and not store it.
        headers["Nats-Msg-Id"] = self._copy_id = f"{self.task.task_id}.back.{names.new_id()}"
        self.resolved = True
        try:
            self.queue.store.publisher.send(
                self._message.subject, self._message.data, header_lines(headers), on_stored
            )
        except TooLarge as error:
            on_stored(error)

    def _on_copy_stored(self) -> None:
        if self._copy_id:
            self._copy_id = ""
            self._ack()

    def _report_output(self, kind: str, output: bytes, stored: Reference | None) -> None:
        if self.resolved:
            return
        try:
            self._write(kind, output, "", self._on_result_stored, stored)
        except TooLarge:
            StoredValues(self.queue.store).require_allowed("the output", len(output))
            self.report_started()  # storing it takes a while
            self.queue.in_flight.upload(self._store_output(kind, output))
        self.resolved = True

    async def _store_output(self, kind: str, output: bytes) -> None:
        backoff = Backoff(log)
        while True:
            try:
                stored = await StoredValues(self.queue.store).put(self.task.run_id, output)
                return self._write(kind, b"", "", self._on_result_stored, stored)
            except DagNatsError as error:
                if not isinstance(error, Unavailable) or api.is_permanent(error):
                    return self._on_result_stored(error)
                await backoff.wait(f"cannot store the output of task {self.task.task_id}", error)

    def _report(self, kind: str, payload: bytes, id_suffix: str = "") -> None:
        if not self.resolved:
            self._write(kind, payload, id_suffix, self._on_result_stored)
            self.resolved = True

    def _write(
        self,
        kind: str,
        payload: bytes,
        id_suffix: str,
        on_stored: Callable[[int | DagNatsError], None] | None = None,
        stored: Reference | None = None,
    ) -> None:
        event = self._event(kind, payload)
        headers = id_header(events.worker_message_id(event) + id_suffix)
        if stored is not None:
            event.payload_ref, event.type = stored, kind + events.LARGE_SUFFIX
        self._send(event, headers, on_stored)

    def _event(self, kind: str, payload: bytes) -> wire.Event:
        task, now = self.task, time.time_ns()
        return wire.Event(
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

    def _send(self, event: wire.Event, headers: str, on_stored: OnStored | None) -> None:
        self.queue.store.publisher.send(
            subjects.history(event.run_id), wire.encode(event), headers, on_stored
        )

    def _on_result_stored(self, outcome: int | DagNatsError) -> None:
        if isinstance(outcome, int):
            self.queue.in_flight.finished.add(self.key)
            self._ack()
            return
        # The stream's own limit on messages is below the server's.
        reason = failure(f"the task's output is too large to store: {outcome}", wire.NON_RETRIABLE)
        self._write(events.STEP_FAILED, wire.encode(reason), "", self._on_failure_stored)

    def _on_failure_stored(self, outcome: int | DagNatsError) -> None:
        if isinstance(outcome, int):
            self._on_result_stored(outcome)
            return
        log.error("task %s stays in its queue, since NATS stores no result: %s", self.task.task_id, outcome)
        self.result_refused = True
        self.queue.in_flight.forget(self)

    def _send_to_all_replies(self, verdict: bytes) -> None:
        for reply in (self._message.reply, *(self._duplicates or {}).values()):
            self.queue.store.connection.publish(reply, verdict)

    def _ack(self) -> None:
        queue, reply = self.queue, self._message.reply
        deleter = queue.in_flight.deleter
        may_delete = deleter.is_on and not queue.sticky
        if not (may_delete and deleter.take(reply, self._delivery.stream_seq, self._received_at)):
            queue.in_flight.ack_soon(reply)
        if self._duplicates:
            for reply in self._duplicates.values():
                queue.in_flight.ack_soon(reply)
        # An ack leaves a sticky task in its stream. After a restart of NATS its sequence may be another
        # task's, so then the engine removes it.
        if queue.sticky and self._reconnected_ns == queue.in_flight.reconnected_ns:
            api.delete_message(queue.store.connection, subjects.STICKY, self._delivery.stream_seq)
        queue.in_flight.forget(self)
