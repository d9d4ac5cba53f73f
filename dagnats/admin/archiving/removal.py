"""Removing runs from the archive: a segment is deleted, or written again without them.

Most archived runs have nothing anywhere else, and cost no request. A run that can still move, because it
failed or is not purged yet, is first claimed in its log, as `admin.retention` does it.
"""

import asyncio
import contextlib
import logging
from collections.abc import Awaitable, Callable
from itertools import accumulate

from dagnats.admin.archiving.archiver import is_purged, purged_through
from dagnats.admin.archiving.lock import Lock
from dagnats.admin.archiving.purging import delete_each
from dagnats.core.state import FAILED, Run
from dagnats.errors import Conflict
from dagnats.jetstream import api
from dagnats.jetstream.message import expect_header
from dagnats.protocol import events, subjects, wire
from dagnats.protocol.times import MINUTE, parse_time
from dagnats.runtime.concurrency import map_bounded
from dagnats.store import chunks, segments, snapshots
from dagnats.store.archive import Archive
from dagnats.store.log_positions import is_removal, last_entry, wait_until_deletable
from dagnats.store.runs import Runs
from dagnats.store.segments import ArchivedRun, DamagedSegment, Entry, Segment, Segments
from dagnats.store.store import Store

log = logging.getLogger(__name__)

_CLAIMS_KEY = "archive.claims"  # where in the log the claims are that may have to be cleared
_CONCURRENCY = 32
_TIMEOUT_SECONDS = 30.0
_MARKER_TIME = 10 * MINUTE  # an index that was away for less relies on markers


