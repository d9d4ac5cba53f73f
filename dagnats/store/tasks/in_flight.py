"""The tasks that a process has not acked yet. Shared timers keep them alive and send their acks."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Coroutine
from typing import Any

from dagnats.errors import Unavailable
from dagnats.jetstream.puller import ACK
from dagnats.store.store import Store
from dagnats.store.tasks.delivery import TaskDelivery, TaskKey
from dagnats.store.tasks.withdrawals import Withdrawals

log = logging.getLogger(__name__)

_ANNOUNCE_AFTER = 0.05
# The server replaces a queue's file whenever the queue runs empty. An ack that is sent at once does that
# between any two steps of a lone run, and the next task waits for it.
ACK_DELAY = 0.02
_SWEEP_INTERVAL = 1.0
_WITHDRAWAL_DELAY = 0.02  # a burst of notices shares one pass over the tasks
_LOOK_UP_INTERVAL = 10.0
_LOOK_UP_PACE = 0.005
_STREAM_WINDOW_BYTES = 1 << 20
_STREAM_CHUNK_COST = 1024
_MAX_NAMED = 32


def warn_of_stall(task_ids: list[str], seconds: float) -> None:
    log.warning(
        "this process was blocked, and could not keep its tasks alive for %.0f s, so these may run twice: %s."
        " If a handler holds the GIL or blocks the event loop for that long, move that work to another"
        " process, for example with a ProcessPoolExecutor",
        seconds,
        ", ".join(task_ids[:_MAX_NAMED]) + (", and more" if len(task_ids) > _MAX_NAMED else ""),
    )


class InFlightTasks:
    def __init__(self, store: Store, worker_id: str = "") -> None:
        self.store, self.worker_id = store, worker_id
        self.held: dict[TaskKey, TaskDelivery] = {}
        # Tasks whose results were stored since the last sweep, and in the interval before it.
        self.finished: set[TaskKey] = set()
        self._finished_before: set[TaskKey] = set()
        self.withdrawals = Withdrawals(store, self._on_withdrawal)
        self.reconnected_ns = 0
        self._loop = asyncio.get_running_loop()
        self.now = self._loop.time
        self._unannounced: dict[TaskDelivery, float] = {}  # with when each is due, soonest first
        self._announcing: asyncio.TimerHandle | None = None
        self._withdrawing: asyncio.TimerHandle | None = None
        self._sweep_interval = _SWEEP_INTERVAL
        self._sweeping = self._loop.call_later(_SWEEP_INTERVAL, self._sweep)
        self._unsent_acks: list[str] = []
        self._acking: asyncio.TimerHandle | None = None
        self._streamed_bytes = 0
        self._jobs: set[asyncio.Task[None]] = set()
        self._stop_listening = store.connection.on_reconnect(self._on_reconnect)
        self.spawn(self._look_up_long_runners())

    async def close(self, timeout: float) -> None:
        """Requeue what is still in flight, and wait that long for results to be stored."""
        for held in list(self.held.values()):
            held.requeue()
        with contextlib.suppress(TimeoutError, Unavailable):
            await asyncio.wait_for(self.store.publisher.flush(), timeout)
        self._send_acks()
        self.withdrawals.close()
        self._stop_listening()
        for pending in (self._announcing, self._withdrawing, self._sweeping, self._acking, *self._jobs):
            if pending is not None:
                pending.cancel()

    def spawn(self, job: Coroutine[Any, Any, None]) -> None:
        """Run `job` in the background, until `close` at the latest."""
        task = self._loop.create_task(job)
        self._jobs.add(task)
        task.add_done_callback(self._jobs.discard)

    def keep_pace_with(self, ack_wait: float) -> None:
        if ack_wait / 4 < self._sweep_interval:
            self._sweep_interval = max(ack_wait / 4, 0.01)
            self._sweeping.cancel()
            self._sweep()

    def report_started_soon(self, held: TaskDelivery) -> None:
        """Most tasks are done before this is due, and so cost no `step.started`."""
        self._unannounced[held] = self.now() + _ANNOUNCE_AFTER
        if self._announcing is None:
            self._announcing = self._loop.call_later(_ANNOUNCE_AFTER, self._announce_due)

    def ack_soon(self, reply: str) -> None:
        if not self._unsent_acks:
            self._acking = self._loop.call_later(ACK_DELAY, self._send_acks)
        self._unsent_acks.append(reply)

    def has_just_finished(self, key: TaskKey) -> bool:
        """A redelivery may cross the task's ack."""
        return key in self.finished or key in self._finished_before

    async def flush_acks(self) -> None:
        self._send_acks()
        with contextlib.suppress(Unavailable):
            await self.store.connection.flush()

    def forget(self, held: TaskDelivery) -> None:
        del self.held[held.key]
        self._unannounced.pop(held, None)
        on_released, held.on_released, held.on_withdrawn = held.on_released, None, None
        if on_released is not None:
            on_released()

    async def stream(self, subject: str, data: bytes) -> None:
        """Publish live output. Now and then it waits for the server, to hold a fast writer back."""
        self.store.connection.publish(subject, data)
        self._streamed_bytes += len(data) + _STREAM_CHUNK_COST
        if self._streamed_bytes > _STREAM_WINDOW_BYTES:
            with contextlib.suppress(Unavailable):
                await self.store.connection.flush()
            self._streamed_bytes = 0

    def _send_acks(self) -> None:
        replies, self._unsent_acks = self._unsent_acks, []
        for reply in replies:
            self.store.connection.publish(reply, ACK)

    def _announce_due(self) -> None:
        self._announcing = None
        now, due = self.now(), []
        for held, due_at in self._unannounced.items():
            if due_at > now:
                self._announcing = self._loop.call_later(max(due_at - now, 0.01), self._announce_due)
                break
            due.append(held)
        for held in due:
            del self._unannounced[held]
            held.report_started()

    def _sweep(self) -> None:
        self._sweeping = self._loop.call_later(self._sweep_interval, self._sweep)
        now = self.now()
        self._finished_before, self.finished = self.finished, set()
        overdue: dict[str, float] = {}
        for held in self.held.values():
            if (silence := now - held.kept_alive_at) >= held.queue.ack_wait / 4:
                if silence > held.queue.ack_wait:
                    overdue[held.task.task_id] = silence
                held.keep_alive(now)
        if overdue:
            warn_of_stall(list(overdue), max(overdue.values()))

    def _on_reconnect(self) -> None:
        self.reconnected_ns = time.time_ns()
        self.finished, self._finished_before = set(), set()  # a power cut may have taken their results
        now = self.now()
        for held in self.held.values():
            held.keep_alive(now)

    def _on_withdrawal(self) -> None:
        if self._withdrawing is None and self.held:
            self._withdrawing = self._loop.call_later(_WITHDRAWAL_DELAY, self._drop_withdrawn)

    def _drop_withdrawn(self) -> None:
        self._withdrawing = None
        for held in [held for held in self.held.values() if self.withdrawals.covers(held.task)]:
            if not held.resolved:
                on_withdrawn = held.on_withdrawn
                held.ack_without_result()
                if on_withdrawn is not None:
                    on_withdrawn()

    async def _look_up_long_runners(self) -> None:
        earlier: set[str] = set()
        while True:
            await asyncio.sleep(_LOOK_UP_INTERVAL)
            runs = {held.task.run_id for held in self.held.values()}
            for run_id in sorted(runs & earlier):
                await self.withdrawals.look_up(run_id)
                await asyncio.sleep(_LOOK_UP_PACE)
            earlier = runs
