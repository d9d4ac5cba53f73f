"""Deleting queued tasks that a saga no longer wants, without ever running one twice.

NATS cannot delete a message only if it was not delivered. So a task counts as recalled only with proof that
no worker got it. Otherwise the run waits for that worker, and watches it in place of a redelivery.
"""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack
from typing import Any

from msgspec import Struct, structs

from dagnats.core import actions
from dagnats.jetstream import api
from dagnats.jetstream.connection import Connection
from dagnats.jetstream.message import Stored, header_lines
from dagnats.protocol import batches, events, names, subjects, wire
from dagnats.protocol.times import HOUR, MILLISECOND, MINUTE, SECOND, parse_time
from dagnats.protocol.versions import FIRST_RULES
from dagnats.server.orchestrator import consumer_pause, queued_tasks
from dagnats.server.orchestrator.outbox import Outbox
from dagnats.server.orchestrator.queued_tasks import queued
from dagnats.store.definitions import Definitions
from dagnats.store.runs import Runs

_GO_ACK_WAIT_NS = 5 * MINUTE
# A Go worker that pauses a deleted task by NAK has lost it, and stays alive.
_UNQUEUED_NS_MAX = HOUR
_QUORUM_WAIT_NS_MAX = 10 * SECOND  # a leader with no quorum for so long steps down
# Waits between looks for the items that a batch's holder turns into ordinary tasks.
_GIVEN_BACK_WITHIN_SECONDS = (0, 0.06, 0.5)
_DELETES_PER_LEASE = 256


class _Consumer(Struct):
    deliveries: int = 0
    stream_seq: int = 0  # how far it has come, which may be past a message that it never delivered
    ack_wait: int = 0  # 0 if there is no consumer
    sourced: bool = False  # Go workers in partitioned mode read a stream that copies the queue
    may_lag: bool = False  # a delivery may be on its way that these numbers do not show
    name: str = ""


