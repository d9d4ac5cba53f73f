"""Bringing the index up to date with the archive and with the snapshots."""

import asyncio
import logging
import math
import time
from collections.abc import Callable
from typing import Any

from dagnats.jetstream import api, header_scan
from dagnats.jetstream.message import Stored
from dagnats.runtime.concurrency import map_bounded
from dagnats.server.index import writing
from dagnats.server.index.session import Session
from dagnats.store import segments, snapshots
from dagnats.store.quorum import require_quorum
from dagnats.store.segments import DamagedSegment, Segment, SegmentGone, Segments
from dagnats.store.store import Store

log = logging.getLogger(__name__)

_BATCH = 2000
_FEW = 200  # are read with their bodies, which takes no consumer
_MANY = 20_000  # take so long to read that askers are told to scan
_AWAY_SECONDS = 480.0  # a delete marker lasts 600
_ARCHIVERS_MARKER_SECONDS = 5.0  # those last 10
_NOTE_SECONDS = 60.0
_DAMAGED_RETRY_SECONDS = 60.0


class Feed:
    def __init__(self, store: Store, session: Session, on_change: Callable[[], None]) -> None:
        self._store, self._session, self._on_change = store, session, on_change
        self._lock = asyncio.Lock()
        self._passes = self._last_good_pass = 0
        self._is_in_doubt = True
        self.is_ready = False  # catching up would be quick
        self.behind = 0

    def doubt(self) -> None:
        """The store may have been restored or swapped, or have lost its last writes."""
        self._is_in_doubt = True

    async def catch_up(self) -> None:
        """With all that was stored before the call. Those who wait meanwhile share the next pass."""
        asked_after = self._passes
        async with self._lock:
            if self._last_good_pass > asked_after:
                return
            self._passes += 1
            is_in_doubt, self._is_in_doubt = self._is_in_doubt, False
            try:
                await self._pass(is_in_doubt)
            except BaseException:
                self.doubt()
                self._set_ready(False)
                raise
            self._last_good_pass, self.behind = self._passes, 0
            self._set_ready(True)

    async def _pass(self, is_in_doubt: bool) -> None:
        raise NotImplementedError

    def _set_ready(self, is_ready: bool) -> None:
        self.is_ready = is_ready
        self._on_change()

    def _set_behind(self, behind: int) -> None:
        self.behind = behind
        if behind > _MANY:
            self._set_ready(False)


class ArchiveFeed(Feed):
    """Segments never change and have random names, so comparing the names is right for any store."""

    def __init__(self, store: Store, session: Session, on_change: Callable[[], None]) -> None:
        super().__init__(store, session, on_change)
        self._archive = Segments(store)
        self._version = (0, 0)
        self._listed: dict[str, Segment] = {}
        self.damaged: dict[str, float] = {}  # with when each was last tried

    async def _pass(self, is_in_doubt: bool) -> None:
        await require_quorum(self._store, segments.STREAM)
        last_seq, messages = version = await self._archive.version()
        is_retry_due = (
            time.monotonic() - min(self.damaged.values(), default=math.inf) > _DAMAGED_RETRY_SECONDS
        )
        if version == self._version and not is_in_doubt and not is_retry_due:
            return
        has_only_grown = not is_in_doubt and 0 <= last_seq - self._version[0] == messages - self._version[1]
        await self._list(self._version[0] + 1 if has_only_grown else 1, messages)
        while True:
            try:
                await self._reconcile()
                break
            except SegmentGone:
                await self._list(1, messages)
        self._version = version

    async def _list(self, start: int, messages: int) -> None:
        found = await self._archive.stored(start) if messages else []
        self._listed = (self._listed if start > 1 else {}) | {segment.name: segment for segment in found}

    async def _reconcile(self) -> None:
        current = {segment.name: segment for segment in segments.current(list(self._listed.values()))}
        self.damaged = {name: tried_at for name, tried_at in self.damaged.items() if name in current}
        known = await self._session.run(writing.known_segments)
        leaving = known.keys() - current.keys()
        # Additions first, so that a run that has only moved is never missing.
        await self._add([each for name, each in current.items() if not known.get(name)], leaving)
        for name in leaving:
            await self._session.run(writing.drop_segment, name)
        if leaving:
            known = await self._session.run(writing.known_segments)
            await self._add([each for name, each in current.items() if not known.get(name)], set())

    async def _add(self, unread: list[Segment], leaving: set[str]) -> None:
        since = time.monotonic() - _DAMAGED_RETRY_SECONDS
        unread = [segment for segment in unread if self.damaged.get(segment.name, -math.inf) < since]
        # A rewrite moves runs that the index has, so waiting for it is quicker than a scan.
        self._set_behind(
            sum(segment.runs for segment in unread if not leaving.intersection(segment.replaces))
        )
        for segment in unread:
            try:
                entries = await self._archive.directory(segment)
            except DamagedSegment as error:
                if segment.name not in self.damaged:
                    log.error("%s", error)
                self.damaged[segment.name] = time.monotonic()
                continue
            await self._session.run(writing.add_segment, segment.name, entries, leaving)
            self.damaged.pop(segment.name, None)
            self.behind = max(self.behind - segment.runs, 0)


