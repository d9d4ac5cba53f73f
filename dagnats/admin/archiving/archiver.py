"""The archiver's steps. It may be killed between any two writes: a new one goes on from what is stored.

1. `write` stores a segment. Its runs are still in the log, with their snapshots.
2. `purge` waits until the segment has had time to reach the disk, and reads it back. Then it deletes the
   snapshots, then the messages, and then moves the cursor past the segment.
3. `tidy` merges small segments, and deletes those that were replaced.

One `write` and one `purge` may run side by side. Any other step runs alone.
"""

import asyncio
import contextlib
import logging
from collections.abc import Sequence
from functools import partial

from dagnats.admin.archiving import late_events, purging
from dagnats.admin.archiving.gathering import Gathering
from dagnats.admin.archiving.leftovers import Leftovers
from dagnats.admin.archiving.lock import Lock
from dagnats.admin.archiving.selection import Candidate, Selection
from dagnats.protocol.times import MINUTE, SECOND
from dagnats.runtime.concurrency import map_bounded
from dagnats.store import segments
from dagnats.store.log_positions import ack_floor
from dagnats.store.run_logs import QUIET_TIME
from dagnats.store.segments import ArchivedRun, DamagedSegment, Entry, Record, Segment, Segments
from dagnats.store.store import Store

log = logging.getLogger(__name__)

# Linux writes a file's pages out within this time, even if NATS does not sync.
SYNC_TIME = 35 * SECOND

_CURSOR_KEY = "archive.purged"
_CONCURRENCY = 16
_LOOK_UPS_MAX = 200  # beyond which a sweep looks only at the runs that the last one found too
_MERGED_SEGMENTS = 16
_SMALL_RUNS = 500
_SMALL_BYTES = 1 << 20
_ABANDONED_AFTER = 5 * MINUTE