class Removal:
    """One pass, under the lock. `is_removable` judges a run that has moved since it was archived."""

    def __init__(
        self,
        store: Store,
        runs: Runs,
        lock: Lock,
        is_removable: Callable[[Run, int], Awaitable[bool]],
        *,
        dry_run: bool,
    ) -> None:
        self._store, self._runs, self._lock, self._segments = store, runs, lock, Segments(store)
        self._is_removable, self._dry_run = is_removable, dry_run
        self._snapshots, self._scheduled = store.bucket(snapshots.BUCKET), store.bucket("scheduled_runs")
        self._cursors = store.bucket("cursors")
        self.count = 0
        self.claimed: set[str] = set()  # of those that were counted, the ones that may have a snapshot
        self._counted: dict[str, str] = {}  # when the others ended, if a later segment may have them too
        self._saved: dict[str, bool] = {}
        self._with_letters = self._with_schedules = self._with_chunks = set[str]()
        self._claims: dict[str, int] = {}  # by run, the sequences of those that are still in the log
        self._cursor = self._now_ns = 0

    async def clear_old_claims(self) -> None:
        """Those of a removal that was cut short when its runs had left the archive."""
        store = self._store
        if self._dry_run or not (await self._segments.version())[0]:
            return
        if (noted := await self._cursors.get(_CLAIMS_KEY)) is None:
            return
        first, last = map(int, noted.value.split())
        async for stored in api.read(store.connection, subjects.HISTORY, ">", first):
            if stored.seq > last:
                break
            run_id = stored.message.subject.rpartition(".")[2]
            if is_removal(stored) and not (
                await store.shared(Archive).has(run_id) or await self._snapshots.get(snapshots.key(run_id))
            ):
                self._claims[run_id] = stored.seq
        await self._clear_claims()

    async def _clear_claims(self) -> None:
        """Those that the engine does not ack in time are left to the next removal."""
        due = await wait_until_deletable(self._store, self._claims)
        await delete_each(self._store, [self._claims.pop(run_id) for run_id in due])
        if not self._claims:
            await self._cursors.delete(_CLAIMS_KEY)

    async def due_segments(self, ended_by: str) -> list[Segment]:
        if not (await self._segments.version())[1]:
            return []
        found = segments.current(await self._segments.stored())
        # The oldest first, so that an older copy of a run does not outlive the newer.
        return sorted(
            (each for each in found if each.first_ended <= ended_by), key=lambda each: each.last_seq
        )

    async def remove(self, due: list[Segment], ended_by: str, saved: dict[str, bool]) -> None:
        """`saved` has each run with a snapshot, and whether it has ended."""
        store, self._saved = self._store, saved
        self._with_letters = {
            each.split(".")[1] for each in await api.subjects_of(store.connection, subjects.DEAD_LETTERS)
        }
        self._with_schedules = {
            each.rpartition(".")[2]
            for each in await api.subjects_of(store.connection, self._scheduled.stream)
        }
        if await chunks.describe(store):
            kept = await api.subjects_of(store.connection, subjects.CHUNKS)
            self._with_chunks = {token for each in kept for token in each.split(".")}
        self._cursor = await purged_through(store)
        self._now_ns = parse_time(
            (await api.request(store.connection, f"STREAM.INFO.{segments.STREAM}"))["ts"]
        )
        first_ends = list(accumulate((each.first_ended for each in reversed(due)), min))
        kept_since = ""
        for segment, since in zip(due, reversed(first_ends), strict=True):
            if since > kept_since:
                kept_since = since
                self._counted = {run_id: end for run_id, end in self._counted.items() if end >= since}
            try:
                await self._remove_from(segment, ended_by)
            except DamagedSegment as error:
                if error.name != segment.name or segment.last_ended > ended_by:
                    log.error("%s; it is removed once all its runs are old enough", error)
                    continue
                self.count += segment.runs
                if not self._dry_run:
                    self._lock.check()
                    await self._segments.delete(segment)
        if self._claims:
            await self._clear_claims()

    async def _remove_from(self, segment: Segment, ended_by: str) -> None:
        entries, purged = await self._segments.directory(segment), is_purged(segment, self._cursor)
        due = [
            entry
            for entry in entries
            if entry.summary.completed_at <= ended_by and self._saved.get(entry.parent_run_id, True)
        ]
        if not due:
            return
        if segment.last_ended > ended_by:
            await self._segments.verify(segment)  # before any run is claimed
        self._lock.check()
        movable = [
            entry
            for entry in due
            if not purged or entry.summary.status == FAILED or entry.summary.run_id in self._saved
        ]
        still = {entry.summary.run_id for entry in due} - {entry.summary.run_id for entry in movable}
        verdicts = await map_bounded(self._claim, movable, _CONCURRENCY)
        gone = still | {entry.summary.run_id for entry, goes in zip(movable, verdicts, strict=True) if goes}
        self.count += sum(run_id not in self._counted and run_id not in self.claimed for run_id in still)
        self._counted |= {
            entry.summary.run_id: entry.summary.completed_at for entry in due if entry.summary.run_id in still
        }
        if self._dry_run or not gone:
            return
        traces = (self._with_letters, self._with_schedules, self._with_chunks)
        await map_bounded(
            self._remove_traces, sorted({id for ids in traces for id in still & ids}), _CONCURRENCY
        )
        if self._now_ns - segment.info.time_ns < _MARKER_TIME:
            await self._leave_markers(gone)
        if claims := self._claims.values():
            await self._cursors.put(_CLAIMS_KEY, b"%d %d" % (min(claims), max(claims)))
        staying = [entry for entry in entries if entry.summary.run_id not in gone]
        if kept := await self._read_staying(segment, staying, ended_by) if staying else []:
            await self._segments.write(kept, replaces=[segment], purged=purged, confirm=self._lock.confirm)
        else:
            self._lock.check()
            await self._segments.delete(segment)

    async def _read_staying(self, segment: Segment, staying: list[Entry], ended_by: str) -> list[ArchivedRun]:
        """Damage to another block must not cost a resumed run its past, nor a live parent its child."""
        try:
            runs = await self._segments.read(segment)
        except DamagedSegment:
            if segment.last_ended > ended_by:
                raise
            return await self._segments.salvage(segment, staying)
        run_ids = {entry.summary.run_id for entry in staying}
        return [run for run in runs if run[0].summary.run_id in run_ids]

    async def _claim(self, entry: Entry) -> bool:
        """Remove all of the run but its copies in the archive, and a claim. True if this copy may go."""
        store, run_id = self._store, entry.summary.run_id
        snapshot = await self._snapshots.get(snapshots.key(run_id))
        last = await last_entry(store, run_id)  # before the run is read, so that the run includes it
        try:
            newest = await store.shared(Archive).find(run_id)
        except DamagedSegment as error:  # the copy that counts is there, and goes with that segment
            log.error("an older copy of run %s is removed: %s", run_id, error)
            return True
        if newest and newest.entry.last_seq > entry.last_seq:
            return True
        claim_seq = last.seq if last and is_removal(last) else 0
        if last and not claim_seq and last.seq > entry.last_seq:
            run = await self._runs.load_unless_damaged(run_id)
            if run is None or not await self._is_removable(run, last.seq):
                return False
        if not self._dry_run:
            try:
                claim = wire.encode(wire.Event(events.WORKFLOW_REMOVED, run_id))
                claim_seq = claim_seq or await store.publisher.store(
                    subjects.history(run_id), claim, expect_header(last.seq if last else 0)
                )
            except Conflict:
                return False
            await self._remove_traces(run_id)
            if last:
                subject = subjects.stored_history(run_id, store.layout.shards)
                await self._purge(subjects.HISTORY, filter=subject, seq=max(claim_seq, 2))
            if snapshot:
                await self._snapshots.delete(snapshot.key)
            self._claims[run_id] = claim_seq
        self.count += run_id not in self.claimed and run_id not in self._counted
        self.claimed.add(run_id)
        return True

    async def _remove_traces(self, run_id: str) -> None:
        if run_id in self._with_schedules and await self._scheduled.get(run_id):
            await self._scheduled.delete(run_id)  # left by a timer that died, and would start it again
        if run_id in self._with_chunks:
            await chunks.forget(self._store, run_id)
        if run_id in self._with_letters:
            await self._purge(subjects.DEAD_LETTERS, filter=subjects.dead_letter(run_id, ">"))

    async def _leave_markers(self, run_ids: set[str]) -> None:
        for run_id in run_ids:
            self._snapshots.send_delete(snapshots.key(run_id), expect=0, on_stored=lambda _: None)
        with contextlib.suppress(TimeoutError):  # a full disk takes none
            await asyncio.wait_for(self._store.publisher.flush(), _TIMEOUT_SECONDS)

    async def _purge(self, stream: str, **request: object) -> None:
        await api.request(self._store.connection, f"STREAM.PURGE.{stream}", request, timeout=_TIMEOUT_SECONDS)