class SnapshotFeed(Feed):
    """Reads the bucket's stream in order, and all of it again whenever a change may have been missed."""

    def __init__(
        self, store: Store, session: Session, on_change: Callable[[], None], archive: ArchiveFeed
    ) -> None:
        super().__init__(store, session, on_change)
        self._archive = archive
        bucket = store.bucket(snapshots.BUCKET)
        self._connection, self._stream, self._subject = store.connection, bucket.stream, f"{bucket.prefix}>"
        self._prefix = bucket.prefix + snapshots.key("")
        self._progress = writing.Progress(0, 0, 0, 0)
        self._created = ""  # of the stream
        self._extent = (0, 0)  # its first and last sequence, as of the last pass
        self._complete_at = 0.0
        self.rereads = 0

    async def _pass(self, is_in_doubt: bool) -> None:
        began = time.time()
        info = await api.request(self._connection, f"STREAM.INFO.{self._stream}")
        state = info["state"]
        if is_in_doubt := is_in_doubt or info["created"] != self._created:
            self._progress = await self._session.run(writing.progress)
            self._created, self._extent = info["created"], (0, self._progress.seq)
            self._complete_at = self._progress.complete_at
        if abs(began - self._complete_at) > _ARCHIVERS_MARKER_SECONDS:
            await self._check_archived()
        if cause := await self._why_outdated(state, is_in_doubt):
            await self._forget(cause)
        if not self._progress.seq and state["messages"]:
            await self._note_complete(began)
        first_seq = state["first_seq"]
        if state["last_seq"] > self._extent[1]:
            goes_on = bool(self._progress.seq)
            await self._read(state)
            if goes_on and self._was_away():
                await self._forget("it was held up for longer than delete markers last")
                await self._read(state)
            # For the runs whose last snapshots were purged before they were read.
            first_seq = (await api.stream_state(self._connection, self._stream))["first_seq"]
            await self._archive.catch_up()
        if first_seq != self._extent[0]:
            await self._drop_before(first_seq)
        self._extent, self._complete_at = (first_seq, max(state["last_seq"], self._progress.seq)), began
        if abs(began - self._progress.complete_at) > _NOTE_SECONDS:
            await self._note_complete(began)

    async def _drop_before(self, first_seq: int) -> None:
        """The archiver purges the front of the bucket, and leaves no markers."""
        while seqs := await self._session.run(writing.snapshots_before, first_seq):
            await self._archive.catch_up()  # or those runs would be missing for a moment
            self._progress = await self._session.run(writing.drop_snapshots, seqs)

    async def _check_archived(self) -> None:
        """Drop the snapshots that the archiver has deleted, without the help of its short-lived markers."""
        await self._archive.catch_up()
        after = 0
        while seqs := await self._session.run(writing.snapshots_of_archived, after):
            within, after = range(seqs[0], seqs[-1] + 1), seqs[-1]
            found = await header_scan.forwards(self._connection, self._stream, self._subject, within)
            gone = set(seqs).difference(stored.seq for stored in found)
            if self._store.layout.replicas > 1:  # a replica may not have them yet
                gone = await self._confirm(gone)
            self._progress = await self._session.run(writing.drop_snapshots, gone)

    async def _confirm(self, gone: set[int]) -> set[int]:
        seqs = list(gone)
        found = await map_bounded(
            lambda seq: api.get_message(self._connection, self._stream, seq=seq), seqs, 32
        )
        return {seq for seq, stored in zip(seqs, found, strict=True) if stored is None}

    async def _why_outdated(self, state: dict[str, Any], is_in_doubt: bool) -> str:
        known = self._progress
        if not known.seq:
            return ""
        if is_in_doubt or state["last_seq"] < known.seq:
            last = await api.get_message(self._connection, self._stream, seq=known.seq)
            if last is None or last.time_ns != known.time_ns:
                return "the last one that it read is gone"
        missing = known.snapshots - state["messages"]
        if missing > 0 and missing > await self._session.run(writing.count_before, state["first_seq"]):
            return "snapshots were purged"
        if state["last_seq"] > self._extent[1] and self._was_away():
            return "it was away for longer than delete markers last"
        return ""

    def _was_away(self) -> bool:
        return abs(time.time() - self._complete_at) > _AWAY_SECONDS

    async def _forget(self, cause: str) -> None:
        log.info("the index reads the snapshots again: %s", cause)
        self.rereads += 1
        self.behind, self._extent = self._progress.snapshots, (0, 0)
        self._set_ready(False)
        while self._progress.seq:
            self._progress = await self._session.run(writing.forget_snapshots)

    async def _note_complete(self, seconds: float) -> None:
        await self._session.run(writing.set_complete_at, seconds)
        self._progress = self._progress._replace(complete_at=seconds)

    async def _read(self, state: dict[str, Any]) -> None:
        """To the stream's very end, since a snapshot that is replaced meanwhile moves there."""
        left = state["messages"]
        while len(rest := range(self._progress.seq + 1, state["last_seq"] + 1)) > _FEW and left > _FEW:
            self._set_behind(min(len(rest), left))
            batch = await header_scan.forwards(self._connection, self._stream, self._subject, rest, _BATCH)
            if not batch:
                break
            await self._apply(batch)
            left -= len(batch)
            if batch[-1].seq == rest[-1] and len(batch) > _FEW:
                state = await api.stream_state(self._connection, self._stream)
                left = state["messages"]
        is_replicated, batch = self._store.layout.replicas > 1, []
        start = self._progress.seq + 1
        async for stored in api.read(
            self._connection, self._stream, self._subject, start, fresh=is_replicated
        ):
            stored.message.data = b""
            batch.append(stored)
            if len(batch) == _BATCH:
                await self._apply(batch)
                batch = []
        if batch:
            await self._apply(batch)

    async def _apply(self, batch: list[Stored]) -> None:
        if any(b"KV-Operation" in stored.message.raw_headers for stored in batch):
            await self._archive.catch_up()  # or a run that was archived would be missing for a moment
        self._progress = await self._session.run(writing.add_snapshots, batch, self._prefix)
