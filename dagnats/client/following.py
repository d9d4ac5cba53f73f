"""Following a run while it happens: its log, and the output that its handlers stream."""

import asyncio
import contextlib
from collections import deque
from collections.abc import AsyncGenerator
from typing import Any

from msgspec import Struct

from dagnats.client.reading import Reader, require_run_id
from dagnats.client.stored_chunks import StoredChunks
from dagnats.client.waiting import Waiter
from dagnats.core.state import LogEntry
from dagnats.definition import paths
from dagnats.errors import Unavailable
from dagnats.jetstream.api import is_permanent
from dagnats.jetstream.message import Message
from dagnats.protocol import events, subjects
from dagnats.store import chunks
from dagnats.store.log_positions import ack_floor
from dagnats.store.runs import Runs
from dagnats.store.store import Store

_POLL_SECONDS_MIN = 0.02
_POLL_SECONDS_MAX = 2.0
_SAVE_WAIT_SECONDS_MAX = 5.0
_UNREAD_BYTES_MAX = 32 << 20

_ENDINGS = (events.WORKFLOW_COMPLETED, events.WORKFLOW_FAILED, events.WORKFLOW_CANCELLED)


class StreamChunk(Struct, frozen=True, gc=False):
    """What one call to `stream` in a handler sent."""

    step_id: str
    data: bytes
    attempt: int = 0  # 0 if the worker does not say

    @property
    def value(self) -> Any:
        """`data` as plain JSON data, or as text if a worker in another language sent something else."""
        value = paths.parse_json(self.data)
        return self.data.decode(errors="replace") if value is paths.MISSING else value


def _chunk(message: Message) -> StreamChunk:
    return StreamChunk(message.subject.split(".", 2)[2], message.data, chunks.Label.of(message).attempt)


class Follower:
    def __init__(self, store: Store, runs: Runs, reader: Reader, waiter: Waiter) -> None:
        self._store, self._runs, self._reader, self._waiter = store, runs, reader, waiter
        self._stored_chunks = StoredChunks(store, reader, waiter)

    async def events(
        self, run_id: str, start: int = 1, *, follow: bool = True
    ) -> AsyncGenerator[LogEntry, None]:
        """Each event from sequence `start` on, once and in order; with `follow`, until the run has ended."""
        may_have_ended = (await self._reader.get(run_id)).finished
        ended = False
        # What is published only says when to read: the log alone has the order, and no duplicates.
        published = asyncio.Event()
        subscription = self._store.connection.subscribe(subjects.history(run_id), lambda _: published.set())
        pause = _POLL_SECONDS_MIN
        try:
            while True:
                published.clear()
                try:
                    async for log_entry in self._runs.events(run_id, start):
                        start = log_entry.seq + 1
                        may_have_ended |= log_entry.event.type in _ENDINGS
                        yield log_entry
                    if ended or not follow:
                        return
                    if may_have_ended:
                        run = await self._reader.get(run_id)
                        may_have_ended = run.finished
                        if ended := run.finished and await self._is_acked(run_id, run.seq):
                            continue
                except Unavailable as error:
                    if self._waiter.closed or not follow or is_permanent(error):
                        raise
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(published.wait(), 0.1 if may_have_ended else pause)
                # We may hear of an event before the stream has stored it, so look again soon.
                pause = _POLL_SECONDS_MIN if published.is_set() else min(2 * pause, _POLL_SECONDS_MAX)
        finally:
            subscription.cancel()

    async def wait_until_saved(self, run_id: str) -> None:
        """Give the engine a moment to write the snapshot of the run as it is now."""
        seq = (await self._reader.get(run_id)).seq
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_SAVE_WAIT_SECONDS_MAX):
                while not await self._is_acked(run_id, seq):
                    await asyncio.sleep(_POLL_SECONDS_MIN)

    async def _is_acked(self, run_id: str, seq: int) -> bool:
        return await ack_floor(self._store, subjects.shard_of(run_id, self._store.layout.shards)) >= seq

    async def stream(self, run_id: str, *, replay: bool = False) -> AsyncGenerator[StreamChunk, None]:
        """What the run's handlers stream until it ends: from now, or with `replay` from the first chunk."""
        source = self.replay(run_id) if replay else self.live(run_id)
        async with contextlib.aclosing(source):
            async for _, chunk in source:
                yield chunk

    async def replay(
        self, run_id: str, after: int = 0
    ) -> AsyncGenerator[tuple[int | None, StreamChunk], None]:
        """The chunks past sequence `after`, each with its own."""
        async with contextlib.aclosing(self._stored_chunks.follow(run_id, after)) as found:
            async for stored in found:
                yield stored.seq, _chunk(stored.message)

    async def live(self, run_id: str) -> AsyncGenerator[tuple[int | None, StreamChunk], None]:
        """As `replay`, but from now on. It reads nothing stored, so it knows no sequences."""
        require_run_id(run_id)
        backlog = _Backlog()
        subscription = self._store.connection.subscribe(chunks.of_run(run_id), backlog.add)
        ending = asyncio.create_task(self._waiter.finished(run_id), name=f"wait for run {run_id}")
        ending.add_done_callback(lambda _: backlog.changed.set())
        try:
            while backlog.chunks or not (ending.done() or backlog.overflowed):
                if backlog.chunks:
                    yield None, backlog.take()
                else:
                    backlog.changed.clear()
                    await backlog.changed.wait()
            if backlog.overflowed:
                raise Unavailable(f"run {run_id} streams its output faster than it is read")
            ending.result()
        finally:
            subscription.cancel()
            ending.cancel()


class _Backlog:
    """Chunks that are not read yet. Once it is full it takes no more, so that no reader skips a gap."""

    def __init__(self) -> None:
        self.chunks: deque[StreamChunk] = deque()
        self.changed = asyncio.Event()
        self.overflowed = False
        self._size = 0

    def add(self, message: Message) -> None:
        self.overflowed |= self._size > _UNREAD_BYTES_MAX
        if not self.overflowed:
            self.chunks.append(_chunk(message))
            self._size += len(message.data) + chunks.CHUNK_OVERHEAD_BYTES
        self.changed.set()

    def take(self) -> StreamChunk:
        chunk = self.chunks.popleft()
        self._size -= len(chunk.data) + chunks.CHUNK_OVERHEAD_BYTES
        return chunk
