"""For a server that syncs every write to disk, where a whole atomic batch costs one sync.

Each busy stream has one flight of messages under way, and the next gathers meanwhile. A message that
finds nothing under way leaves at once, so latency is as low as without this.
"""

import asyncio
import itertools
from collections import deque
from collections.abc import Callable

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
_MIN_BATCH = 12
_FLIGHT_TIMEOUT = 1.0
_STREAM_PREFIXES = ("history.", "task.", "$KV.workflow_runs.")


class PendingPublish(Struct, gc=False):
    """Its sender sends it again if no answer comes."""

    subject: str
    data: bytes
    headers: str
    token: str
    is_wanted: Callable[[str], bool]
    on_ack: Callable[[str, Ack], None]


class GroupCommit:
    def __init__(self, connection: Connection) -> None:
        self._batchers = [(prefix, _StreamBatcher(connection)) for prefix in _STREAM_PREFIXES]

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
        self._under_way: dict[str, list[PendingPublish]] = {}  # by reply subject
        self._departure: asyncio.Handle | None = None
        self._refused_batches = RefusedBatches()
        self._tokens = itertools.count()
        self._inbox = connection.new_inbox()
        connection.subscribe(f"{self._inbox}.*", self._on_answer)

    def enqueue(self, pending: PendingPublish) -> None:
        self._gathered.append(pending)
        if self._departure is None:
            self._departure = self._loop.call_soon(self._flush)

    def _flush(self) -> None:
        self._under_way.clear()
        flight: list[PendingPublish] = []
        size = 0
        while self._gathered and len(flight) < BATCH_MESSAGES and size < BATCH_BYTES:
            if (pending := self._gathered.popleft()).is_wanted(pending.token):
                flight.append(pending)
                size += len(pending.data)
        self._departure = self._loop.call_later(_FLIGHT_TIMEOUT, self._flush) if flight else None
        fits = self._connection.fits
        if len(flight) >= _MIN_BATCH and all(fits(p.data, p.headers + BATCH_HEADER_ROOM) for p in flight):
            publish_batch(self._connection, flight, self._reply_for(flight))
        else:
            self._send_singly(flight)

    def _send_singly(self, flight: list[PendingPublish]) -> None:
        for each in flight:
            if each.is_wanted(each.token) and self._connection.fits(each.data, each.headers):
                self._connection.publish(each.subject, each.data, self._reply_for([each]), each.headers)

    def _reply_for(self, pending_publishes: list[PendingPublish]) -> str:
        reply = f"{self._inbox}.{next(self._tokens)}"
        self._under_way[reply] = pending_publishes
        return reply

    def _on_answer(self, answer: Message) -> None:
        pending_publishes = self._under_way.pop(answer.subject, None)
        if pending_publishes is None:
            return
        ack = read_ack(answer)
        if ack.error is not None and len(pending_publishes) > 1:
            self._refused_batches.note(ack.error)
            self._send_singly(pending_publishes)
        else:
            for seq, pending in enumerate(pending_publishes, ack.seq - len(pending_publishes) + 1):
                pending.on_ack(pending.token, Ack(seq, ack.error, ack.duplicate))
        if not self._under_way and self._departure is not None:
            self._departure.cancel()
            self._departure = self._loop.call_soon(self._flush)