class Recall:
    """One action. It is called again after an outage, and so remembers what it has deleted."""

    def __init__(self, outbox: Outbox, run_id: str, action: actions.Recall) -> None:
        self._outbox, self._run_id, self._action = outbox, run_id, action
        self._undecided = dict(action.log_seqs)
        self._deleted: dict[str, Stored] = {}
        self._before = _Consumer()
        self._renew_pause: Callable[[], Awaitable[None]] | None = None

    async def __call__(self) -> None:
        async with AsyncExitStack() as stack:
            self._renew_pause = None
            if not self._deleted:
                await self._choose(stack)
            seqs = list(dict.fromkeys(stored.seq for stored in self._deleted.values()))
            for start in range(0, len(seqs), _DELETES_PER_LEASE):
                if start and self._renew_pause:
                    await self._renew_pause()
                await queued_tasks.delete(self._outbox.connection, seqs[start : start + _DELETES_PER_LEASE])
            after = await self._read_consumer() if seqs else self._before
        for step_id, log_seq in self._undecided.items():
            stored = self._deleted.get(step_id)
            if stored is None:
                may_be_delivered = after.ack_wait > 0
            else:
                is_passed = stored.seq <= after.stream_seq and after.deliveries != self._before.deliveries
                may_be_delivered = is_passed or after.may_lag
            if may_be_delivered:
                self._report_missing(step_id, log_seq, after.ack_wait, stored)
            else:
                report_recalled(self._outbox, self._run_id, step_id, log_seq)

    async def _read_consumer(self) -> _Consumer:
        return await _read_consumer(self._outbox.connection, self._action.queue)

    async def _read_before(self, stack: AsyncExitStack, seqs: list[int]) -> None:
        """One delivery amid the deletes would put them all in doubt, so for several the consumer pauses."""
        self._before = before = await self._read_consumer()
        if before.name and not before.may_lag and sum(seq > before.stream_seq for seq in seqs) > 1:
            pause = consumer_pause.paused(self._outbox, before.name)
            self._renew_pause = await stack.enter_async_context(pause)
            self._before = await self._read_consumer()

    async def _choose(self, stack: AsyncExitStack) -> None:
        """Find the tasks that were not delivered yet. The others are waited for like any running task."""
        await self._outbox.publisher.flush()
        connection = self._outbox.connection
        found: dict[str, list[Stored]] = {}
        async for stored, task in queued_tasks.queued_alone(connection, self._action.subject):
            if self._undecided.get(task.step_id) == task.log_seq:
                found.setdefault(task.step_id, []).append(stored)
        await self._read_before(stack, [stored.seq for stored, *_ in found.values()])
        if self._before.sourced:
            return
        for step_id, (stored, *copies) in found.items():
            if copies or stored.seq <= self._before.stream_seq:
                del self._undecided[step_id]
            else:
                self._deleted[step_id] = stored

    def _report_missing(self, step_id: str, log_seq: int, wait: int, deleted: Stored | None) -> None:
        outbox, run_id = self._outbox, self._run_id
        if outbox.store.rules > FIRST_RULES:
            payload = wire.MissingTask(log_seq, wait // MILLISECOND)
            event = outbox.event(events.TASK_MISSING, run_id, step_id, payload)
            outbox.append(event, f"{run_id}.{step_id}.{event.type}.{log_seq}")
        elif deleted is None:
            report_recalled(outbox, run_id, step_id, log_seq)
        else:  # a node of the first release may own the run next, and would wait for ever
            headers = {name: deleted.message.header(name) for name in ("traceparent", "tracestate")}
            headers["Nats-Msg-Id"] = f"{run_id}.{step_id}.back.{deleted.seq}"
            outbox.publisher.send(self._action.subject, deleted.message.data, header_lines(headers))


class _BatchRecall(Recall):
    """Deletes the batches that were not delivered, and leaves the items of all others in `held`."""

    def __init__(self, outbox: Outbox, run_id: str, action: actions.Recall) -> None:
        super().__init__(outbox, run_id, action)
        self.held: set[str] = set()

    @property
    def recalled(self) -> set[str]:
        return self._deleted.keys() - self.held

    def _report_missing(self, step_id: str, log_seq: int, wait: int, deleted: Stored | None) -> None:
        super()._report_missing(step_id, log_seq, wait, deleted)
        self.held.add(step_id)  # whoever got its batch may yet give it back

    async def _read_consumer(self) -> _Consumer:
        name = batches.consumer(self._action.queue)
        info = await api.find(self._outbox.connection, f"CONSUMER.INFO.{subjects.TASKS}.{name}")
        return _consumer_of(info) if info else _Consumer()

    async def _choose(self, stack: AsyncExitStack) -> None:
        await self._outbox.publisher.flush()
        subject, wanted = batches.subject_beside(self._action.subject), self._action.log_seqs
        found = [each async for each in api.read_fresh(self._outbox.connection, subjects.TASKS, subject)]
        if found:
            await self._read_before(stack, [stored.seq for stored in found])
        self._undecided = {}
        for stored in found:
            tasks = queued_tasks.tasks_in(stored)
            steps = [task.step_id for task in tasks if wanted.get(task.step_id) == task.log_seq]
            if stored.seq <= self._before.stream_seq or len(steps) < len(tasks):
                self.held.update(steps)
            else:
                self._deleted |= dict.fromkeys(steps, stored)
        self._undecided = {step_id: wanted[step_id] for step_id in self._deleted}


class MapRecall:
    """As `Recall`, for items that may be in batches. One that stays in a delivered batch is running."""

    def __init__(self, outbox: Outbox, run_id: str, action: actions.Recall) -> None:
        self._outbox, self._run_id, self._action = outbox, run_id, action
        self._batches = _BatchRecall(outbox, run_id, action)
        self._pending: Recall | None = self._batches
        self._seen: set[str] = set()

    async def __call__(self) -> None:
        await self._finish_pending()
        action, held = self._action, self._batches.held
        self._seen.update(self._batches.recalled)
        for delay in _GIVEN_BACK_WITHIN_SECONDS if held else (0,):
            if delay:
                await asyncio.sleep(delay)
            if held:
                async for _, task in queued_tasks.queued_alone(self._outbox.connection, action.subject):
                    if action.log_seqs.get(task.step_id) == task.log_seq:
                        held.discard(task.step_id)
            alone = {
                step: seq
                for step, seq in action.log_seqs.items()
                if step not in held and step not in self._seen
            }
            if alone:
                self._seen.update(alone)
                self._pending = Recall(self._outbox, self._run_id, structs.replace(action, log_seqs=alone))
                await self._finish_pending()
            if not held:
                return

    async def _finish_pending(self) -> None:
        if self._pending is not None:
            await self._pending()
            self._pending = None


async def probe_worker(outbox: Outbox, run_id: str, action: actions.ProbeWorker) -> None:
    if action.subject.startswith("sticky."):
        may_be_running = await _has_sticky_consumer(
            outbox.connection, action.subject.removesuffix(run_id) + ">"
        )
    else:
        may_be_running = await _may_be_running(outbox, run_id, action)
    if not may_be_running:
        report_recalled(outbox, run_id, action.step_id, action.log_seq)


async def _has_sticky_consumer(connection: Connection, wanted: str) -> bool:
    """A worker's own consumer goes when the worker does."""
    offset = 0
    while True:
        page = await api.request(connection, f"CONSUMER.LIST.{subjects.STICKY}", {"offset": offset})
        consumers = page["consumers"] or []
        if page.get("missing") or any(each["config"].get("filter_subject") == wanted for each in consumers):
            return True
        offset += len(consumers)
        if not consumers or offset >= page["total"]:
            return False


async def _may_be_running(outbox: Outbox, run_id: str, action: actions.ProbeWorker) -> bool:
    """Whether the task is back in its queue, or the worker that started on it may still be at work."""
    async for _, task in queued(outbox.connection, action.subject):
        if (task.step_id, task.log_seq) == (action.step_id, action.log_seq):
            return True
    worker_id, started_ns = "", 0
    async for log_entry in Runs(outbox.store, Definitions(outbox.store)).events(run_id, action.log_seq):
        if (log_entry.event.type, log_entry.event.step_id) == (events.STEP_STARTED, action.step_id):
            worker_id, started_ns = log_entry.event.worker_id, log_entry.time_ns
    if outbox.clock.now_ns() - started_ns > _UNQUEUED_NS_MAX:  # or it never started
        return False
    if not names.is_step_id(worker_id):  # the bridge names none, so nothing shows that it is gone
        return True
    try:
        return await outbox.bucket("workers").get(worker_id) is not None
    except api.ApiError as error:
        if error.code == api.STREAM_NOT_FOUND:  # the directory is optional
            return True
        raise


async def _read_consumer(connection: Connection, queue: str) -> _Consumer:
    """That of a type also serves the type's groups."""
    served = queue
    while served:
        name = subjects.task_consumer(served)
        info = await api.find(connection, f"CONSUMER.INFO.{subjects.TASKS}.{name}")
        if info and info["config"].get("filter_subject") == subjects.task(served, ">"):
            return _consumer_of(info)
        served = served.rpartition(".")[0]
    if await api.find(connection, f"STREAM.INFO.{subjects.TASKS}-{subjects.task_consumer(queue)}"):
        return _Consumer(ack_wait=_GO_ACK_WAIT_NS, sourced=True)
    return _Consumer()


def _consumer_of(info: dict[str, Any]) -> _Consumer:
    delivered, ack_wait = info["delivered"], info["config"].get("ack_wait", _GO_ACK_WAIT_NS)
    deliveries, stream_seq = delivered["consumer_seq"], delivered["stream_seq"]
    return _Consumer(deliveries, stream_seq, ack_wait, may_lag=_may_lag(info), name=info["name"])


def _may_lag(info: dict[str, Any]) -> bool:
    """A replicated consumer counts a delivery once it has a quorum, but its leader notes the time at once."""
    last_active = info["delivered"].get("last_active")
    if not last_active or not (info.get("cluster") or {}).get("replicas"):
        return False
    return parse_time(info["ts"]) - parse_time(last_active) < _QUORUM_WAIT_NS_MAX


def report_recalled(outbox: Outbox, run_id: str, step_id: str, log_seq: int) -> None:
    event = outbox.event(events.STEP_RECALLED, run_id, step_id, log_seq)
    outbox.append(event, f"{run_id}.{step_id}.{event.type}.{log_seq}")
