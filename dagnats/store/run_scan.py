"""Listing and counting runs without an index, from the snapshots' headers and the archive's directories."""

import heapq
import logging
import re
from collections.abc import AsyncIterator, Callable

from dagnats.core.state import FAILED
from dagnats.jetstream import header_scan
from dagnats.jetstream.message import Stored
from dagnats.protocol.records import RunSummary
from dagnats.protocol.times import format_time
from dagnats.store import segments, snapshots
from dagnats.store.run_queries import Position, RunFilter, bound_text, position, unsaved_runs
from dagnats.store.segments import DamagedSegment, Entry, SegmentGone, Segments
from dagnats.store.store import Store

log = logging.getLogger(__name__)

_TIME = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(?:\.\d+)?Z", re.ASCII)


class RunScan:
    """Answers one question."""

    def __init__(self, store: Store, wanted: RunFilter) -> None:
        self._store, self._wanted = store, wanted
        self._bucket = store.bucket(snapshots.BUCKET)
        self._prefix = self._bucket.prefix + snapshots.key("")
        # No run that was created before this is of interest.
        self._floor = "" if wanted.after_ns is None else bound_text(wanted.after_ns)

    async def newest(self, limit: int, below: Position | None) -> list[RunSummary]:
        newest: list[RunSummary] = []
        async for found in self._batches():
            candidates = {run.run_id: run for run in newest}
            candidates |= {run.run_id: run for run in found if below is None or position(run) < below}
            newest = heapq.nlargest(limit, candidates.values(), key=position)
            if len(newest) == limit:
                self._floor = newest[-1].created_at
        return newest

    async def count(self) -> int:
        return len({run.run_id async for found in self._batches() for run in found})

    async def _batches(self) -> AsyncIterator[list[RunSummary]]:
        """A run whose snapshot is written during the scan may come twice, the newer state last."""
        matches = self._wanted.matches
        unsaved = await unsaved_runs(self._store)
        yield list(filter(matches, unsaved.values()))
        seen = set(unsaved)
        async for window in self._snapshots():
            runs = [run for stored in window if (run := summary_of(stored, self._prefix))]
            seen.update(run.run_id for run in runs)
            yield [run for run in runs if run.run_id not in unsaved and matches(run)]
        # Last, since a run is in a segment before its snapshot goes.
        async for found in self._archived(lambda run: run.run_id not in seen and matches(run)):
            yield found

    async def _snapshots(self) -> AsyncIterator[list[Stored]]:
        connection, stream, subject = self._store.connection, self._bucket.stream, f"{self._prefix}*"
        saved = await header_scan.extent(connection, stream)
        end = saved.stop
        async for window in header_scan.backwards(connection, stream, subject, saved):
            # A snapshot that is replaced moves from the part not yet read to the end of the stream.
            moved = range(end, (await header_scan.extent(connection, stream)).stop)
            yield window + await header_scan.forwards(connection, stream, subject, moved)
            end = moved.stop
            if format_time(window[0].time_ns) < self._floor:
                return
        moved = range(end, (await header_scan.extent(connection, stream)).stop)
        yield await header_scan.forwards(connection, stream, subject, moved)

    async def _archived(self, is_wanted: Callable[[RunSummary], bool]) -> AsyncIterator[list[RunSummary]]:
        """A failed run may have been resumed and archived again, so those wait for a second pass."""
        failed: dict[str, Entry] = {}
        async for directory in self._directories(lambda: self._floor):
            wanted = [entry for entry in directory if is_wanted(entry.summary)]
            for entry in wanted:
                run_id = entry.summary.run_id
                if entry.summary.status == FAILED and failed.get(run_id, entry).last_seq <= entry.last_seq:
                    failed[run_id] = entry
            yield [entry.summary for entry in wanted if entry.summary.status != FAILED]
        if not failed:
            return
        first_failure = min(entry.summary.completed_at for entry in failed.values())
        async for directory in self._directories(lambda: max(first_failure, self._floor)):
            for entry in directory:
                if failed.get(entry.summary.run_id, entry).last_seq < entry.last_seq:
                    del failed[entry.summary.run_id]
        yield [entry.summary for entry in failed.values()]

    async def _directories(self, ended_since: Callable[[], str]) -> AsyncIterator[list[Entry]]:
        archive, done, has_changed = Segments(self._store), set[str](), True
        while has_changed and (await archive.version())[1]:
            has_changed = False
            listed = segments.current(await archive.stored())
            for segment in sorted(listed, key=lambda each: each.last_ended, reverse=True):
                if segment.last_ended < ended_since():
                    break
                if segment.name not in done:
                    done.add(segment.name)
                    try:
                        yield await archive.directory(segment)
                    except SegmentGone:
                        has_changed = True
                    except DamagedSegment as error:
                        log.warning("%s", error)


def summary_of(stored: Stored, prefix: str) -> RunSummary | None:
    """None for a delete marker."""
    if not _TIME.fullmatch(stored.message.header("Dagnats-Created")):
        return None
    return snapshots.read_summary(stored.message.subject.removeprefix(prefix), stored.message)
