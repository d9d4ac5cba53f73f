"""Reading a stream's headers from its end, without the bodies."""

from collections.abc import AsyncIterator
from contextlib import aclosing

from dagnats.jetstream import api, stream_scan
from dagnats.jetstream.connection import Connection
from dagnats.jetstream.message import Stored

_FIRST_WINDOW = 500
_WINDOW_MESSAGES = 16_000


async def extent(connection: Connection, stream: str) -> range:
    """The sequences that the stream has now, holes included."""
    state = await api.stream_state(connection, stream)
    return range(max(state["first_seq"], 1), state["last_seq"] + 1)


async def backwards(
    connection: Connection, stream: str, subject: str, within: range
) -> AsyncIterator[list[Stored]]:
    """Windows of messages: the newest window first, and in each the oldest message first."""
    width, stop = _FIRST_WINDOW, within.stop
    while stop > within.start:
        start = max(stop - width, within.start)
        if window := await forwards(connection, stream, subject, range(start, stop)):
            yield window
        stop, width = start, min(2 * width, _WINDOW_MESSAGES)


async def windows(connection: Connection, stream: str, subject: str) -> AsyncIterator[list[Stored]]:
    """All that the stream has now, the oldest first."""
    left = await extent(connection, stream)
    while window := await forwards(connection, stream, subject, left, _WINDOW_MESSAGES):
        yield window
        left = range(window[-1].seq + 1, left.stop)


async def forwards(
    connection: Connection, stream: str, subject: str, within: range, limit: int = 0
) -> list[Stored]:
    found: list[Stored] = []
    if not within:
        return found
    expected = min(limit or len(within), len(within), stream_scan.PULL_MESSAGES)
    scan = stream_scan.pages(connection, stream, within.start, expected, subject=subject, headers_only=True)
    async with aclosing(scan) as pages:
        async for page in pages:
            found += (stored for stored in page if stored.seq < within.stop)
            if page[-1].seq >= within[-1] or 0 < limit <= len(found):
                break
    return found[: limit or None]
