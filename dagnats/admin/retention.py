"""Removing finished runs, whole, and never one that is live.

A failed run can come back to life, so its removal and its resumption each append to its log on condition
that nothing else has: only one of them wins. The snapshot goes last, so that a removal that was cut short is
found, and finished, by the next. That condition also makes a stale read harmless: any other end is final.
"""

import asyncio
import contextlib
import heapq
import time
from collections.abc import AsyncIterator, Callable
from functools import partial
from itertools import takewhile
from operator import attrgetter

from dagnats.admin.archiving.lock import Lock
from dagnats.admin.archiving.removal import Removal
from dagnats.core.state import FAILED, TERMINAL, Run
from dagnats.errors import Conflict
from dagnats.jetstream import api, header_scan
from dagnats.jetstream.kv import Entry
from dagnats.jetstream.message import Stored, expect_header
from dagnats.protocol import events, subjects, wire
from dagnats.protocol.times import SECOND, format_time
from dagnats.runtime.concurrency import map_bounded
from dagnats.store import chunks, resources, snapshots
from dagnats.store.definitions import Definitions
from dagnats.store.log_positions import ack_floor, is_removal, last_entry, wait_until_deletable
from dagnats.store.runs import Runs
from dagnats.store.segments import DamagedSegment, SegmentGone, Segments, current
from dagnats.store.store import Store

_CONCURRENCY = 32
_PURGE_TIMEOUT_SECONDS = 30.0


