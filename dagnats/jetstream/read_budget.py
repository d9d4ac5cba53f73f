"""Bounding the bytes that a connection has asked streams for and not yet received.

A server cuts off a client for which more than `max_pending` bytes wait: 64 MiB unless it is set otherwise.
"""

import asyncio
from collections import deque
from dataclasses import dataclass, field
from types import TracebackType
from weakref import WeakKeyDictionary

from dagnats.errors import Unavailable
from dagnats.jetstream.connection import Connection

_BUDGET_BYTES = 24 << 20  # the rest is for pulls and subscriptions
_STOCK_MAX_PAYLOAD = 1 << 20


@dataclass
class _Stream:
    # The size of an answer is not known beforehand. It is taken to be the largest possible at first and
    # after a failure, and then follows the recent answers, but never below the stock `max_payload`.
    message_bytes: int
    in_flight: int = 0
    waiting: "deque[tuple[Reservation, asyncio.Future[None]]]" = field(default_factory=deque)


@dataclass
class _Budget:
    reserved: int = 0
    streams: dict[str, _Stream] = field(default_factory=dict)
    waiting: int = 0


_budgets: WeakKeyDictionary[Connection, _Budget] = WeakKeyDictionary()


class Reservation:
    """Room for one message in base64, plus `extra_bytes`, for as long as its `async with` lasts.

    A stream with no read in flight never waits, so that large runs cannot hold up the reading of leases.
    """

    def __init__(self, connection: Connection, stream: str, extra_bytes: int = 0) -> None:
        self._max_payload, self._extra_bytes = connection.max_payload, extra_bytes
        self._budget = _budgets.get(connection) or _budgets.setdefault(connection, _Budget())
        streams = self._budget.streams
        self._stream = streams.get(stream) or streams.setdefault(stream, _Stream(self._max_payload))
        self._bytes = 0

    def received(self, largest_message: int) -> None:
        self._stream.message_bytes = max(largest_message, self._stream.message_bytes * 7 // 8)

    async def __aenter__(self) -> "Reservation":
        if not self._stream.waiting and self._take():
            return self
        turn: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._stream.waiting.append((self, turn))
        self._budget.waiting += 1
        try:
            await turn
        except asyncio.CancelledError:
            if self._bytes:
                self._release()
            raise
        return self

    async def __aexit__(self, kind: object, error: BaseException | None, trace: TracebackType | None) -> None:
        if type(error) is Unavailable:  # no answer: those who wait would each take as long to learn that
            stream = self._stream
            stream.message_bytes = max(stream.message_bytes, self._max_payload)
            self._budget.waiting -= len(stream.waiting)
            while stream.waiting:
                if not (turn := stream.waiting.popleft()[1]).done():
                    turn.set_exception(Unavailable(str(error)))
        self._release()

    def _take(self) -> bool:
        size = max(self._stream.message_bytes, _STOCK_MAX_PAYLOAD) * 4 // 3 + self._extra_bytes
        if self._stream.in_flight and self._budget.reserved + size > _BUDGET_BYTES:
            return False
        self._bytes = size
        self._budget.reserved += size
        self._stream.in_flight += 1
        return True

    def _release(self) -> None:
        budget = self._budget
        budget.reserved -= self._bytes
        self._stream.in_flight -= 1
        if not budget.waiting:
            return
        waited_for = (stream for stream in budget.streams.values() if stream.waiting)
        for stream in sorted(waited_for, key=lambda each: each.in_flight):
            while stream.waiting:
                reservation, turn = stream.waiting[0]
                if not turn.done():
                    if not reservation._take():
                        break
                    turn.set_result(None)
                stream.waiting.popleft()
                budget.waiting -= 1
