"""Takes batches of a map's items, once the engine offers some.

Items that find no slot soon go back as ordinary tasks. A batch that someone may have begun is left to the
engine, which unpacks what no worker takes: see `server.orchestrator.batch_unpacker`.
"""

import asyncio
import logging
from collections import deque
from collections.abc import Callable
from typing import Protocol

from dagnats.errors import Conflict, DagNatsError
from dagnats.jetstream import consumers
from dagnats.jetstream.client_protocol import Subscription
from dagnats.jetstream.durable_consumer import DurableConsumer
from dagnats.jetstream.message import Message, delivery_of
from dagnats.jetstream.puller import NAK
from dagnats.protocol import batches, subjects, wire
from dagnats.protocol.times import SECOND
from dagnats.store.tasks import batch_consumer
from dagnats.store.tasks.batch_items import HeldBatch, ItemDelivery
from dagnats.store.tasks.delivery import TaskDelivery
from dagnats.store.tasks.in_flight import InFlightTasks
from dagnats.store.tasks.queue import TaskQueue

log = logging.getLogger(__name__)

# A batch is slow if it outlasts these ticks. They are several, so that one stall of the process is no proof.
_TICK_SECONDS = 0.015
_TICKS = 3
_DECLINE_SECONDS = 3.0  # long enough for the engine to unpack the batches that are queued


class Slots(Protocol):
    """The worker's side: a `Runner`."""

    on_capacity: list[Callable[[], None]]

    def requeue_waiting(self) -> None: ...


class BatchQueue(DurableConsumer):
    """`ordinary` is the queue of the same tasks, with the same `on_task` and `capacity`."""

    def __init__(
        self,
        ordinary: TaskQueue,
        on_task: Callable[[TaskDelivery], None],
        capacity: Callable[[], int],
        slots: Slots,
    ) -> None:
        self.in_flight: InFlightTasks = ordinary.in_flight
        self.store, self.task_type, self.sticky = ordinary.store, ordinary.task_type, False
        name = ordinary.name
        self.ack_wait = batch_consumer.ACK_WAIT / SECOND
        super().__init__(
            self.store.connection, subjects.TASKS, batches.consumer(name), batch_consumer.config(name)
        )
        self._ordinary, self._name, self._slots = ordinary, name, slots
        self._on_task, self._owner_capacity = on_task, capacity
        self._created_ns = 0
        self._offers: Subscription | None = None  # None while it declines batches
        self._unanswered: list[str] = []
        self._arrived: deque[Message] = deque()
        self._recent: list[tuple[int, list[ItemDelivery]]] = []  # with the tick at which each batch came
        self._tick = 0
        self._is_ticking = self._is_closed = False

    async def close(self) -> None:
        self._is_closed = True
        self._stop_listening()
        await super().close()

    async def rest(self) -> None:
        await super().rest()
        while self._arrived:
            self._begin(self._arrived.popleft())

    def listen(self) -> None:
        if not self._is_closed:
            self._offers = self._connection.subscribe(batches.offer(self._name), self._on_offer)

    def _stop_listening(self) -> bool:
        offers, self._offers = self._offers, None
        if offers is not None:
            offers.cancel()
        return offers is not None

    def _on_offer(self, offer: Message) -> None:
        if not offer.reply.startswith(batches.ANSWERS):
            return
        if self._checking is None:
            if not self._unanswered:
                self.in_flight.spawn(self._open_and_answer())
            self._unanswered.append(offer.reply)
        elif self._is_usable:
            self._connection.publish(offer.reply, b"")

    async def _open_and_answer(self) -> None:
        try:
            await self.open()
        except DagNatsError as error:
            log.warning("the items of maps will come one by one to %s: %s", self._name, error)
            self._unanswered.clear()
            self._decline(seconds=600)
            return
        if self._is_closed:
            await self.close()
            return
        self._slots.on_capacity.append(self.pull)
        self.pull()
        while self._unanswered:
            self._connection.publish(self._unanswered.pop(), b"")

    def _decline(self, seconds: float = _DECLINE_SECONDS) -> None:
        async def rest_a_while() -> None:
            await self.rest()
            await asyncio.sleep(seconds)
            self.listen()
            self.pull()

        if self._stop_listening():
            self.in_flight.spawn(rest_a_while())

    def _capacity(self) -> int:
        if self._offers is None or self.store.publisher.congested:
            return 0
        return -(-self._owner_capacity() // batches.ITEMS_MAX) - len(self._arrived)

    def _receive(self, message: Message) -> None:
        if not self._arrived:
            asyncio.get_running_loop().call_soon(self._begin_next)
        self._arrived.append(message)

    def _begin_next(self) -> None:
        """One in each turn of the event loop, so that the engine has results to fold in the meantime."""
        if len(self._arrived) > 1:
            asyncio.get_running_loop().call_soon(self._begin_next)
        if self._arrived:
            self._begin(self._arrived.popleft())

    def _begin(self, message: Message) -> None:
        metadata, in_flight = delivery_of(message), self.in_flight
        try:
            batch = wire.decode(batches.BATCH, message.data)
        except wire.Unreadable:
            self._leave_to_engine(message)
            return
        tasks = batches.tasks_of(batch)
        items = [ItemDelivery(self, task, message, metadata) for task in tasks]
        held = HeldBatch(self, self._name, batch, message, metadata)
        already = [in_flight.held[item.key] for item in items if item.key in in_flight.held]
        for each in already:
            if isinstance(each, ItemDelivery) and each.batch.identity == held.identity:
                each.batch.reply = message.reply  # it is still being worked on here
                return
        if already or not items or batch_consumer.may_be_begun(metadata, self._created_ns):
            self._leave_to_engine(message)
            return
        for item, packed in zip(items, batch.items, strict=True):
            item.batch, item.index = held, packed.index
            in_flight.held[item.key] = item
        for item in items:
            if in_flight.withdrawals.covers(item.task):
                item.ack_without_result()
            else:
                self._on_task(item)
        self._recent.append((self._tick, items))
        if not self._is_ticking:
            self._is_ticking = True
            in_flight.spawn(self._watch_pace())

    def _leave_to_engine(self, message: Message) -> None:
        self._decline()
        self._connection.publish(message.reply, NAK)

    async def _watch_pace(self) -> None:
        while self._recent:
            await asyncio.sleep(_TICK_SECONDS)
            self._tick += 1
            is_slow = False
            while self._recent and self._tick - self._recent[0][0] >= _TICKS:
                is_slow |= not all(item.resolved for item in self._recent.pop(0)[1])
            if is_slow:
                if not self._owner_capacity():
                    self._decline()
                # Its open pull asks for as many tasks as there were free slots before these items came.
                await self._ordinary.rest()
                self._slots.requeue_waiting()
                self._ordinary.pull()
        self._is_ticking = False

    async def _find_or_create(self, config: consumers.Settings) -> consumers.Settings:
        info = await super()._find_or_create(config)
        self._created_ns = batch_consumer.created_ns(info)
        return info

    def _adopt(self, config: consumers.Settings) -> None:
        if config.get("filter_subject") != self._config["filter_subject"]:
            raise Conflict(consumers.needs_replacing(self._stream, self._consumer, "has another filter"))
        self.ack_wait = config["ack_wait"] / SECOND
        self.in_flight.keep_pace_with(self.ack_wait)
