"""Turns the batches that no worker takes into ordinary tasks, which any worker can run.

A shard watches a queue only while batches of its own runs are stored there.
"""

import asyncio
import contextlib
import logging
import time

from dagnats.errors import Unavailable
from dagnats.jetstream import api, consumers
from dagnats.jetstream.connection import REQUEST_TIMEOUT
from dagnats.jetstream.message import Message
from dagnats.protocol import batches, subjects, wire
from dagnats.runtime.retry import Backoff
from dagnats.server.orchestrator.batch_arrivals import BatchArrivals
from dagnats.server.orchestrator.batch_tasks import BatchTasks
from dagnats.server.orchestrator.outbox import Outbox
from dagnats.store.runs import Runs
from dagnats.store.tasks import batch_consumer

log = logging.getLogger(__name__)

_STALLED_SECONDS = 0.1  # with batches waiting, and none delivered
_HELD_SECONDS = 1.0  # between looks while workers hold them all
_STORED_WITHIN_SECONDS = 10.0  # a leader with no quorum for so long steps down
_FETCH_BATCHES = 32
_FETCH_SECONDS = 0.1


class BatchUnpacker:
    def __init__(self, outbox: Outbox, runs: Runs, shard: int) -> None:
        self._outbox, self._runs, self._shard = outbox, runs, shard
        self._connection = outbox.connection
        self._passed: dict[str, int] = {}  # by queue: how far its consumer had come at the last look
        self._news = asyncio.Event()
        self._expected_until = 0.0

    def watch(self) -> None:
        self._news.set()

    async def run(self) -> None:
        """For as long as the shard is owned. It looks at once, since an earlier owner may have left some."""
        with self._outbox.store.shared(BatchArrivals).listening(self._shard, self._expect):
            await self._keep_looking()

    def _expect(self) -> None:
        """A former owner may have sent it, and only the sender learns when it is stored."""
        self._expected_until = time.monotonic() + _STORED_WITHIN_SECONDS
        self.watch()

    async def _keep_looking(self) -> None:
        backoff = Backoff(log)
        while True:
            self._news.clear()
            try:
                interval = await self._look()
            except Unavailable as error:
                await backoff.wait("cannot look for batches", error)
                continue
            if not interval and time.monotonic() < self._expected_until:
                interval = _HELD_SECONDS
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
                tasks = BatchTasks(self._outbox, self._runs, queue, batch_consumer.created_ns(info))
                while messages := await self._fetch(queue):
                    await tasks.replace(messages)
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
