"""The tasks that a process has not acked yet. Shared timers keep them alive and send their acks."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable, Coroutine
from typing import Any

from dagnats.errors import Unavailable
from dagnats.store.store import Store
from dagnats.store.tasks.deleter import TaskDeleter
from dagnats.store.tasks.delivery import Slot, TaskDelivery, TaskKey
from dagnats.store.tasks.withdrawals import Withdrawals

log = logging.getLogger(__name__)

_REPORT_START_AFTER_SECONDS = 0.05
# The server replaces a queue's file whenever the queue runs empty. An ack that is sent at once does that
# between any two steps of a lone run, and the next task waits for it.
_ACK_DELAY_SECONDS = 0.02
_KEEP_ALIVE_INTERVAL_SECONDS = 1.0
_WITHDRAWAL_DELAY_SECONDS = 0.02  # a burst of notices shares one pass over the tasks
_LOOK_UP_INTERVAL_SECONDS = 10.0
_LOOK_UP_GAP_SECONDS = 0.005
_STREAM_WINDOW_BYTES = 1 << 20
_STREAM_CHUNK_OVERHEAD_BYTES = 1024
_LOGGED_TASKS_MAX = 32
_UPLOAD_SECONDS = 30.0


def warn_of_stall(task_ids: list[str], seconds: float) -> None:
    log.warning(
        "this process was blocked, and could not keep its tasks alive for %.0f s, so these may run twice: %s."
        " If a handler holds the GIL or blocks the event loop for that long, move that work to another"
        " process, for example with a ProcessPoolExecutor",
        seconds,
        ", ".join(task_ids[:_LOGGED_TASKS_MAX]) + (", and more" if len(task_ids) > _LOGGED_TASKS_MAX else ""),
    )


class InFlightTasks:
    def __init__(self, store: Store, worker_id: str = "") -> None:
        self.store, self.worker_id = store, worker_id
        self.held: dict[TaskKey, TaskDelivery] = {}
        # Tasks whose results were stored since the last keep-alive round, and in the interval before it.
        self.finished: set[TaskKey] = set()
        self._finished_before: set[TaskKey] = set()
        self.withdrawals = Withdrawals(store, self._on_withdrawal)
        self.deleter = TaskDeleter(store.connection, _ACK_DELAY_SECONDS)
        self.reconnected_ns = 0
        # Keeps a slot for a chain's next step, given its task type and that of the step before it.
        self.reserve: Callable[[str, str], Slot | None] | None = None
        self.large_bytes = 0  # of the stored values of the tasks that are held
        self.on_large_room: set[Callable[[], None]] = set()  # each is called once, when that falls
        self._uploads: set[asyncio.Task[None]] = set()
        self._loop = asyncio.get_running_loop()
        self.now = self._loop.time
        self._unreported_starts: dict[TaskDelivery, float] = {}  # with when each is due, soonest first
        self._start_timer: asyncio.TimerHandle | None = None
        self._withdrawal_timer: asyncio.TimerHandle | None = None
        self._keep_alive_seconds = _KEEP_ALIVE_INTERVAL_SECONDS
        self._keep_alive_timer = self._loop.call_later(_KEEP_ALIVE_INTERVAL_SECONDS, self._keep_tasks_alive)
        self._unsent_acks: list[str] = []
        self._ack_timer: asyncio.TimerHandle | None = None
        self._streamed_bytes = 0
        self._jobs: set[asyncio.Task[None]] = set()
        self._stop_listening = store.connection.on_reconnect(self._on_reconnect)
        self.spawn(self._look_up_long_runners())

    async def close(self, timeout: float) -> None:
        """Requeue what is still in flight, and wait that long for results to be stored."""
        for delivery in list(self.held.values()):
            delivery.requeue()
        if self._uploads:
            await asyncio.wait(
                self._uploads, timeout=_UPLOAD_SECONDS if self.store.connection.connected else 0
            )
        with contextlib.suppress(TimeoutError, Unavailable):
            await asyncio.wait_for(self._store_results(), timeout)
        self._send_acks()
        self.deleter.flush()
        self.withdrawals.close()
        self._stop_listening()
        for pending in (
            self._start_timer,
            self._withdrawal_timer,
            self._keep_alive_timer,
            self._ack_timer,
            *self._jobs,
            *self._uploads,
        ):
            if pending is not None:
                pending.cancel()

    async def _store_results(self) -> None:
        """In a chain, one confirmation can lead to a further event."""
        while self.store.publisher.backlog:
            await self.store.publisher.flush()
            if not self.held:
                return

    def spawn(self, job: Coroutine[Any, Any, None]) -> None:
        """Run `job` in the background, until `close` at the latest."""
        task = self._loop.create_task(job, name=getattr(job, "__qualname__", None))
        self._jobs.add(task)
        task.add_done_callback(self._jobs.discard)

    def upload(self, job: Coroutine[Any, Any, None]) -> None:
        """As `spawn`, for a job that stores a result, which `close` waits for."""
        task = self._loop.create_task(job, name="store a large output")
        self._uploads.add(task)
        task.add_done_callback(self._uploads.discard)

    def keep_pace_with(self, ack_wait: float) -> None:
        if ack_wait / 4 < self._keep_alive_seconds:
            self._keep_alive_seconds = max(ack_wait / 4, 0.01)
            self._keep_alive_timer.cancel()
            self._keep_tasks_alive()

    def report_started_soon(self, delivery: TaskDelivery) -> None:
        """Most tasks are done before this is due, and so cost no `step.started`."""
        self._unreported_starts[delivery] = self.now() + _REPORT_START_AFTER_SECONDS
        if self._start_timer is None:
            self._start_timer = self._loop.call_later(_REPORT_START_AFTER_SECONDS, self._report_due_starts)

    def ack_soon(self, reply: str) -> None:
        if not self._unsent_acks:
            self._ack_timer = self._loop.call_later(_ACK_DELAY_SECONDS, self._send_acks)
        self._unsent_acks.append(reply)

    def has_just_finished(self, key: TaskKey) -> bool:
        """A redelivery may cross the task's ack."""
        return key in self.finished or key in self._finished_before

    async def flush_acks(self) -> None:
        self._send_acks()
        self.deleter.flush()
        with contextlib.suppress(Unavailable):
            await self.store.connection.flush()

    def replace(self, delivery: TaskDelivery, after: TaskDelivery) -> None:
        """Its message now stands for the next step of its chain."""
        self.held[delivery.key] = after
        self._unreported_starts.pop(delivery, None)
        if self.withdrawals.covers(after.task):
            after.ack_without_result()

    def forget(self, delivery: TaskDelivery) -> None:
        del self.held[delivery.key]
        self._unreported_starts.pop(delivery, None)
        if delivery.stored_bytes:
            self.large_bytes -= delivery.stored_bytes
            while self.on_large_room:
                self._loop.call_soon(self.on_large_room.pop())
        on_released, delivery.on_released, delivery.on_withdrawn = delivery.on_released, None, None
        if on_released is not None:
            on_released()

    async def pace_stream(self, size: int) -> None:
        """After a chunk was sent. Now and then it waits for the server, to hold a fast writer back."""
        self._streamed_bytes += size + _STREAM_CHUNK_OVERHEAD_BYTES
        if self._streamed_bytes > _STREAM_WINDOW_BYTES:
            with contextlib.suppress(Unavailable):
                await self.store.connection.flush()
            self._streamed_bytes = 0

    def _send_acks(self) -> None:
        replies, self._unsent_acks = self._unsent_acks, []
        self.store.connection.ack_all(replies)

    def _report_due_starts(self) -> None:
        self._start_timer = None
        now, due = self.now(), []
        for delivery, due_at in self._unreported_starts.items():
            if due_at > now:
                self._start_timer = self._loop.call_later(max(due_at - now, 0.01), self._report_due_starts)
                break
            due.append(delivery)
        for delivery in due:
            del self._unreported_starts[delivery]
            delivery.report_started()

    def _keep_tasks_alive(self) -> None:
        self._keep_alive_timer = self._loop.call_later(self._keep_alive_seconds, self._keep_tasks_alive)
        now = self.now()
        self._finished_before, self.finished = self.finished, set()
        overdue: dict[str, float] = {}
        for delivery in self.held.values():
            if (silence := now - delivery.kept_alive_at) >= delivery.queue.ack_wait / 4:
                if silence > delivery.queue.ack_wait:
                    overdue[delivery.task.task_id] = silence
                delivery.keep_alive(now)
        if overdue:
            warn_of_stall(list(overdue), max(overdue.values()))

    def _on_reconnect(self) -> None:
        self.reconnected_ns = time.time_ns()
        self.deleter.on_reconnect()
        self.finished, self._finished_before = set(), set()  # a power cut may have taken their results
        now = self.now()
        for delivery in self.held.values():
            delivery.keep_alive(now)

    def _on_withdrawal(self) -> None:
        if self._withdrawal_timer is None and self.held:
            self._withdrawal_timer = self._loop.call_later(_WITHDRAWAL_DELAY_SECONDS, self._ack_withdrawn)

    def _ack_withdrawn(self) -> None:
        self._withdrawal_timer = None
        for delivery in [
            delivery for delivery in self.held.values() if self.withdrawals.covers(delivery.task)
        ]:
            if not delivery.resolved:
                on_withdrawn = delivery.on_withdrawn
                delivery.ack_without_result()
                if on_withdrawn is not None:
                    on_withdrawn()

    async def _look_up_long_runners(self) -> None:
        earlier: set[str] = set()
        while True:
            await asyncio.sleep(_LOOK_UP_INTERVAL_SECONDS)
            runs = {delivery.task.run_id for delivery in self.held.values()}
            for run_id in sorted(runs & earlier):
                await self.withdrawals.look_up(run_id)
                await asyncio.sleep(_LOOK_UP_GAP_SECONDS)
            earlier = runs
