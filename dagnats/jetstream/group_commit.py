"""For a server that syncs every write to disk, where a whole atomic batch costs one sync.

Each busy stream has one batch of messages in flight, and the next gathers meanwhile. A message that
finds nothing in flight is sent at once, so latency is as low as without this.
"""

import asyncio
import itertools
from collections import deque
from collections.abc import Callable, Iterable

from msgspec import Struct

from dagnats.jetstream.batches import (
    BATCH_BYTES,
    BATCH_HEADER_ROOM,
    BATCH_MESSAGES,
    Ack,
    RefusedBatches,
    publish_batch,
    read_ack,
)
from dagnats.jetstream.connection import Connection
from dagnats.jetstream.message import Message

# A batch has a fixed cost of about this many single syncs.
_BATCH_MESSAGES_MIN = 12
_BATCH_TIMEOUT_SECONDS = 1.0


class PendingPublish(Struct, gc=False):
    """Its sender sends it again if no answer comes."""

    subject: str
    data: bytes
    headers: str
    token: str
    is_wanted: Callable[[str], bool]
    on_ack: Callable[[str, Ack], None]


class GroupCommit:
    def __init__(self, connection: Connection, prefixes: Iterable[str]) -> None:
        """Each prefix begins the subjects of one busy stream."""
        self._batchers = [(prefix, _StreamBatcher(connection)) for prefix in prefixes]

    def enqueue(self, pending: PendingPublish) -> bool:
        """False for a message of another stream, which its sender must publish itself."""
        for prefix, batcher in self._batchers:
            if pending.subject.startswith(prefix):
                batcher.enqueue(pending)
                return True
        return False


class _StreamBatcher:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._loop = asyncio.get_running_loop()
        self._gathered: deque[PendingPublish] = deque()
        self._in_flight: dict[str, list[PendingPublish]] = {}  # by reply subject
        self._next_flush: asyncio.Handle | None = None
        self._refused_batches = RefusedBatches()
        self._tokens = itertools.count()
        self._inbox = connection.new_inbox()
        connection.subscribe(f"{self._inbox}.*", self._on_answer)

    def enqueue(self, pending: PendingPublish) -> None:
        self._gathered.append(pending)
        if self._next_flush is None:
            self._next_flush = self._loop.call_soon(self._flush)

    def _flush(self) -> None:
        self._in_flight.clear()
        batch: list[PendingPublish] = []
        size = 0
        while self._gathered and len(batch) < BATCH_MESSAGES and size < BATCH_BYTES:
            if (pending := self._gathered.popleft()).is_wanted(pending.token):
                batch.append(pending)
                size += len(pending.data)
        self._next_flush = self._loop.call_later(_BATCH_TIMEOUT_SECONDS, self._flush) if batch else None
        fits = self._connection.fits
        if len(batch) >= _BATCH_MESSAGES_MIN and all(
            fits(p.data, p.headers + BATCH_HEADER_ROOM) for p in batch
        ):
            publish_batch(self._connection, batch, self._reply_for(batch))
        else:
            self._send_singly(batch)

    def _send_singly(self, batch: list[PendingPublish]) -> None:
        for each in batch:
            if each.is_wanted(each.token) and self._connection.fits(each.data, each.headers):
                self._connection.publish(each.subject, each.data, self._reply_for([each]), each.headers)

    def _reply_for(self, pending_publishes: list[PendingPublish]) -> str:
        reply = f"{self._inbox}.{next(self._tokens)}"
        self._in_flight[reply] = pending_publishes
        return reply

    def _on_answer(self, answer: Message) -> None:
        pending_publishes = self._in_flight.pop(answer.subject, None)
        if pending_publishes is None:
            return
        ack = read_ack(answer)
        if ack.error is not None and len(pending_publishes) > 1:
            self._refused_batches.note(ack.error)
            self._send_singly(pending_publishes)
        else:
            for seq, pending in enumerate(pending_publishes, ack.seq - len(pending_publishes) + 1):
                pending.on_ack(pending.token, Ack(seq, ack.error, ack.duplicate))
        if not self._in_flight and self._next_flush is not None:
            self._next_flush.cancel()
            self._next_flush = self._loop.call_soon(self._flush)
