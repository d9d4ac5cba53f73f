"""Removing the revisions that no run names, a day after they were last a name's latest or were stored.

A revision that is not a latest is marked, by writing it again. Whoever is about to use one writes it without
the mark (`Definitions.store_revision`), and a removal is conditional on the marked entry. So a start that
races with a removal would have to take a day.
"""

import contextlib
import re
from collections.abc import AsyncGenerator

from dagnats.errors import Conflict
from dagnats.jetstream import api
from dagnats.jetstream.kv import Entry
from dagnats.protocol import subjects
from dagnats.protocol.times import DAY
from dagnats.store.definitions import RETIRED, is_retired, revision_of
from dagnats.store.quorum import require_quorum
from dagnats.store.segments import Segments
from dagnats.store.store import Store

_Found = AsyncGenerator[tuple[str, int], None]  # revisions, each with its sequence in the log or 0
# Wherever it stands: a start that cannot be decoded keeps its revision too.
_NAMED = re.compile(rb'"revision"\s*:\s*"([0-9a-f]{32})"')


class UnusedRevisions:
    """It reads the log itself, since snapshots and the index are caches, and may lack a run."""

    def __init__(self, store: Store, grace_ns: int = DAY) -> None:
        self._store, self._grace_ns = store, grace_ns
        self._revisions, self._segments = store.bucket("workflow_revisions"), Segments(store)
        # What earlier calls found, so that a revision which stays in use costs no new search.
        self._named_at: dict[str, int] = {}  # a sequence of the log
        self._in_segment: dict[str, set[str]] = {}

    async def remove(self) -> int:
        """Returns how many. While a segment is damaged or is being replaced it raises, and removes none."""
        if await self._store.refresh_format() < 2:  # a node of the first release takes no mark off
            return 0
        due = await self._retire()
        unused = await self._unnamed(set(due))
        unused -= await self._latest() if unused else set()
        removed: dict[str, Entry] = {}
        for revision in unused:
            entry = await self._revisions.get(revision)
            if entry and entry.revision == due[revision]:
                with contextlib.suppress(Conflict):
                    await self._revisions.delete(revision, expect=entry.revision)
                    removed[revision] = entry
        # A client of the first release takes no mark off when it registers an old definition again.
        for revision in removed.keys() & await self._latest() if removed else ():
            await self._revisions.put(revision, removed.pop(revision).value)
        return len(removed)

    async def _retire(self) -> dict[str, int]:
        """Bring the marks up to date. Returns those that are old enough, with their entries' sequences."""
        latest, due = await self._latest(), {}
        limit_ns = self._store.clock.now_ns() - self._grace_ns
        end = await api.last_seq(self._store.connection, self._revisions.stream)
        async for entry in self._revisions.scan():
            if entry.revision > end:
                break
            if is_retired(entry) == (entry.key in latest):
                with contextlib.suppress(Conflict):
                    mark = "" if entry.key in latest else RETIRED
                    await self._revisions.put(entry.key, entry.value, expect=entry.revision, headers=mark)
            elif is_retired(entry) and entry.time_ns <= limit_ns:
                due[entry.key] = entry.revision
        return due

    async def _latest(self) -> set[str]:
        bucket = self._store.bucket("workflow_defs")
        await require_quorum(self._store, bucket.stream)
        return {revision_of(entry.value) async for entry in bucket.scan(fresh=True)}

    async def _unnamed(self, revisions: set[str]) -> set[str]:
        """A run moves from the schedule to the log and on to the archive, so they are read in that order."""
        self._named_at = {each: seq for each, seq in self._named_at.items() if each in revisions}
        for search in (self._scheduled, self._found_before, self._archived, self._logged, self._archived):
            if revisions:
                async with contextlib.aclosing(search()) as found:
                    async for revision, seq in found:
                        if seq and revision in revisions:
                            self._named_at[revision] = seq
                        revisions.discard(revision)
                        if not revisions:
                            break
        return revisions

    async def _scheduled(self) -> _Found:
        bucket = self._store.bucket("scheduled_runs")
        await require_quorum(self._store, bucket.stream)
        async for entry in bucket.scan(fresh=True):
            for revision in _NAMED.findall(entry.value):
                yield revision.decode(), 0

    async def _found_before(self) -> _Found:
        for revision, seq in list(self._named_at.items()):
            if await api.get_message(self._store.connection, subjects.HISTORY, seq=seq):
                yield revision, seq

    async def _logged(self) -> _Found:
        connection = self._store.connection
        await require_quorum(self._store, subjects.HISTORY)
        end = await api.last_seq(connection, subjects.HISTORY)
        async for stored in api.read_fresh(connection, subjects.HISTORY, "history.>"):
            if stored.seq > end:
                return
            for revision in _NAMED.findall(stored.message.data):
                yield revision.decode(), stored.seq

    async def _archived(self) -> _Found:
        stored = {segment.name: segment for segment in await self._segments.stored()}
        self._in_segment = {name: found for name, found in self._in_segment.items() if name in stored}
        for name, segment in stored.items():
            if name not in self._in_segment:
                entries = await self._segments.directory(segment)
                self._in_segment[name] = {entry.summary.revision for entry in entries}
            for revision in self._in_segment[name]:
                yield revision, 0