class Retention:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._runs = Runs(store, Definitions(store))
        self._snapshots = store.bucket(snapshots.BUCKET)
        self._scheduled = store.bucket("scheduled_runs")
        self._ack_floors = [0] * store.layout.shards  # as last read
        self._has_chunks = False
        self._claims: dict[str, tuple[int, Entry]] = {}  # by run: its claim's sequence, and its snapshot

    async def remove_runs(self, ended_by_ns: int, *, dry_run: bool = False, quick: bool = False) -> int:
        """Remove the runs that had finished by an instant, and return how many.

        `quick` stops at the snapshots written after it, and so leaves those that were rebuilt for later.
        """
        ended_by, lock = format_time(max(ended_by_ns, 0)), Lock(self._store)
        is_removable = partial(self._is_removable, ended_by=ended_by)
        archived = Removal(self._store, self._runs, lock, is_removable, dry_run=dry_run)
        async with lock.held(if_writable=True):
            if not dry_run:  # an archiver that was frozen may hold a copy of any run
                await Segments(self._store).fence()
            await archived.clear_old_claims()
            # The archive first, or its copy of a run would take the place of the one in the log.
            if due := await archived.due_segments(ended_by):
                await archived.remove(due, ended_by, await self._saved_runs())
            removed = await self._remove_saved(ended_by_ns, archived.claimed, dry_run, quick)
            if removed and not dry_run:
                await lock.confirm()  # or an archiver may have copied some of them meanwhile
            return archived.count + removed

    async def _remove_saved(self, ended_by_ns: int, counted: set[str], dry_run: bool, quick: bool) -> int:
        ended_by, removed = format_time(max(ended_by_ns, 0)), 0
        async for window in self._windows():
            kept = await chunks.describe(self._store)
            self._has_chunks = bool(kept and kept["state"]["messages"])
            run_ids = [entry.key.removeprefix("run.") for entry in window if "" < _ended(entry) <= ended_by]
            run_ids = [run_id for run_id in run_ids if run_id not in counted]
            removed += sum(
                await map_bounded(lambda id: self._remove(id, ended_by, dry_run), run_ids, _CONCURRENCY)
            )
            await self._finish_claimed()
            if quick and window[-1].time_ns > ended_by_ns:
                break
        return removed

    async def end_of_newest(self, count: int) -> str:
        """When the run ended that `count` finished runs are newer than. Empty if there is none."""
        newest: list[str] = []
        async for window in self._windows():
            newest = heapq.nlargest(count + 1, [*newest, *filter(None, map(_ended, window))])
        archive = Segments(self._store)
        if (await archive.version())[1]:
            saved = await self._saved_runs()
            for segment in sorted(
                current(await archive.stored()), key=attrgetter("last_ended"), reverse=True
            ):
                if len(newest) > count and segment.last_ended <= newest[count]:
                    break
                with contextlib.suppress(DamagedSegment, SegmentGone):  # so that more are kept, not fewer
                    runs = (entry.summary for entry in await archive.directory(segment))
                    ends = [run.completed_at for run in runs if run.run_id not in saved]
                    newest = heapq.nlargest(count + 1, [*newest, *ends])
        return newest[count] if len(newest) > count else ""

    async def _saved_runs(self) -> dict[str, bool]:
        """Each run that has a snapshot, and whether it has ended."""
        return {
            entry.key.removeprefix("run."): bool(_ended(entry))
            async for window in self._windows()
            for entry in window
            if not entry.deleted
        }

    async def _windows(self) -> AsyncIterator[list[Entry]]:
        bucket = self._snapshots
        async for window in header_scan.windows(bucket.connection, bucket.stream, f"{bucket.prefix}run.*"):
            yield [bucket.entry(stored) for stored in window]

    async def _remove(self, run_id: str, ended_by: str, dry_run: bool) -> bool:
        store = self._store
        snapshot = await self._snapshots.get(snapshots.key(run_id))
        if snapshot is None:
            return False
        last = await last_entry(store, run_id)  # before the run is read, so that the run includes it
        through = last.seq if last else 0
        needs_claim = False
        if last and not is_removal(last):
            run = await self._runs.load_unless_damaged(run_id)
            if run is None or not await self._is_removable(run, last.seq, ended_by):
                return False
            needs_claim = run.status == FAILED
        if dry_run:
            return True
        if last:
            await self._outlast_duplicate_window(last.time_ns)
        try:
            if needs_claim:
                claim = wire.encode(wire.Event(events.WORKFLOW_REMOVED, run_id))
                through = await store.publisher.store(subjects.history(run_id), claim, expect_header(through))
            if await self._scheduled.get(run_id):  # left by a timer that died, and would start it again
                await self._scheduled.delete(run_id)
            await self._purge(subjects.DEAD_LETTERS, filter=subjects.dead_letter(run_id, ">"))
            if self._has_chunks:
                await chunks.forget(store, run_id)
            if needs_claim or (last and is_removal(last)):
                self._claims[run_id] = through, snapshot
            else:
                await self._finish(run_id, through, snapshot)
        except Conflict:
            return False
        return True

    async def _finish_claimed(self) -> None:
        """A run whose claim the engine does not ack in time is left to the next removal."""
        claims, self._claims = self._claims, {}

        async def finish(run_id: str) -> None:
            with contextlib.suppress(Conflict):
                await self._finish(run_id, *claims[run_id])

        due = await wait_until_deletable(self._store, {run_id: seq for run_id, (seq, _) in claims.items()})
        await map_bounded(finish, sorted(due), _CONCURRENCY)

    async def _finish(self, run_id: str, through: int, snapshot: Entry) -> None:
        if through:
            log = subjects.stored_history(run_id, self._store.layout.shards)
            await self._purge(subjects.HISTORY, filter=log, seq=through + 1)
        await self._snapshots.delete(snapshot.key, expect=snapshot.revision)

    async def _outlast_duplicate_window(self, stored_ns: int) -> None:
        """Or a run that takes the same id, through an idempotency key, has its results dropped as repeats."""
        age_ns = max(time.time_ns() - stored_ns, 0)
        if age_ns >= events.DUPLICATE_WINDOW:
            return
        for bucket in ("idempotency_keys", "http_idempotency"):
            if (await api.stream_state(self._store.connection, f"KV_{bucket}"))["messages"]:
                await asyncio.sleep((events.DUPLICATE_WINDOW - age_ns) / SECOND)
                return

    async def _is_removable(self, run: Run, last_seq: int, ended_by: str) -> bool:
        if not run.finished or run.completed_at > ended_by:
            return False
        shard = subjects.shard_of(run.run_id, self._store.layout.shards)
        if self._ack_floors[shard] < last_seq:
            self._ack_floors[shard] = await ack_floor(self._store, shard)
        if self._ack_floors[shard] < last_seq:  # it may still owe its parent a result
            return False
        parent = await self._snapshots.get(snapshots.key(run.parent_run_id)) if run.parent_run_id else None
        return parent is None or bool(_ended(parent))

    async def _purge(self, stream: str, **request: object) -> None:
        await api.request(
            self._store.connection, f"STREAM.PURGE.{stream}", request, timeout=_PURGE_TIMEOUT_SECONDS
        )


def _ended(snapshot: Entry) -> str:
    header = snapshot.message.header
    return header("Dagnats-Completed") if header("Dagnats-Status") in TERMINAL else ""


async def trim_stream(
    store: Store,
    stream: str,
    *,
    stored_by_ns: int,
    keep: int,
    dry_run: bool,
    is_needed: Callable[[Stored], bool] = lambda stored: False,
) -> int:
    """Remove the messages stored by an instant, up to the first needed one or the newest `keep`.

    Returns how many.
    """
    connection = store.connection
    await resources.require_own(connection, stream)
    spare = (await api.stream_state(connection, stream))["messages"] - keep
    count = through = 0
    async for window in header_scan.windows(connection, stream, ">"):
        due = takewhile(lambda stored: stored.time_ns <= stored_by_ns and not is_needed(stored), window)
        old = [stored.seq for stored in due][: max(spare - count, 0)]
        count, through = count + len(old), max(old, default=through)
        if len(old) < len(window):
            break
    if count and not dry_run:
        await api.request(
            connection, f"STREAM.PURGE.{stream}", {"seq": through + 1}, timeout=_PURGE_TIMEOUT_SECONDS
        )
    return count
