"""Bounds what each run keeps of its streamed output, and removes it an hour after the run's end.

It learns of runs from their chunks, so one that streams nothing costs nothing here.
"""

import asyncio
import logging
from dataclasses import dataclass

from dagnats.errors import Unavailable
from dagnats.jetstream import api, header_scan
from dagnats.jetstream.message import Stored
from dagnats.protocol import names, subjects, wire
from dagnats.protocol.records import RunSummary
from dagnats.protocol.times import MINUTE, parse_time
from dagnats.runtime.retry import Backoff
from dagnats.runtime.ticks import until_tick
from dagnats.server.timer.service import until_released
from dagnats.store import chunks, snapshots
from dagnats.store.archive import Archive
from dagnats.store.log_positions import last_entry
from dagnats.store.segments import DamagedSegment
from dagnats.store.store import Store

log = logging.getLogger(__name__)

_INTERVAL_SECONDS = 1.0
_WINDOW_MESSAGES = 10_000
_FULL = 0.8  # of the stream's max_bytes, where NATS itself would drop chunks, and leave no note


@dataclass(slots=True)
class _Kept:
    first_seq: int
    last_seq: int = 0
    size: int = 0
    check_at_ns: int = 0
    half: tuple[int, int] | None = None  # the sequence and size at which it had half of what it may keep


async def clean_chunks(store: Store, release: asyncio.Event) -> None:
    await until_released(release, ChunkCleaner(store).keep_cleaning())


class ChunkCleaner:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._runs: dict[str, _Kept] = {}  # the longest silent first
        self._next_seq = 1
        self._created = ""
        self._next_expiry_ns = 0

    async def keep_cleaning(self) -> None:
        backoff = Backoff(log)
        while True:
            try:
                await self.clean(self._store.clock.now_ns())
                backoff.reset()
            except Unavailable as error:
                backoff.failed("cannot clean up streamed output", error, permanent=api.is_permanent(error))
            await asyncio.sleep(until_tick(_INTERVAL_SECONDS))

    async def clean(self, now_ns: int) -> None:
        info = await chunks.describe(self._store)
        if info is None or chunks.kept_since_ns(info) is None:
            self._runs.clear()
            return
        state, capacity = info["state"], info["config"]["max_bytes"]
        if info["created"] != self._created or state["last_seq"] + 1 < self._next_seq:
            self._runs, self._next_seq, self._created = {}, 1, info["created"]
        if state["last_seq"] >= self._next_seq:
            await self._note_dropped(state["first_seq"])
            most = min(chunks.RUN_BYTES_MAX, capacity // 4) if capacity > 0 else chunks.RUN_BYTES_MAX
            await self._count(state["last_seq"] + 1, most)
            if capacity > 0:
                await self._make_room(sum(kept.size for kept in self._runs.values()) - _FULL * capacity)
        if now_ns >= self._next_expiry_ns:
            for run_id, kept in list(self._runs.items()):
                if kept.check_at_ns <= now_ns:
                    await self._expire(run_id, kept, now_ns)
            self._next_expiry_ns = now_ns + MINUTE

    async def _note_dropped(self, first_seq: int) -> None:
        for run_id in [run_id for run_id, kept in self._runs.items() if kept.first_seq < first_seq]:
            # Else they went with the run.
            if await last_entry(self._store, run_id) or await self._store.shared(Archive).has(run_id):
                await self._drop(run_id)
            self._runs.pop(run_id, None)

    async def _count(self, stop: int, most: int) -> None:
        while window := await header_scan.forwards(
            self._store.connection,
            subjects.CHUNKS,
            subjects.ALL_CHUNKS,
            range(self._next_seq, stop),
            _WINDOW_MESSAGES,
        ):
            for stored in window:
                await self._add(stored, most)
        self._next_seq = stop

    async def _add(self, stored: Stored, most: int) -> None:
        self._next_seq = stored.seq + 1
        run_id = stored.message.subject.split(".")[1]
        if not names.is_token(run_id):
            return
        kept = self._runs.pop(run_id, _Kept(stored.seq))
        self._runs[run_id] = kept
        kept.last_seq, kept.check_at_ns = stored.seq, stored.time_ns + chunks.KEPT_NS
        size = stored.message.header("Nats-Msg-Size")
        kept.size += (int(size) if size.isdecimal() else 0) + chunks.CHUNK_OVERHEAD_BYTES
        if kept.half is None:
            if kept.size > most // 2:
                kept.half = stored.seq, kept.size
        elif kept.size > most:
            through, freed = kept.half
            await chunks.trim(self._store, run_id, through)
            kept.first_seq, kept.size, kept.half = stored.seq, kept.size - freed, None

    async def _make_room(self, excess: float) -> None:
        while excess > 0 and self._runs:
            run_id, kept = next(iter(self._runs.items()))
            await self._drop(run_id)
            excess -= kept.size

    async def _drop(self, run_id: str) -> None:
        await chunks.trim(self._store, run_id, self._runs[run_id].last_seq)
        del self._runs[run_id]

    async def _expire(self, run_id: str, kept: _Kept, now_ns: int) -> None:
        snapshot = await self._store.bucket(snapshots.BUCKET).get(snapshots.key(run_id))
        status = snapshot.message.header("Dagnats-Status") if snapshot else ""
        if snapshot and status in wire.TERMINAL:
            kept.check_at_ns = parse_time(snapshot.message.header("Dagnats-Completed")) + chunks.KEPT_NS
        elif snapshot or await last_entry(self._store, run_id):
            kept.check_at_ns = now_ns + chunks.KEPT_NS - MINUTE  # its snapshot may lag
        elif archived := await self._archived(run_id):
            status, kept.check_at_ns = archived.status, parse_time(archived.completed_at) + chunks.KEPT_NS
        if kept.check_at_ns > now_ns:
            return
        if status == "failed":  # it may be resumed, and then its readers must see the gap
            await self._drop(run_id)
        else:
            await chunks.forget(self._store, run_id)
            del self._runs[run_id]

    async def _archived(self, run_id: str) -> RunSummary | None:
        try:
            copy = await self._store.shared(Archive).find(run_id)
        except DamagedSegment:
            return None
        return copy.entry.summary if copy else None
