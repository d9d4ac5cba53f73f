"""Takes tasks from one consumer, and passes on those that are fit to run."""

import asyncio
import contextlib
import logging
from collections.abc import Callable
from typing import Any, Final

from dagnats.errors import Conflict, DagNatsError, Unavailable
from dagnats.protocol import names, subjects, wire
from dagnats.protocol.times import SECOND
from dagnats.store import jetstream, resources, unreadable_tasks
from dagnats.store.held_task import HeldTask, failure
from dagnats.store.message import Message, delivery_of
from dagnats.store.puller import ACK, Puller
from dagnats.store.task_keeper import TaskKeeper

log = logging.getLogger(__name__)

ACK_WAIT: Final = 30 * SECOND
MAX_LOST_DELIVERIES: Final = 5
_STICKY_INACTIVE_THRESHOLD = 30 * SECOND
_MAX_UNSTORED_RESULTS = 8192
_MAX_PULL = 1024
_CHECK_INTERVAL = 10.0  # a Go worker that starts may change the ack wait
_RETRY_WAIT = 0.25
_FILTERS_OVERLAP = 10100


class TaskQueue:
    """`room` says how many more tasks the owner could take. With `sticky`, the worker's own queue."""

    def __init__(
        self,
        keeper: TaskKeeper,
        task_type: str,
        on_task: Callable[[HeldTask], None],
        room: Callable[[], int],
        *,
        group: str = "",
        sticky: bool = False,
    ) -> None:
        self.keeper, self.store = keeper, keeper.store
        self.task_type, self.sticky = task_type, sticky
        self.ack_wait = ACK_WAIT / SECOND
        self._on_task, self._owner_room = on_task, room
        self._name = subjects.task_queue(task_type, group)
        self._config: dict[str, Any] = {"ack_wait": ACK_WAIT}
        if sticky:
            self._stream = subjects.STICKY
            self._consumer = f"{keeper.worker_id}-{names.derived_id(task_type)[:12]}"
            self._filter = subjects.sticky_task(task_type, keeper.worker_id, ">")
            self._config["inactive_threshold"] = _STICKY_INACTIVE_THRESHOLD
        else:
            self._stream, self._consumer = subjects.TASKS, subjects.task_consumer(self._name)
            self._filter = subjects.task(self._name, ">")
        self._puller: Puller | None = None
        self._checking: asyncio.Task[None] | None = None
        self._in_doubt = asyncio.Event()
        self._being_looked_up = 0
        self._has_stream = True

    async def open(self) -> None:
        """Make the consumer if it is absent. Raises Conflict if it cannot stand beside another."""
        await self._ensure_consumer()
        self._checking = asyncio.create_task(self._keep_consumer())

    def pull(self) -> None:
        """Start pulling, or ask for more now that there is more room."""
        if self._puller is not None:
            self._puller.top_up()
        elif self._checking is not None and self._has_stream:
            self._puller = Puller(
                self.store.connection,
                self._stream,
                self._consumer,
                self._receive,
                self._room,
                on_status=lambda _: self._in_doubt.set(),
                on_silence=self._in_doubt.set,
            )

    async def rest(self) -> None:
        """Stop pulling until the next `pull`. Tasks that are on their way still arrive."""
        puller, self._puller = self._puller, None
        if puller is not None:
            await puller.drain()

    async def close(self) -> None:
        checking, self._checking = self._checking, None
        if checking is not None:
            checking.cancel()
        await self.rest()

    async def delete_consumer(self) -> None:
        with contextlib.suppress(Unavailable):
            await jetstream.api(self.store.connection, f"CONSUMER.DELETE.{self._stream}.{self._consumer}")

    def _room(self) -> int:
        if self.store.publisher.backlog > _MAX_UNSTORED_RESULTS:
            return 0
        return min(self._owner_room() - self._being_looked_up, _MAX_PULL)

    def _receive(self, message: Message) -> None:
        delivery = delivery_of(message)
        try:
            task = unreadable_tasks.read_task(message.data)
        except ValueError as error:
            self.keeper.spawn(self._reject(message, f"unreadable task: {error}"))
            return
        held, keeper = HeldTask(self, task, message, delivery), self.keeper
        if (first := keeper.held.get(held.key)) is not None and first.adopt(held):
            return
        keeper.held[held.key] = held
        may_be_done = held.is_repeat or self.sticky  # the engine sends a lost sticky task anew
        if keeper.withdrawals.covers(task) or (may_be_done and keeper.has_just_finished(held.key)):
            held.drop()
        elif held.is_repeat:
            self._being_looked_up += 1
            keeper.spawn(self._admit_repeat(held))
        else:
            self._on_task(held)

    async def _admit_repeat(self, held: HeldTask) -> None:
        await self.keeper.withdrawals.look_up(held.task.run_id)
        paused = await self._was_paused(held)
        self._being_looked_up -= 1
        if self.keeper.withdrawals.covers(held.task):
            held.drop()
        elif paused and not held.settled:
            held.discount_pauses(lambda: self._on_task(held))
        elif (lost := held.lost_deliveries) >= MAX_LOST_DELIVERIES:
            error = f"the task was delivered {lost} times with no result: its workers keep dying"
            held.fail(failure(error, wire.NON_RETRIABLE))
        elif not held.settled:
            self._on_task(held)
        if self._puller is not None:
            self._puller.top_up()

    async def _was_paused(self, held: HeldTask) -> bool:
        while not held.settled:
            try:
                return await held.was_paused_by_nak()
            except Unavailable:
                if held.lost_deliveries < MAX_LOST_DELIVERIES:  # only a failure is worth waiting to be sure
                    break
                await asyncio.sleep(_RETRY_WAIT)
        return False

    async def _reject(self, message: Message, error: str) -> None:
        log.error("%s: %s", message.subject, error)
        try:
            await unreadable_tasks.fail_step(self.store, message.data, error)
            await unreadable_tasks.dead_letter(self.store, self._stream, self.task_type, message, error)
        except DagNatsError as cause:
            log.error("%s: the unreadable task stays in its queue for now: %s", message.subject, cause)
            return
        self.store.connection.publish(message.reply, ACK)
        if self.sticky:
            jetstream.delete_message(self.store.connection, self._stream, delivery_of(message).stream_seq)

    async def _ensure_consumer(self) -> None:
        try:
            info = await resources.ensure_consumer(
                self.store.connection,
                self._stream,
                self._consumer,
                filter_subject=self._filter,
                **self._config,
            )
        except jetstream.ApiError as error:
            if self.sticky and error.code == jetstream.STREAM_NOT_FOUND:  # the feature is off
                self._has_stream = False
                await self.rest()
                return
            if error.code != _FILTERS_OVERLAP:
                raise
            raise Conflict(
                f"cannot take tasks of {self._name}: another consumer overlaps {self._filter}"
                " (a type is served with groups or without, and types such as a and a.b exclude each other)"
            ) from None
        if (taken := info["config"].get("filter_subject")) != self._filter:
            raise Conflict(
                f"cannot take tasks of {self._name}: the consumer {self._consumer} serves {taken}; "
                "rename one of the two task types"
            )
        self.ack_wait = info["config"].get("ack_wait", ACK_WAIT) / SECOND
        self.keeper.keep_pace_with(self.ack_wait)
        if not self._has_stream:
            self._has_stream = True
            self.pull()

    async def _keep_consumer(self) -> None:
        stop_listening = self.store.connection.on_reconnect(self._in_doubt.set)
        reported = ""
        try:
            while True:
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(_CHECK_INTERVAL):
                        await self._in_doubt.wait()
                self._in_doubt.clear()
                try:
                    await self._ensure_consumer()
                except Unavailable:
                    self._in_doubt.set()
                except Conflict as error:
                    if str(error) != reported:
                        log.error("%s", reported := str(error))
                await asyncio.sleep(_RETRY_WAIT)
        finally:
            stop_listening()