class Archiver:
    """`beyond` finished runs stay in the log; with None, all. The store's clock must have been started."""

    def __init__(
        self, store: Store, beyond: int | None, *, sync_time: int = SYNC_TIME, quiet_time: int = QUIET_TIME
    ) -> None:
        self._store, self._segments, self._lock = store, Segments(store), Lock(store)
        self._sync_time, self._quiet_time = sync_time, quiet_time
        self._selection = None if beyond is None else Selection(store, beyond)
        self._written: set[int] = set()  # the revisions of snapshots that wait for `purge`, after a rewind
        self._taken: Segment | None = None  # the last segment that `purge` has begun with
        self._leftovers = Leftovers(store, patience=quiet_time * 3 // 2)
        self._tidy_version = (0, 0)
        self._without_snapshot: set[str] = set()
        self._log_access = asyncio.Lock()  # a log that is read while it is purged could have holes

    async def write(self) -> bool:
        """Store a segment if any run is due. True if more are."""
        if (selection := self._selection) is None:
            return False
        if selection.rewind_if_due():
            self._written = await self._waiting_revisions()
        quiet_since = self._store.clock.now_ns() - self._quiet_time
        batch, position, has_more = await selection.next_batch(quiet_since)
        if batch := [each for each in batch if each.revision not in self._written]:
            async with self._lock.shared():  # before the logs are read, or a removed run might come back
                if runs := await self._gather(selection, batch, quiet_since):
                    segment = await self._segments.write(runs, confirm=self._lock.confirm)
                    log.debug("%s has %d runs", segment.name, len(runs))
        selection.position = position
        return has_more

    async def purge(self) -> bool:
        """Take the runs of one segment out of the log. True if there is more to do at once."""
        last_seq, _ = await self._segments.version()
        cursor = await purged_through(self._store) if last_seq else 0
        if last_seq < cursor:  # a power cut has taken the archive's end
            await self._store.bucket("cursors").put(_CURSOR_KEY, b"%d" % last_seq)
            cursor = last_seq
        if last_seq == cursor:
            return False
        after_seq = await self._taken_through(cursor)
        leftovers, now_ns = self._leftovers, self._store.clock.now_ns()
        if not leftovers.is_due(now_ns) and not await self._next_to_purge(after_seq):
            return False
        async with self._lock.shared():
            if segment := await self._next_to_purge(after_seq):
                leftovers.add(segment.info.seq, *await self._drop_snapshots(segment), now_ns)
                self._taken = segment
            async with self._log_access:
                self._lock.check()
                purged_seq = await leftovers.purge(now_ns)
            if purged_seq > cursor:
                await self._store.bucket("cursors").put(_CURSOR_KEY, b"%d" % purged_seq)
            leftovers.forget_through(purged_seq)
        return segment is not None

    async def tidy(self) -> None:
        version = await self._segments.version()
        if version == self._tidy_version:
            return
        async with self._lock.held():
            stored, cursor = await self._segments.stored(), await purged_through(self._store)
            names, is_settled = {segment.name for segment in stored}, True
            for segment in stored:
                if names.intersection(segment.replaces):
                    is_settled &= await self._delete_replaced(segment)
            small = [each for each in segments.current(stored) if _is_small(each) and is_purged(each, cursor)]
            if len(small) >= _MERGED_SEGMENTS:
                await self._merge(small[: 2 * _MERGED_SEGMENTS])
        if is_settled:
            self._tidy_version = version

    async def sweep(self) -> None:
        """Remove the chunks that a write or a deletion left when it was cut short, and late events."""
        if not (await self._segments.version())[1]:
            return
        run_ids = await late_events.runs_without_snapshot(self._store) if self._selection else []
        if len(run_ids) > _LOOK_UPS_MAX:  # most have only just started, or are about to be purged
            before, self._without_snapshot = self._without_snapshot, set(run_ids)
            run_ids = sorted(before & self._without_snapshot)
        async with self._lock.held():
            await self._segments.fence()  # or a segment might be completed without its chunks
            await self._segments.sweep_chunks(self._store.clock.now_ns() - _ABANDONED_AFTER)
            await map_bounded(
                partial(late_events.delete_late, self._store, self._lock), run_ids, _CONCURRENCY
            )

    async def _waiting_revisions(self) -> set[int]:
        revisions: set[int] = set()
        for segment in await self._segments.stored(await purged_through(self._store) + 1):
            with contextlib.suppress(DamagedSegment, segments.SegmentGone):
                revisions.update(entry.snapshot_revision for entry in await self._segments.directory(segment))
        return revisions

    async def _gather(
        self, selection: Selection, batch: list[Candidate], quiet_since: int
    ) -> list[ArchivedRun]:
        store = self._store
        gathering = Gathering(store)
        async with self._log_access:
            await gathering.read(batch)
        for each in gathering.postponed:
            selection.retry_soon(each)
        floors = [await ack_floor(store, shard) for shard in range(store.layout.shards)]
        runs: list[ArchivedRun] = []
        for each in batch:
            if records := gathering.logs.get(each.summary.run_id):
                # Until its events are acked, it may still owe its parent a result.
                if records[-1].seq > floors[each.shard] or records[-1].time_ns > quiet_since:
                    selection.retry_soon(each)
                else:
                    runs.append((_entry(each, records), records))
        return runs

    async def _taken_through(self, cursor: int) -> int:
        """Without its segment, a waiting sequence may be an only copy, or an event of another store."""
        if taken := self._taken:
            if taken.info.seq > cursor and await self._segments.objects.info(taken.name):
                return taken.info.seq
            self._leftovers.forget_through(taken.info.seq)
            self._taken = None
        return cursor

    async def _next_to_purge(self, after_seq: int) -> Segment | None:
        waiting = segments.current(await self._segments.stored(after_seq + 1))
        return waiting[0] if waiting and self._is_synced(waiting[0]) else None

    async def _drop_snapshots(self, segment: Segment) -> tuple[purging.Doomed, set[int]]:
        """Returns what may then leave the log, and where its runs begin."""
        if segment.was_written_purged:
            return {}, set()
        try:
            runs = await self._segments.read(segment)
        except DamagedSegment as error:
            log.error("%s; what the log still has of its runs stays there", error)
            return {}, set()
        self._lock.check()
        await purging.drop_snapshots(self._store, [entry for entry, _ in runs])
        return await purging.in_stream(self._store, runs), {entry.first_seq for entry, _ in runs}

    async def _delete_replaced(self, segment: Segment) -> bool:
        """False if it is too early."""
        if not self._is_synced(segment):
            return False
        try:
            await self._segments.verify(segment)
        except DamagedSegment as error:
            log.error("%s; the segments that it replaces are kept", error)
        else:
            self._lock.check()
            await self._segments.delete_replaced(segment)
        return True

    async def _merge(self, small: Sequence[Segment]) -> None:
        sound, runs = [], dict[str, ArchivedRun]()
        for segment in small:
            with contextlib.suppress(DamagedSegment):
                for run in await self._segments.read(segment):
                    run_id = run[0].summary.run_id
                    runs[run_id] = max(run, runs.get(run_id, run), key=lambda copy: copy[0].last_seq)
                sound.append(segment)
        if len(sound) > 1:
            await self._segments.write(
                list(runs.values()), replaces=sound, purged=True, confirm=self._lock.confirm
            )

    def _is_synced(self, segment: Segment) -> bool:
        return self._store.clock.now_ns() - segment.info.time_ns >= self._sync_time


async def purged_through(store: Store) -> int:
    """The sequence of the last segment whose runs have left the log."""
    entry = await store.bucket("cursors").get(_CURSOR_KEY)
    return int(entry.value) if entry and entry.value.isdigit() else 0


def is_purged(segment: Segment, cursor: int) -> bool:
    return segment.was_written_purged or segment.info.seq <= cursor


def _is_small(segment: Segment) -> bool:
    return segment.runs < _SMALL_RUNS and segment.raw_bytes < _SMALL_BYTES


def _entry(run: Candidate, records: list[Record]) -> Entry:
    return Entry(run.summary, run.first_seq, records[-1].seq, run.revision, run.parent_run_id)
