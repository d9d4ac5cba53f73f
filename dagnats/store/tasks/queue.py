"""Takes tasks from one consumer, and passes on those that are fit to run.

One that cannot be read fails the step that it names, and becomes a dead letter.
"""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable
from typing import Any, Final

import msgspec
from msgspec import Raw

from dagnats.errors import Conflict, DagNatsError, TooLarge, Unavailable
from dagnats.jetstream import api, consumers
from dagnats.jetstream.durable_consumer import DurableConsumer
from dagnats.jetstream.message import Message, delivery_of
from dagnats.jetstream.puller import ACK
from dagnats.protocol import events, names, subjects, wire
from dagnats.protocol.times import SECOND, format_time
from dagnats.protocol.wire import MAX_LOST_DELIVERIES
from dagnats.runtime.retry import RETRY_SECONDS
from dagnats.store.dead_letters import letter_headers
from dagnats.store.store import Store
from dagnats.store.tasks.chains import ChainDelivery
from dagnats.store.tasks.delivery import TaskDelivery
from dagnats.store.tasks.failures import failure
from dagnats.store.tasks.in_flight import InFlightTasks

log = logging.getLogger(__name__)

ACK_WAIT: Final = 30 * SECOND
STICKY_INACTIVE_THRESHOLD: Final = 30 * SECOND
_UNSTORED_RESULTS_MAX = 8192
_PULL_BATCH_MAX = 1024
_FILTERS_OVERLAP = 10100


class TaskQueue(DurableConsumer):
    """`capacity` says how many more tasks the owner could take. With `sticky`, the worker's own queue."""

    def __init__(
        self,
        in_flight: InFlightTasks,
        task_type: str,
        on_task: Callable[[TaskDelivery], None],
        capacity: Callable[[], int],
        *,
        group: str = "",
        sticky: bool = False,
        large: bool = False,
    ) -> None:
        self.in_flight, self.store = in_flight, in_flight.store
        self.task_type, self.sticky = task_type, sticky
        self._is_stream_optional = sticky
        self.ack_wait = ACK_WAIT / SECOND
        self._on_task, self._owner_capacity = on_task, capacity
        self.name = subjects.task_queue(task_type, group)
        self._name = subjects.large_queue(self.name) if large else self.name
        config: dict[str, Any] = {"ack_wait": ACK_WAIT}
        if sticky:
            digest = names.derived_id(subjects.LARGE * large + task_type)
            stream, consumer = subjects.STICKY, f"{in_flight.worker_id}-{digest[:12]}"
            self._filter = subjects.sticky_task(task_type, in_flight.worker_id, ">", large=large)
            config["inactive_threshold"] = STICKY_INACTIVE_THRESHOLD
        else:
            stream, consumer = subjects.TASKS, subjects.task_consumer(self._name)
            self._filter = subjects.task(self._name, ">")
        super().__init__(self.store.connection, stream, consumer, config | {"filter_subject": self._filter})
        self.backlog = 0  # tasks that no worker had taken at the last delivery
        self._being_looked_up = 0
        self._max_deliver = -1
        self._has_received = False

    @property
    def subject_prefix(self) -> str:
        return self._filter.removesuffix(">")

    def _is_busy(self) -> bool:
        has_received, self._has_received = self._has_received, False
        return has_received or any(delivery.queue is self for delivery in self.in_flight.held.values())

    def _capacity(self) -> int:
        if self.store.publisher.backlog > _UNSTORED_RESULTS_MAX:
            return 0
        return min(self._owner_capacity() - self._being_looked_up, _PULL_BATCH_MAX)

    def _receive(self, message: Message) -> None:
        self._has_received = True
        if self._is_idle:  # what is known of the ack wait is old
            self._needs_check.set()
        metadata = delivery_of(message)
        self.backlog = metadata.pending
        try:
            task = _read_task(message.data)
        except ValueError as error:
            self.in_flight.spawn(self._reject(message, f"unreadable task: {error}"))
            return
        kind, in_flight = ChainDelivery if task.chain else TaskDelivery, self.in_flight
        delivery = kind(self, task, message, metadata)
        if (first := in_flight.held.get(delivery.key)) is not None and first.merge_redelivery(delivery):
            return
        in_flight.held[delivery.key] = delivery
        may_be_done = delivery.is_repeat or self.sticky  # the engine sends a lost sticky task anew
        if in_flight.withdrawals.covers(task) or (may_be_done and in_flight.has_just_finished(delivery.key)):
            delivery.ack_without_result()
        elif delivery.is_repeat:
            self._being_looked_up += 1
            in_flight.spawn(self._admit_redelivery(delivery, is_last=metadata.count == self._max_deliver))
        else:
            self._on_task(delivery)

    async def _admit_redelivery(self, delivery: TaskDelivery, *, is_last: bool) -> None:
        await self.in_flight.withdrawals.look_up(delivery.task.run_id)
        paused = await self._was_paused(delivery)
        head = delivery if isinstance(delivery, ChainDelivery) and await self._has_gone_on(delivery) else None
        self._being_looked_up -= 1
        if self.in_flight.withdrawals.covers(delivery.task):
            delivery.ack_without_result()
        elif head is not None:
            head.leave()
        elif paused and not delivery.resolved:
            delivery.discount_pauses(lambda: self._on_task(delivery))
        elif (lost := delivery.lost_deliveries) >= MAX_LOST_DELIVERIES:
            delivery.fail(failure(wire.keeps_dying(lost), wire.NON_RETRIABLE))
        elif is_last and not self.sticky:  # the server would not deliver it again, but will deliver a copy
            delivery.requeue()
        elif not delivery.resolved:
            self._on_task(delivery)
        if self._puller is not None:
            self._puller.refill()

    async def _has_gone_on(self, delivery: ChainDelivery) -> bool:
        while not delivery.resolved:
            try:
                return await delivery.has_gone_on()
            except Unavailable as error:
                if api.is_permanent(error):
                    break  # it runs again, as it would on a worker that knows no chains
                await asyncio.sleep(RETRY_SECONDS)
        return False

    async def _was_paused(self, delivery: TaskDelivery) -> bool:
        while not delivery.resolved:
            try:
                return await delivery.was_paused_by_nak()
            except Unavailable:
                if (
                    delivery.lost_deliveries < MAX_LOST_DELIVERIES
                ):  # only a failure is worth waiting to be sure
                    break
                await asyncio.sleep(RETRY_SECONDS)
        return False

    async def _reject(self, message: Message, error: str) -> None:
        log.error("%s: %s", message.subject, error)
        try:
            await _fail_step_of_unreadable(self.store, message.data, error)
            await _dead_letter_unreadable(self.store, self._stream, self.task_type, message, error)
        except DagNatsError as cause:
            log.error("%s: the unreadable task stays in its queue for now: %s", message.subject, cause)
            return
        self.store.connection.publish(message.reply, ACK)
        if self.sticky:
            api.delete_message(self.store.connection, self._stream, delivery_of(message).stream_seq)

    async def _find_or_create(self, config: consumers.Settings) -> consumers.Settings:
        try:
            return await super()._find_or_create(config)
        except api.ApiError as error:
            if error.code != _FILTERS_OVERLAP:
                raise
            raise Conflict(
                f"cannot take tasks of {self._name}: another consumer overlaps {self._filter}"
                " (a type is served with groups or without, and types such as a and a.b exclude each other)"
            ) from None

    def _adopt(self, config: consumers.Settings) -> None:
        if (taken := config.get("filter_subject")) != self._filter:
            raise Conflict(
                f"cannot take tasks of {self._name}: the consumer {self._consumer} serves {taken}; "
                "rename one of the two task types"
            )
        self._max_deliver = config.get("max_deliver", -1)
        fault = consumers.unfit(self._stream, self._consumer, config)
        if self._max_deliver == 1:
            why = "has max_deliver 1, so a task would be lost with its worker"
            fault = consumers.needs_replacing(self._stream, self._consumer, why)
        if fault:
            raise Conflict(f"cannot take tasks of {self._name}: {fault}")
        self.ack_wait = min(config.get("backoff") or [config.get("ack_wait", ACK_WAIT)]) / SECOND
        self.in_flight.keep_pace_with(self.ack_wait)


