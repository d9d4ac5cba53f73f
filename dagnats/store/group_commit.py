"""For a server that syncs every write to disk, where a whole atomic batch costs one sync.

Each busy stream has one flight of messages under way, and the next gathers meanwhile. A message that
finds nothing under way leaves at once, so latency is as low as without this.
"""

import asyncio
import itertools
from collections import deque
from collections.abc import Callable

from msgspec import Struct

from dagnats.store.batches import (
    BATCH_BYTES,
    BATCH_HEADER_ROOM,
    BATCH_MESSAGES,
    Ack,
    RefusedBatches,
    publish_batch,
    read_ack,
)
from dagnats.store.connection import Connection
from dagnats.store.message import Message

# A batch has a fixed cost of about this many single syncs.
_MIN_BATCH = 12
_FLIGHT_TIMEOUT = 1.0
_STREAM_PREFIXES = ("history.", "task.", "$KV.workflow_runs.")


class Passenger(Struct, gc=False):
    """Its sender sends it again if no answer comes."""

    subject: str
    data: bytes
    headers: str
    token: str
    is_wanted: Callable[[str], bool]
    on_ack: Callable[[str, Ack], None]


class GroupCommit:
    def __init__(self, connection: Connection) -> None:
        self._lanes = [(prefix, _Lane(connection)) for prefix in _STREAM_PREFIXES]

    def board(self, passenger: Passenger) -> bool:
        """False for a message of another stream, which its sender must publish itself."""
        for prefix, lane in self._lanes:
            if passenger.subject.startswith(prefix):
                lane.board(passenger)
                return True
        return False


class _Lane:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._loop = asyncio.get_running_loop()
        self._gathered: deque[Passenger] = deque()
        self._under_way: dict[str, list[Passenger]] = {}  # by reply subject
        self._departure: asyncio.Handle | None = None
        self._refused_batches = RefusedBatches()
        self._tokens = itertools.count()
        self._inbox = connection.new_inbox()
        connection.subscribe(f"{self._inbox}.*", self._on_answer)

    def board(self, passenger: Passenger) -> None:
        self._gathered.append(passenger)
        if self._departure is None:
            self._departure = self._loop.call_soon(self._depart)

    def _depart(self) -> None:
        self._under_way.clear()
        flight: list[Passenger] = []
        size = 0
        while self._gathered and len(flight) < BATCH_MESSAGES and size < BATCH_BYTES:
            if (passenger := self._gathered.popleft()).is_wanted(passenger.token):
                flight.append(passenger)
                size += len(passenger.data)
        self._departure = self._loop.call_later(_FLIGHT_TIMEOUT, self._depart) if flight else None
        fits = self._connection.fits
        if len(flight) >= _MIN_BATCH and all(fits(p.data, p.headers + BATCH_HEADER_ROOM) for p in flight):
            publish_batch(self._connection, flight, self._reply_for(flight))
        else:
            self._send_singly(flight)

    def _send_singly(self, flight: list[Passenger]) -> None:
        for each in flight:
            if each.is_wanted(each.token) and self._connection.fits(each.data, each.headers):
                self._connection.publish(each.subject, each.data, self._reply_for([each]), each.headers)

    def _reply_for(self, passengers: list[Passenger]) -> str:
        reply = f"{self._inbox}.{next(self._tokens)}"
        self._under_way[reply] = passengers
        return reply

    def _on_answer(self, answer: Message) -> None:
        passengers = self._under_way.pop(answer.subject, None)
        if passengers is None:
            return
        ack = read_ack(answer)
        if ack.error is not None and len(passengers) > 1:
            self._refused_batches.note(ack.error)
            self._send_singly(passengers)
        else:
            for seq, passenger in enumerate(passengers, ack.seq - len(passengers) + 1):
                passenger.on_ack(passenger.token, Ack(seq, ack.error, ack.duplicate))
        if not self._under_way and self._departure is not None:
            self._departure.cancel()
            self._departure = self._loop.call_soon(self._depart)
