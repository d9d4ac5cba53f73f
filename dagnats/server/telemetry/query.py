"""Reading spans and logs back from the TELEMETRY stream."""

import asyncio
import base64
import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from msgspec import Struct

from dagnats.errors import Unavailable
from dagnats.jetstream import api
from dagnats.jetstream.connection import Connection
from dagnats.jetstream.follower import Follower
from dagnats.jetstream.message import Stored
from dagnats.protocol import subjects, telemetry, wire
from dagnats.protocol.times import format_time

MAX_SPANS = 200_000
_CHECK_SECONDS = 5.0


class FoundSpan(Struct, gc=False):
    trace_id: str
    span_id: str
    parent_span_id: str
    name: str
    start_time: str
    duration_ns: int
    error: str
    attributes: dict[str, Any]


@contextlib.contextmanager
def following(
    connection: Connection, subject: str, since_ns: int, on_record: Callable[[Stored], None]
) -> Iterator[Follower]:
    """Go workers add their service's name, and more, to the subject."""
    filters = [subject, f"{subject}.>"]
    follower = Follower(connection, subjects.TELEMETRY, filters, on_record, start_ns=max(since_ns, 1))
    try:
        yield follower
    finally:
        follower.stop()


async def catch_up(connection: Connection, follower: Follower) -> None:
    """Raises Unavailable, where the follower would try for ever."""
    while not follower.caught_up.is_set():
        if not await api.find(connection, f"STREAM.INFO.{subjects.TELEMETRY}"):
            raise Unavailable(f"the stream {subjects.TELEMETRY} is missing")
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(follower.caught_up.wait(), _CHECK_SECONDS)


async def scan_spans(
    connection: Connection,
    on_span: Callable[[FoundSpan], None],
    since_ns: int,
    until_ns: int = 0,
    *,
    containing: bytes = b"",
) -> None:
    """The spans that were stored in that time, which is when they ended."""

    def on_record(stored: Stored) -> None:
        if 0 < until_ns < stored.time_ns:
            follower.caught_up.set()
        elif containing in stored.message.data and (span := _read_span(stored.message.data)):
            on_span(span)

    with following(connection, telemetry.SPANS, since_ns, on_record) as follower:
        await catch_up(connection, follower)


async def read_trace(
    connection: Connection, trace_id: str, since_ns: int, until_ns: int = 0
) -> list[FoundSpan]:
    """By start time, at most MAX_SPANS. Of a span that ended twice, as after a resume, the last counts."""
    found: dict[str, FoundSpan] = {}

    def keep(span: FoundSpan) -> None:
        if span.trace_id == trace_id and len(found) < MAX_SPANS:
            found[span.span_id] = span

    await scan_spans(
        connection, keep, since_ns, until_ns, containing=base64.b64encode(bytes.fromhex(trace_id))
    )
    return sorted(found.values(), key=lambda span: span.start_time)


def _read_span(data: bytes) -> FoundSpan | None:
    try:
        span = wire.decode(telemetry.SPAN, data)
        start, end = int(span.start_time_unix_nano), int(span.end_time_unix_nano)
    except ValueError:  # any program may write here
        return None
    if not (0 <= start < 1 << 64 and 0 <= end < 1 << 64):
        return None
    status = span.status or telemetry.SpanStatus()
    return FoundSpan(
        span.trace_id.hex(),
        span.span_id.hex(),
        span.parent_span_id.hex(),
        span.name,
        format_time(start),
        max(end - start, 0),
        status.message or "error" if status.code in (telemetry.STATUS_ERROR, 2) else "",
        {each.key: next(iter(each.value.values()), None) for each in span.attributes},
    )
