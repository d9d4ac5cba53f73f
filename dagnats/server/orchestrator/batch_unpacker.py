"""Turns the batches that no worker takes into ordinary tasks, which any worker can run.

A shard watches a queue only while batches of its own runs are stored there.
"""

import asyncio
import contextlib
import logging

from dagnats.errors import Unavailable
from dagnats.jetstream import api, consumers
from dagnats.jetstream.connection import REQUEST_TIMEOUT
from dagnats.jetstream.message import Message, delivery_of, header_lines
from dagnats.jetstream.puller import ACK
from dagnats.protocol import batches, events, subjects, wire
from dagnats.runtime.retry import Backoff
from dagnats.server.orchestrator import queued_tasks
from dagnats.server.orchestrator.outbox import Outbox
from dagnats.store.runs import Runs
from dagnats.store.tasks import batch_consumer
from dagnats.store.tasks.delivery import LOST_HEADER

log = logging.getLogger(__name__)

_STALLED_SECONDS = 0.1  # with batches waiting, and none delivered
_HELD_SECONDS = 1.0  # between looks while workers hold them all
_FETCH_BATCHES = 32
_FETCH_SECONDS = 0.1
_RESULTS = frozenset(
    {
        events.STEP_COMPLETED,
        events.MAP_INSTANCE_COMPLETED,
        events.STEP_FAILED,
        events.STEP_CONTINUE,
        events.STEP_PAUSED,
        events.STEP_RECALLED,
    }
)


class BatchUnpacker:
    def __init__(self, outbox: Outbox, runs: Runs, shard: int) -> None:
        self._outbox, self._runs, self._shard = outbox, runs, shard
        self._connection = outbox.connection
        self._passed: dict[str, int] = {}  # by queue: how far its consumer had come at the last look
        self._news = asyncio.Event()

    def watch(self) -> None:
        self._news.set()

    async def run(self) -> None:
        """For as long as the shard is owned. It looks at once, since an earlier owner may have left some."""
        backoff = Backoff(log)
        while True:
            self._news.clear()
            try:
                interval = await self._look()
            except Unavailable as error:
                await backoff.wait("cannot look for batches", error)
                continue
            if interval:
                await asyncio.sleep(_STALLED_SECONDS)
            if interval != _STALLED_SECONDS:
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(self._news.wait(), interval or None)

    async def _look(self) -> float:
        """Returns when to look again, or 0 if there is nothing to watch."""
        query = {"subjects_filter": batches.SUBJECTS}
        state = (await api.request(self._connection, f"STREAM.INFO.{subjects.TASKS}", query))["state"]
        shards = self._outbox.store.layout.shards
        queues = {
            batches.queue_of(subject)
            for subject in state.get("subjects") or ()
            if subjects.shard_of(subject.rpartition(".")[2], shards) == self._shard
        }
        before, self._passed, is_any_waiting = self._passed, {}, False
        for queue in sorted(queues - {""}):
            info = await self._ensure_consumer(queue)
            self._passed[queue] = info["delivered"]["stream_seq"]
            is_any_waiting |= queue not in before or info["num_pending"] > 0
            if self._passed[queue] == before.get(queue):
                while messages := await self._fetch(queue):
                    await self._unpack(queue, messages, batch_consumer.created_ns(info))
        return _STALLED_SECONDS if is_any_waiting else _HELD_SECONDS if queues else 0

    async def _ensure_consumer(self, queue: str) -> consumers.Settings:
        async def ensure(config: consumers.Settings) -> consumers.Settings:
            name = batches.consumer(queue)
            return await consumers.ensure_consumer(self._connection, subjects.TASKS, name, **config)

        return await consumers.within_limits(subjects.TASKS, batch_consumer.config(queue), ensure)

    async def _fetch(self, queue: str) -> list[Message]:
        messages: list[Message] = []
        ended = asyncio.Event()

        def receive(message: Message) -> None:
            if message.reply:
                messages.append(message)
            if not message.reply or len(messages) == _FETCH_BATCHES:
                ended.set()

        inbox = self._connection.new_inbox()
        request = {"batch": _FETCH_BATCHES, "no_wait": True, "expires": int(_FETCH_SECONDS * 1e9)}
        subscription = self._connection.subscribe(inbox, receive)
        try:
            pull = f"$JS.API.CONSUMER.MSG.NEXT.{subjects.TASKS}.{batches.consumer(queue)}"
            self._connection.publish(pull, wire.encode(request), inbox)
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(ended.wait(), REQUEST_TIMEOUT)
        finally:
            subscription.cancel()
        return messages

    async def _unpack(self, queue: str, messages: list[Message], created_ns: int) -> None:
        settled: dict[tuple[str, int], set[tuple[str, int]]] = {}  # by run and fan-out
        for message in messages:
            try:
                batch = wire.decode(batches.BATCH, message.data)
            except wire.Unreadable as error:
                log.error("%s: an unreadable batch was dropped: %s", message.subject, error)
                continue
            delivery, shared = delivery_of(message), batch.task
            subject, key = subjects.task(queue, shared.run_id), (shared.run_id, shared.log_seq)
            headers = {name: message.header(name) for name in ("traceparent", "tracestate")}
            skipped: set[tuple[str, int]] = set()
            if batch_consumer.may_be_begun(delivery, created_ns):
                if key not in settled:
                    settled[key] = await self._settled(subject, shared)
                # One worker at most has run it. From here on, each item counts its own losses.
                skipped, headers[LOST_HEADER] = settled[key], "1"
            for task in batches.tasks_of(batch):
                if (task.step_id, task.attempt) not in skipped:
                    headers["Nats-Msg-Id"] = (
                        f"{task.task_id}.unpacked.{delivery.stream_seq}.{delivery.time_ns}"
                    )
                    self._outbox.send_encoded_task(subject, wire.encode(task), header_lines(headers))
        await self._outbox.flush()
        for message in messages:
            self._connection.publish(message.reply, ACK)

    async def _settled(self, subject: str, shared: wire.Task) -> set[tuple[str, int]]:
        """The items, with their attempts, that need no task. One leaves the queue only for the log."""
        found = {
            (task.step_id, task.attempt)
            async for _, task in queued_tasks.queued_alone(self._connection, subject)
            if task.log_seq == shared.log_seq
        }
        async for log_entry in self._runs.events(shared.run_id, shared.log_seq + 1):
            if (event := log_entry.event).type in _RESULTS:
                found.add((event.step_id, event.attempt_number or shared.attempt))
        return found