class _Address(msgspec.Struct):
    run_id: str
    step_id: str
    attempt: Any = 0
    iteration: Any = 0


_ADDRESS = msgspec.json.Decoder(_Address)


def _read_task(data: bytes) -> wire.Task:
    """Raises ValueError."""
    task = wire.decode(wire.TASK, data)
    if not data.isascii():  # the decoder does not look inside payloads
        data.decode()
    # Both ids become part of subjects and keys.
    if not names.is_token(task.run_id) or not names.is_step_id(task.step_id):
        raise ValueError("its run_id or step_id is not valid")
    task.task_id = f"{task.run_id}.{task.step_id}"
    task.attempt = task.attempt or 1
    return task


async def _fail_step_of_unreadable(store: Store, data: bytes, error: str) -> None:
    if address := _address_of(data):
        event = wire.Event(
            events.STEP_FAILED,
            address.run_id,
            address.step_id,
            format_time(time.time_ns()),
            Raw(wire.encode(failure(error, wire.NON_RETRIABLE))),
            address.attempt if type(address.attempt) is int else 0,
            address.iteration if type(address.iteration) is int else None,
        )
        await store.append(event, events.worker_message_id(event))


async def _dead_letter_unreadable(
    store: Store, stream: str, task_type: str, message: Message, error: str
) -> None:
    delivery, run_id = delivery_of(message), message.subject.rpartition(".")[2]
    if not names.is_token(run_id):
        run_id = "unknown"
    facts = {
        "Run-Id": run_id,
        "Task": task_type,
        "Delivery-Count": str(delivery.count),
        "Task-Subject": message.subject,
        "Consumer": stream,
    }
    headers = letter_headers(f"dlq:task:{delivery.stream_seq}:{delivery.time_ns}", error, facts)
    body = message.data
    while True:
        try:
            await store.publisher.store(subjects.dead_letter(run_id, "_task"), body, headers)
            return
        except TooLarge:  # with the headers; its start says enough
            if not body:
                raise
            body = body[: len(body) // 2]


def _address_of(data: bytes) -> _Address | None:
    # The engine writes these fields ahead of the input, so they can be read whatever that holds.
    for text in (data, data.partition(b',"input":')[0] + b"}"):
        with contextlib.suppress(ValueError):
            address = wire.decode(_ADDRESS, text)
            if names.is_token(address.run_id) and names.is_step_id(address.step_id):
                return address
    return None
