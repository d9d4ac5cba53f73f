"""The queues of tasks that carry references. Each is opened only once it has had a task."""

import asyncio
import contextlib
import logging
from collections.abc import Callable

from msgspec import Raw

from dagnats.errors import DagNatsError, Unavailable
from dagnats.jetstream import api
from dagnats.jetstream.message import Message
from dagnats.protocol import subjects, values, wire
from dagnats.runtime.retry import Backoff
from dagnats.store.stored_values import StoredValues
from dagnats.store.tasks.delivery import TaskDelivery
from dagnats.store.tasks.failures import failure
from dagnats.store.tasks.in_flight import InFlightTasks
from dagnats.store.tasks.queue import TaskQueue

log = logging.getLogger(__name__)

_LOOK_INTERVAL_SECONDS = 30.0  # in case a hint is lost
_READS_AT_ONCE = 2
_HELD_BYTES_MAX = 256 << 20  # past this, a queue gives no further task until one is done


class LargeTaskQueue(TaskQueue):
    """Passes a task on once its values have been read."""

    def __init__(
        self,
        in_flight: InFlightTasks,
        task_type: str,
        on_task: Callable[[TaskDelivery], None],
        capacity: Callable[[], int],
        *,
        group: str = "",
        sticky: bool = False,
    ) -> None:
        super().__init__(in_flight, task_type, self._fill, capacity, group=group, sticky=sticky, large=True)
        self.on_opened: Callable[[], None] = lambda: None
        self._on_filled = on_task
        self._reading = 0
        self._backoff = Backoff(log)

    def open_soon(self) -> None:
        super().open_soon()
        self.on_opened()

    def _capacity(self) -> int:
        if self.in_flight.large_bytes >= _HELD_BYTES_MAX:
            self.in_flight.on_large_room.add(self.pull)
            return 0
        return max(min(super()._capacity(), _READS_AT_ONCE) - self._reading, 0)

    def _fill(self, delivery: TaskDelivery) -> None:
        task = delivery.task
        delivery.stored_bytes = sum(each.size for each in (task.input_ref, task.previous_ref) if each)
        self.in_flight.large_bytes += delivery.stored_bytes
        self._reading += 1
        self.in_flight.spawn(self._read(delivery))

    async def _read(self, delivery: TaskDelivery) -> None:
        task, stored = delivery.task, StoredValues(self.store)
        while not delivery.resolved and (task.input_ref or task.previous_ref):
            try:
                if task.input_ref:
                    task.input, task.input_ref = Raw(await stored.get(values.stand_in(task.input_ref))), None
                elif task.previous_ref:
                    previous = await stored.get(values.stand_in(task.previous_ref))
                    task.previous, task.previous_ref = Raw(previous), None
            except DagNatsError as error:
                if isinstance(error, Unavailable) and not api.is_permanent(error):
                    await self._backoff.wait(f"cannot read the input of task {task.task_id}", error)
                else:
                    delivery.fail(failure(f"cannot read the step's input: {error}", wire.NON_RETRIABLE))
        self._reading -= 1
        if not delivery.resolved:
            self._on_filled(delivery)
        if self._puller is not None:
            self._puller.refill()


class LargeTaskWatch:
    """Calls `on_queued` with the name of each ordinary queue whose large tasks wait, now and then again."""

    def __init__(self, in_flight: InFlightTasks, on_queued: Callable[[str], None]) -> None:
        self._connection, self._on_queued = in_flight.store.connection, on_queued
        self._deleter = in_flight.deleter
        self._must_look = asyncio.Event()
        in_flight.spawn(self._watch())

    def look_soon(self) -> None:
        self._must_look.set()

    async def _watch(self) -> None:
        subscription = self._connection.subscribe(subjects.LARGE_TASK_QUEUED, self._on_hint)
        stop_listening = self._connection.on_reconnect(self.look_soon)
        try:
            while True:
                self._must_look.clear()
                with contextlib.suppress(DagNatsError):
                    await self._look()
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(_LOOK_INTERVAL_SECONDS):
                        await self._must_look.wait()
        finally:
            stop_listening()
            subscription.cancel()

    def _on_hint(self, message: Message) -> None:
        self._on_queued(message.data.decode(errors="replace"))

    async def _look(self) -> None:
        query = {"subjects_filter": subjects.task(subjects.LARGE, ">")}
        info = await api.request(self._connection, f"STREAM.INFO.{subjects.TASKS}", query)
        self._deleter.observe(info)  # which saves it a request of its own
        for queue in {subjects.ordinary_queue(each) for each in info["state"].get("subjects") or ()}:
            self._on_queued(queue)


def serving(queue: str) -> list[str]:
    """The queues whose consumers take the tasks of this one: that of a type also serves its groups."""
    tokens = queue.split(".")
    return [".".join(tokens[:count]) for count in range(1, len(tokens) + 1)]
