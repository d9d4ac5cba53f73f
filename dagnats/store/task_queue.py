"""Takes tasks from one consumer, and passes on those that are fit to run."""

import asyncio
import contextlib
import logging
from collections.abc import Callable
from typing import Any, Final

from dagnats.errors import Conflict, TooLarge, Unavailable
from dagnats.protocol import names, subjects, wire
from dagnats.protocol.times import SECOND
from dagnats.store import jetstream, resources
from dagnats.store.dead_letter_log import letter_headers
from dagnats.store.held_task import HeldTask, failure
from dagnats.store.message import Delivery, Message, delivery_of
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

    async def open(self) -> None:
        """Make the consumer if it is absent. Raises Conflict if it cannot stand beside another."""
        await self._ensure_consumer()
        self._checking = asyncio.create_task(self._keep_consumer())

    def pull(self) -> None:
        """Start pulling, or ask for more now that there is more room."""
        if self._puller is not None:
            self._puller.top_up()
        elif self._checking is not None:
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
            task = _read_task(message.data)
        except ValueError as error:
            self._dead_letter(message, delivery, f"unreadable task: {error}")
            return
        held, keeper = HeldTask(self, task, message, delivery), self.keeper
        first = keeper.held.setdefault(held.key, held)
        if first is not held:
            first.adopt(held)
        elif keeper.withdrawals.covers(task):
            held.drop()
        elif held.is_repeat:
            self._being_looked_up += 1
            keeper.spawn(self._admit_repeat(held))
        else:
            self._on_task(held)

    async def _admit_repeat(self, held: HeldTask) -> None:
        await self.keeper.withdrawals.look_up(held.task.run_id)
        self._being_looked_up -= 1
        if self.keeper.withdrawals.covers(held.task):
            held.drop()
        elif (lost := held.lost_deliveries) >= MAX_LOST_DELIVERIES:
            error = f"the task was delivered {lost} times with no result: its workers keep dying"
            held.fail(failure(error, wire.NON_RETRIABLE))
        if not held.settled:
            self._on_task(held)
        elif self._puller is not None:
            self._puller.top_up()

    def _dead_letter(self, message: Message, delivery: Delivery, error: str) -> None:
        log.error("%s: %s", message.subject, error)
        run_id = message.subject.rpartition(".")[2]
        if not names.is_token(run_id):
            run_id = "unknown"
        subject = subjects.dead_letter(run_id, "_task")
        facts = {
            "Run-Id": run_id,
            "Task": self.task_type,
            "Delivery-Count": str(delivery.count),
            "Task-Subject": message.subject,
            "Consumer": self._stream,
        }
        headers = letter_headers(f"dlq:task:{delivery.stream_seq}:{delivery.time_ns}", error, facts)

        def acknowledge(_: object) -> None:
            self.store.connection.publish(message.reply, ACK)

        try:
            self.store.publisher.send(subject, message.data, headers, acknowledge)
        except TooLarge:  # with the headers; its start says enough
            self.store.publisher.send(subject, message.data[: len(message.data) // 2], headers, acknowledge)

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


def _read_task(data: bytes) -> wire.Task:
    task = wire.decode(wire.TASK, data)
    # Both ids become part of subjects and keys.
    if not names.is_token(task.run_id) or not names.is_step_id(task.step_id):
        raise ValueError("its run_id or step_id is not valid")
    task.task_id = f"{task.run_id}.{task.step_id}"
    task.attempt = task.attempt or 1
    return task
