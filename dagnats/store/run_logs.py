"""Reading a run's log: what the archive has of it, then what the stream has after that.

The archive is asked after the stream is read. A message leaves the stream only once a segment has it, so if
the archive then has nothing, nothing was missing.
"""

import contextlib
import time
from collections.abc import AsyncGenerator
from typing import Final

from dagnats.jetstream import api
from dagnats.jetstream.message import Message, Stored, id_header
from dagnats.protocol import subjects
from dagnats.protocol.times import SECOND
from dagnats.store import snapshots
from dagnats.store.archive import Archive
from dagnats.store.segments import DamagedSegment, Record
from dagnats.store.store import Store

# No run is archived until its log has been quiet for this long.
QUIET_TIME: Final = 10 * SECOND

_RECENT = QUIET_TIME // 2  # which leaves room for clocks that differ
_ID_MADE = "Dagnats-Id-Made"
_CHUNK_MESSAGES = 1000
_CHUNK_BYTES = 4 << 20


def id_made_header(time_ns: int) -> str:
    """For a start whose run cannot have existed before that time. It spares a look into the archive."""
    return f"{_ID_MADE}: {time_ns}\r\n" if time_ns else ""


def starts_new_id(message: Message, stored_ns: int) -> bool:
    """True if no run with its id can be in the archive."""
    made = message.header(_ID_MADE)
    return made.isdecimal() and len(made) < 20 and abs(stored_ns - int(made)) < _RECENT


async def read_stream(
    store: Store, run_id: str, start: int, through: int = 0
) -> AsyncGenerator[Stored, None]:
    """Without the archive: for a reader that goes on from the run's present snapshot."""
    if through and start > through:
        return
    read = api.read_fresh if store.layout.replicas > 1 else api.read
    subject = subjects.stored_history(run_id, store.layout.shards)
    async for stored in read(store.connection, subjects.HISTORY, subject, start):
        if through and stored.seq > through:
            return
        yield stored
        if stored.seq == through:
            return


async def read_log(store: Store, run_id: str, start: int, through: int = 0) -> AsyncGenerator[Stored, None]:
    """The messages from sequence `start` up to `through`, or to the end. Raises DamagedSegment."""
    if through and start > through:
        return
    first: Stored | None = None
    archived: list[Record] = []
    async with contextlib.aclosing(read_stream(store, run_id, start, through)) as stream:
        position, has_more = start, True
        while has_more:
            chunk, has_more = await _next_chunk(stream)
            first = first or (chunk[0] if chunk else None)
            is_recent = first and _is_recent_beginning(first, start)
            if not is_recent and (archived := await _archived(store, run_id, position, first)):
                break
            for stored in chunk:
                position = stored.seq + 1
                yield stored
    if archived:
        subject = subjects.stored_history(run_id, store.layout.shards)
        for record in archived:
            if not through or record.seq <= through:
                yield _as_stored(subject, record)
        async for stored in read_stream(store, run_id, archived[-1].seq + 1, through):
            yield stored


async def _next_chunk(stream: AsyncGenerator[Stored, None]) -> tuple[list[Stored], bool]:
    chunk, size = [], 0
    async for stored in stream:
        chunk.append(stored)
        size += len(stored.message.data)
        if len(chunk) >= _CHUNK_MESSAGES or size >= _CHUNK_BYTES:
            return chunk, True
    return chunk, False


def _is_recent_beginning(first: Stored, start: int) -> bool:
    """Nothing is missing before it, and it is too young for anything after it to have been archived."""
    is_beginning = first.seq == start or starts_new_id(first.message, first.time_ns)
    return is_beginning and abs(time.time_ns() - first.time_ns) < _RECENT


async def _archived(store: Store, run_id: str, start: int, first: Stored | None) -> list[Record]:
    try:
        return await store.shared(Archive).records(run_id, start)
    except DamagedSegment:
        # A segment that is found damaged before its runs are purged leaves them in the stream.
        entry = await store.bucket(snapshots.BUCKET).get(snapshots.key(run_id))
        run = snapshots.decode(entry.message) if entry else None
        if run is None or first is None or first.seq > max(run.first_seq, start):
            raise
        return []


def _as_stored(subject: str, record: Record) -> Stored:
    headers = f"NATS/1.0\r\n{id_header(record.message_id)}\r\n".encode()
    return Stored(record.seq, record.time_ns, Message(subject, "", record.data, headers))
