"""Finding a run in the archive: through the index, or else in the directories of all segments."""

import asyncio
import contextlib
import logging
import zlib
from array import array
from bisect import bisect_left

from msgspec import Struct

from dagnats.core.state import FAILED
from dagnats.errors import Unavailable
from dagnats.protocol.versions import FIRST_FORMAT
from dagnats.store import segments
from dagnats.store.quorum import require_quorum
from dagnats.store.run_index import locate
from dagnats.store.segments import DamagedSegment, Entry, Record, Segment, SegmentGone, Segments
from dagnats.store.store import Store

log = logging.getLogger(__name__)

_CACHED_DIRECTORIES_MAX = 2
_TRIES = 3


class Copy(Struct, frozen=True):
    """A run as one segment has it."""

    segment: Segment
    entry: Entry


class Archive:
    """One for each store: `store.shared(Archive)`. Each answer covers all that was stored before the call."""

    def __init__(self, store: Store) -> None:
        self._store, self._segments = store, Segments(store)
        self.damaged: set[str] = set()  # whose directories cannot be read, as of the last scan
        self._directories: dict[str, dict[str, Entry]] = {}
        self._asking, self._scanning = asyncio.Lock(), asyncio.Lock()
        self._questions = self._answered = 0
        self._version = self._listed_version = (0, 0)
        self._listed: list[Segment] = []
        self._hashes: dict[str, array[int]] = {}  # of each segment's run ids, sorted

    async def has(self, run_id: str) -> bool:
        if await self._is_empty():
            return False
        name = await self._locate(run_id)
        try:
            return bool(await self.find(run_id) if name is None else name)
        except DamagedSegment:
            return True

    async def find(self, run_id: str) -> Copy | None:
        """The copy that counts. Raises DamagedSegment for a run that is known to be in one of `damaged`."""
        copies = await self._find(run_id, ask_index=True)
        return copies[0] if copies else None

    async def records(self, run_id: str, start: int = 1) -> list[Record]:
        """The run's archived messages from that sequence on. Raises DamagedSegment."""
        for _ in range(_TRIES):
            copy = await self.find(run_id)
            if copy is None or copy.entry.last_seq < start:
                return []
            try:
                return [record for record in await self._read(copy) if record.seq >= start]
            except SegmentGone:
                continue
        raise Unavailable(f"the archive keeps moving run {run_id}: try again")

    async def _read(self, copy: Copy) -> list[Record]:
        try:
            return await self._segments.records(copy.segment, copy.entry)
        except DamagedSegment:
            run_id = copy.entry.summary.run_id
            others = await self._find(run_id, ask_index=False)
            for name in copy.segment.replaces:  # they are kept if it was damaged from the start
                with contextlib.suppress(DamagedSegment, SegmentGone):
                    others += await self._look_in(await self._segments.get(name), run_id)
            for other in others:
                if other.segment.name != copy.segment.name and other.entry.last_seq == copy.entry.last_seq:
                    with contextlib.suppress(DamagedSegment):
                        return await self._segments.records(other.segment, other.entry)
            raise

    async def _find(self, run_id: str, *, ask_index: bool) -> list[Copy]:
        for _ in range(_TRIES):
            if await self._is_empty():
                return []
            name = await self._locate(run_id) if ask_index else None
            try:
                if name is None:
                    return await self._scan(run_id)
                return await self._look_up(await self._segments.get(name), run_id) if name else []
            except SegmentGone:
                ask_index = False
        raise Unavailable(f"the archive keeps changing while run {run_id} is looked for: try again")

    async def _locate(self, run_id: str) -> str | None:
        if self.damaged:  # while an index answers, no scan would notice that one is removed
            with contextlib.suppress(SegmentGone):
                async with self._scanning:
                    await self._refresh()
        return await locate(self._store, run_id)

    async def _look_up(self, segment: Segment, run_id: str) -> list[Copy]:
        """In the segment that the index names."""
        try:
            return await self._look_in(segment, run_id)
        except DamagedSegment:
            if _outdoes(copies := await self._scan(run_id), segment):
                return copies
            raise

    async def _is_empty(self) -> bool:
        """Callers that wait together share one request, made after they all called."""
        if self._store.format == FIRST_FORMAT:
            return True
        self._questions += 1
        mine = self._questions
        async with self._asking:
            if self._answered < mine:
                covered = self._questions
                await require_quorum(self._store, segments.STREAM)
                self._version, self._answered = await self._segments.version(), covered
        return not self._version[1]

    async def _scan(self, run_id: str) -> list[Copy]:
        """The copy that counts comes first."""
        wanted, copies, unread = _hash(run_id), [], []
        async with self._scanning:
            await self._refresh()
            for segment in self._listed:
                hashes = self._hashes[segment.name]
                if (place := bisect_left(hashes, wanted)) < len(hashes) and hashes[place] == wanted:
                    try:
                        copies += await self._look_in(segment, run_id)
                    except DamagedSegment:
                        self._note_damage(segment)
                        unread.append(segment)
        copies.sort(key=lambda copy: (copy.entry.last_seq, copy.segment.info.seq), reverse=True)
        for segment in unread:
            if not _outdoes(copies, segment):
                raise DamagedSegment(segment.name)
        return copies

    async def _refresh(self) -> None:
        if (version := self._version) == self._listed_version:
            return
        listed = segments.current(await self._segments.stored())
        for segment in listed:
            if segment.name not in self._hashes:
                try:
                    entries = await self._segments.directory(segment)
                except DamagedSegment:
                    self._note_damage(segment)
                else:
                    hashes = sorted(_hash(entry.summary.run_id) for entry in entries)
                    self._hashes[segment.name] = array("I", hashes)
        self._hashes = {segment.name: self._hashes[segment.name] for segment in listed}
        self.damaged.intersection_update(self._hashes)
        self._listed, self._listed_version = listed, version

    def _note_damage(self, segment: Segment) -> None:
        if segment.name not in self.damaged:
            log.error("%s", DamagedSegment(segment.name))
        self.damaged.add(segment.name)
        self._hashes.setdefault(segment.name, array("I"))

    async def _look_in(self, segment: Segment, run_id: str) -> list[Copy]:
        directory = self._directories.pop(segment.name, None)
        if directory is None:
            directory = {entry.summary.run_id: entry for entry in await self._segments.directory(segment)}
        self._directories[segment.name] = directory
        if len(self._directories) > _CACHED_DIRECTORIES_MAX:
            del self._directories[next(iter(self._directories))]
        return [Copy(segment, directory[run_id])] if run_id in directory else []


def _outdoes(copies: list[Copy], unread: Segment) -> bool:
    """Whether the first is as new as any that `unread` can have. A failed run may have been resumed since."""
    if not copies:
        return False
    segment, entry = copies[0].segment, copies[0].entry
    was_gathered_later = segment.info.seq > unread.info.seq and not segment.replaces
    return was_gathered_later or entry.summary.status != FAILED or entry.last_seq >= unread.last_seq


def _hash(run_id: str) -> int:
    return zlib.crc32(run_id.encode())
