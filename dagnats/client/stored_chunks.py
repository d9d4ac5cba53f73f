"""Reading what a run's handlers stream from its first chunk on, and never past a gap."""

import asyncio
import contextlib
from collections.abc import AsyncGenerator

from dagnats.client.reading import Reader
from dagnats.client.waiting import Waiter
from dagnats.core.state import Run
from dagnats.errors import Conflict, Unavailable
from dagnats.jetstream import api
from dagnats.jetstream.connection import Refused
from dagnats.jetstream.message import Stored
from dagnats.protocol import subjects
from dagnats.protocol.times import parse_time
from dagnats.store import chunks
from dagnats.store.store import Store

_POLL_SECONDS_MIN = 0.01
_POLL_SECONDS_MAX = 2.0
_PAGE_BYTES = 256 << 10
_OVERRUN = 0.9  # of the stream's max_bytes: the engine keeps it emptier, unless it is down or behind


class _Gap(Unavailable):
    """Reading again will not help."""


class StoredChunks:
    def __init__(self, store: Store, reader: Reader, waiter: Waiter) -> None:
        self._store, self._reader, self._waiter = store, reader, waiter

    async def follow(self, run_id: str, after: int) -> AsyncGenerator[Stored, None]:
        """Each chunk past sequence `after`, until the run has ended."""
        cursor = await self._open(await self._reader.get(run_id), after)
        # What is published only says when to read: the stream alone has the order.
        changed = asyncio.Event()
        subscription = self._store.connection.subscribe(chunks.of_run(run_id), lambda _: changed.set())
        ending = asyncio.create_task(self._waiter.finished(run_id), name=f"wait for run {run_id}")
        ending.add_done_callback(lambda _: changed.set())
        pause = _POLL_SECONDS_MIN
        try:
            while True:
                changed.clear()
                if has_ended := ending.done():
                    ending.result()
                try:
                    async with contextlib.aclosing(cursor.read(to_the_end=has_ended)) as found:
                        async for stored in found:
                            yield stored
                    if has_ended:
                        return
                except _Gap as gap:
                    raise Unavailable(f"some of the output of run {run_id} is gone: {gap}") from None
                except Unavailable as error:
                    if self._waiter.closed or isinstance(error, Refused) or api.is_permanent(error):
                        raise
                await asyncio.sleep(_POLL_SECONDS_MIN)  # so that quick chunks share a read
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(changed.wait(), pause)
                pause = _POLL_SECONDS_MIN if changed.is_set() else min(2 * pause, _POLL_SECONDS_MAX)
        finally:
            subscription.cancel()
            ending.cancel()

    async def _open(self, run: Run, after: int) -> "_Cursor":
        await self._store.require_format(2, "replaying streamed output")
        info = await chunks.describe(self._store)
        if info is None or (since_ns := chunks.kept_since_ns(info)) is None:
            raise Conflict("streamed output cannot be replayed: the setting stream_replay is off")
        created_ns = parse_time(run.created_at)
        if created_ns < since_ns:
            raise Unavailable(f"run {run.run_id} started before this store kept streamed output")
        if run.finished and parse_time(info["ts"]) > parse_time(run.completed_at) + chunks.KEPT_NS:
            raise Unavailable(f"run {run.run_id} ended over an hour ago, and its streamed output is gone")
        return _Cursor(self._store, run.run_id, created_ns, after)


class _Cursor:
    """A place in a run's stored chunks, which never moves past a gap."""

    def __init__(self, store: Store, run_id: str, created_ns: int, after: int) -> None:
        self._store, self._run_id, self._created_ns, self._seq = store, run_id, created_ns, after
        self._is_from_start = not after
        self._next_numbers: dict[str, int] = {}  # by delivery

    async def read(self, *, to_the_end: bool) -> AsyncGenerator[Stored, None]:
        connection, subject = self._store.connection, chunks.of_run(self._run_id)
        if to_the_end:
            await chunks.flush(self._store)
        more = True
        while more:
            query = {"seq": self._seq + 1, "next_by_subj": subject, "max_bytes": _PAGE_BYTES}
            page, more = await api.read_page(connection, subjects.CHUNKS, **query)
            if page or to_the_end:
                await self._require_nothing_removed()
            for stored in page:
                self._require_next(chunks.Label.of(stored.message))
                self._seq = stored.seq
                yield stored
            more |= to_the_end and bool(page)  # a replica may lag, but an empty page is the leader's word

    async def _require_nothing_removed(self) -> None:
        if await chunks.removed_through(self._store, self._run_id) > self._seq:
            raise _Gap("it was more than is kept for a run, or has expired")
        if self._next_numbers:  # then the chunks' own numbers show what NATS has dropped
            return
        info = await chunks.describe(self._store)
        if info is None or chunks.kept_since_ns(info) is None:
            raise _Gap("the store keeps it no longer")
        state = info["state"]
        is_overrun = 0 < _OVERRUN * info["config"]["max_bytes"] < state["bytes"]
        if (
            is_overrun
            and state["first_seq"] > self._seq + 1
            and parse_time(state["first_ts"]) > self._created_ns
        ):
            raise _Gap(f"the stream {subjects.CHUNKS} is full")

    def _require_next(self, label: chunks.Label) -> None:
        if label.delivery:
            first = 0 if self._is_from_start else label.number
            if label.number != self._next_numbers.get(label.delivery, first):
                raise _Gap("NATS did not get or keep a chunk")
            self._next_numbers[label.delivery] = label.number + 1
