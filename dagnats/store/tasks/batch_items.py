"""A batch that this process has taken. Each item is a delivery of its own; they share the ack."""

import asyncio
import time
from collections.abc import Callable
from functools import partial

from msgspec import Raw

from dagnats.errors import DagNatsError, TooLarge
from dagnats.jetstream.message import Delivery, Message, id_header
from dagnats.jetstream.puller import NAK
from dagnats.protocol import batches, events, names, subjects, wire
from dagnats.protocol.times import MILLISECOND, format_time
from dagnats.protocol.values import Reference
from dagnats.store.tasks.delivery import Source, TaskDelivery

_LATE_NS = 400 * MILLISECOND  # since its batch was stored


class HeldBatch:
    """It is acked once every item has a stored result, is stored as an ordinary task, or is withdrawn."""

    def __init__(
        self, queue: Source, name: str, batch: batches.Batch, message: Message, delivery: Delivery
    ) -> None:
        self._queue, self._shared, self.reply = queue, batch.task, message.reply
        self.task_subject = subjects.task(name, batch.task.run_id)
        self.identity = delivery.stream_seq, delivery.time_ns
        self.open_items = len(batch.items)
        self._reconnected_ns = queue.in_flight.reconnected_ns
        self._completed: list[tuple[ItemDelivery, bytes]] = []
        self._completed_bytes = 0

    def add_result(self, item: "ItemDelivery", output: bytes) -> None:
        """Those of one turn of the event loop share an event, so none waits for another."""
        if self._completed_bytes + len(output) > batches.BYTES_MAX:
            self._write_results()
        if not self._completed:
            asyncio.get_running_loop().call_soon(self._write_results)
        self._completed.append((item, output))
        self._completed_bytes += len(output)

    def close_item(self) -> None:
        self.open_items -= 1
        if self.open_items:
            return
        if self._reconnected_ns == self._queue.in_flight.reconnected_ns:
            self._queue.in_flight.ack_soon(self.reply)
        else:  # a power cut may have taken results that were confirmed: the engine compares it with the log
            self._queue.store.connection.publish(self.reply, NAK)

    def _write_results(self) -> None:
        completed, self._completed, self._completed_bytes = self._completed, [], 0
        if len(completed) < 2:
            for item, output in completed:
                item.complete_alone(output)
            return
        shared, now = self._shared, time.time_ns()
        event = wire.Event(
            events.MAP_BATCH_COMPLETED,
            shared.run_id,
            shared.step_id,
            format_time(now),
            Raw(wire.encode([(item.index, Raw(output)) for item, output in completed])),
            shared.attempt,
            shared.iteration,
            self._queue.in_flight.worker_id,
            format_time(min(item._started_ns or now for item, _ in completed)),
        )
        headers = id_header(f"{events.worker_message_id(event)}.{names.new_id()}")
        on_stored = partial(_on_results_stored, completed)
        try:
            self._queue.store.publisher.send(
                subjects.history(shared.run_id), wire.encode(event), headers, on_stored
            )
        except TooLarge as error:
            on_stored(error)


def _on_results_stored(completed: "list[tuple[ItemDelivery, bytes]]", outcome: int | DagNatsError) -> None:
    for item, output in completed:
        if isinstance(outcome, int):
            item._on_result_stored(outcome)
        else:
            item.complete_alone(output)


class ItemDelivery(TaskDelivery):
    __slots__ = ("batch", "index")

    batch: HeldBatch
    index: int

    def complete(self, output: bytes, stored: Reference | None = None) -> None:
        if stored or not 0 < len(output) <= batches.BYTES_MAX // 2 or self.trace_parent:
            super().complete(output, stored)
        elif not self.resolved:
            self.resolved = True
            self.batch.add_result(self, output)

    def complete_alone(self, output: bytes) -> None:
        self.resolved = False
        try:
            super().complete(output)
        except TooLarge as error:
            self.resolved = True
            self._on_result_stored(error)

    def requeue(self) -> None:
        """A pause looks only briefly for items that come back. So a late one goes back to the engine."""
        if self._started_ns or time.time_ns() - self._delivery.time_ns < _LATE_NS:
            super().requeue()
        else:
            self._report(events.STEP_RECALLED, b"%d" % self.task.log_seq, f".{self.task.log_seq}")

    def nak(self) -> None:
        """The batch is never acked then, and comes again once the other items are done."""
        if not self.resolved:
            self.resolved = True
            self.queue.in_flight.forget(self)

    def _republish(self, on_refused: Callable[[], None]) -> None:
        whole = self._message
        self._message = Message(
            self.batch.task_subject, whole.reply, wire.encode(self.task), whole.raw_headers
        )
        super()._republish(on_refused)

    def _ack(self) -> None:
        in_flight = self.queue.in_flight
        if self._duplicates:
            for reply in self._duplicates.values():
                in_flight.ack_soon(reply)
        self.batch.close_item()
        in_flight.forget(self)
