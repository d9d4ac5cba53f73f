"""The archive's segments: the logs of finished runs, in objects that never change.

A segment is a directory, blocks of whole runs, and the directory again, in other chunks than the first.
Each part is compressed, has a checksum and is read alone.
A run may be in several segments: the copy with the highest `last_seq` counts.
A segment stops counting once it is deleted, or once another is stored that `replaces` it.
"""

import asyncio
import contextlib
import zlib
from collections.abc import Awaitable, Callable, Iterable, Sequence
from itertools import groupby
from operator import attrgetter
from typing import Final, TypeVar

import msgspec
from msgspec import Struct

from dagnats.errors import DagNatsError
from dagnats.jetstream import api
from dagnats.protocol import names, subjects
from dagnats.protocol.records import RunSummary
from dagnats.protocol.versions import FIRST_FORMAT
from dagnats.store.objects import LostObject, ObjectInfo, Objects
from dagnats.store.quorum import require_quorum
from dagnats.store.segment_descriptions import PREFIX, SegmentDescriptions
from dagnats.store.store import Store

STREAM: Final = subjects.object_stream(subjects.ARCHIVE)

_BLOCK_BYTES = 128 << 10  # before compression
_LEVEL = 3
_T = TypeVar("_T")


class DamagedSegment(DagNatsError):
    """Trying again will not help."""

    def __init__(self, name: str) -> None:
        super().__init__(f"the archive's {name} is damaged: restore it from a backup")
        self.name = name


class SegmentGone(DagNatsError):
    """It was deleted after it was listed. What is kept of its runs is in another."""


class Record(Struct, array_like=True, gc=False):
    """A message of the log."""

    seq: int
    time_ns: int
    message_id: str
    data: bytes


class Entry(Struct, omit_defaults=True, gc=False):
    """A run in a directory."""

    summary: RunSummary
    first_seq: int
    last_seq: int
    snapshot_revision: int = 0  # the entry takes the place of the run's snapshots up to this one
    parent_run_id: str = ""
    offset: int = 0  # of its block, from the first block
    length: int = 0


class Segment(Struct, frozen=True):
    """What its object's description says."""

    info: ObjectInfo

    @property
    def name(self) -> str:
        return self.info.name

    @property
    def runs(self) -> int:
        return self._number("runs")

    @property
    def raw_bytes(self) -> int:
        return self._number("raw_bytes")

    @property
    def directory_bytes(self) -> int:
        return self._number("directory")

    @property
    def last_seq(self) -> int:
        """Of the log."""
        return self._number("last_seq")

    @property
    def first_ended(self) -> str:
        return self.info.metadata.get("first_ended", "")

    @property
    def last_ended(self) -> str:
        return self.info.metadata.get("last_ended", "")

    @property
    def replaces(self) -> list[str]:
        return self.info.metadata.get("replaces", "").split()

    @property
    def was_written_purged(self) -> bool:
        """Its runs had left the log before it was written."""
        return self.info.metadata.get("purged") == "true"

    def _number(self, key: str) -> int:
        text = self.info.metadata.get(key, "")
        return int(text) if text.isdecimal() else 0


Block = dict[str, list[Record]]  # by run id
ArchivedRun = tuple[Entry, list[Record]]

_DIRECTORY = msgspec.msgpack.Decoder(list[Entry])
_BLOCK = msgspec.msgpack.Decoder(Block)


def current(segments: Sequence[Segment]) -> list[Segment]:
    """Those that none of the others replaces."""
    replaced = {name for segment in segments for name in segment.replaces}
    return [segment for segment in segments if segment.name not in replaced]


class Segments:
    """Whatever reads a segment raises DamagedSegment or SegmentGone."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self.objects = Objects(store, subjects.ARCHIVE)
        self._descriptions = store.shared(SegmentDescriptions)

    async def version(self) -> tuple[int, int]:
        """The stream's last sequence and its number of messages. Every write and deletion changes one."""
        info = await api.find(self._store.connection, f"STREAM.INFO.{STREAM}")
        return (info["state"]["last_seq"], info["state"]["messages"]) if info else (0, 0)

    async def stored(self, start: int = 1) -> list[Segment]:
        """All that were stored before the call, from that sequence on, oldest first. See `current`."""
        await require_quorum(self._store, STREAM)
        if start == 1:
            found = await self._descriptions.of_all_objects()
        else:
            found = [info async for info in self.objects.scan(start, fresh=self._store.layout.replicas > 1)]
            for info in found:
                self._descriptions.remember(info)
        return [Segment(info) for info in found if info.name.startswith(PREFIX)]

    async def get(self, name: str) -> Segment:
        if (info := await self.objects.info(name)) is None:
            self._descriptions.forget(name)
            raise SegmentGone(f"the archive has no {name}")
        return Segment(info)

    async def directory(self, segment: Segment) -> list[Entry]:
        length = segment.directory_bytes
        with contextlib.suppress(DamagedSegment):
            return await self._part(segment, 0, length, _DIRECTORY)
        return await self._part(segment, max(segment.info.size - length, 0), length, _DIRECTORY)

    async def records(self, segment: Segment, entry: Entry) -> list[Record]:
        block = await self._block(segment, entry)
        if entry.summary.run_id not in block:
            raise DamagedSegment(segment.name)
        return block[entry.summary.run_id]

    async def read(self, segment: Segment) -> list[ArchivedRun]:
        data = await self._bytes(segment, 0, segment.info.size)
        return await asyncio.to_thread(_unpack_all, segment, data)

    async def salvage(self, segment: Segment, entries: Iterable[Entry]) -> list[ArchivedRun]:
        """Those of these runs that a damaged segment still has. They come in the directory's order."""
        runs: list[ArchivedRun] = []
        for _, group in groupby(entries, attrgetter("offset")):
            together = list(group)
            with contextlib.suppress(DamagedSegment):
                block = await self._block(segment, together[0])
                runs += [(entry, block[entry.summary.run_id]) for entry in together]
        return runs

    async def write(
        self,
        runs: Sequence[ArchivedRun],
        *,
        replaces: Iterable[Segment] = (),
        purged: bool = False,
        confirm: Callable[[], Awaitable[None]] | None = None,
    ) -> Segment:
        """The segment counts as soon as it is stored, so what is sent is first unpacked and compared.

        `confirm` raises unless the caller has held the archive's lock ever since it read the runs.
        """
        data, directory_bytes = await asyncio.to_thread(_pack_all, runs)
        ends = [entry.summary.completed_at for entry, _ in runs]
        metadata = {
            "directory": str(directory_bytes),
            "runs": str(len(runs)),
            "raw_bytes": str(sum(size_of(records) for _, records in runs)),
            "last_seq": str(max(entry.last_seq for entry, _ in runs)),
            "first_ended": min(ends),
            "last_ended": max(ends),
            "replaces": " ".join(segment.name for segment in replaces),
            "purged": str(purged).lower(),
        }
        name = PREFIX + names.new_id()[:20]
        draft = Segment(ObjectInfo(name, subjects.ARCHIVE, "", len(data), 0, metadata=metadata))
        if await asyncio.to_thread(_unpack_all, draft, data) != list(runs):
            raise DamagedSegment(name)
        return Segment(await self.objects.put(name, data, metadata, head=directory_bytes, confirm=confirm))

    async def fence(self) -> None:
        """For a new holder of the lock: no earlier one completes a segment after this."""
        if self._store.format != FIRST_FORMAT:
            await self.objects.fence()

    async def sweep_chunks(self, stored_by_ns: int) -> None:
        await require_quorum(self._store, STREAM)
        await self.objects.sweep_chunks(stored_by_ns, self._descriptions.of_all_objects)

    async def verify(self, segment: Segment) -> None:
        """That NATS has every byte that was written."""
        await self._bytes(segment, 0, segment.info.size)

    async def delete(self, segment: Segment) -> None:
        """First those that it replaces, which would count again."""
        await self.delete_replaced(segment)
        if not await self.objects.delete(segment.info) and (info := await self.objects.info(segment.name)):
            await self.objects.delete(info)  # someone else had written its description again

    async def delete_replaced(self, segment: Segment) -> None:
        for name in segment.replaces:
            if info := await self.objects.info(name):
                await self.delete(Segment(info))

    async def damaged(self) -> list[str]:
        """The names of those that count and cannot be read whole."""
        found = []
        for segment in current(await self.stored()) if (await self.version())[1] else ():
            try:
                await self.verify(segment)
            except DamagedSegment:
                found.append(segment.name)
            except SegmentGone:
                continue
        return found

    async def _block(self, segment: Segment, entry: Entry) -> Block:
        return await self._part(segment, segment.directory_bytes + entry.offset, entry.length, _BLOCK)

    async def _part(
        self, segment: Segment, offset: int, length: int, decoder: msgspec.msgpack.Decoder[_T]
    ) -> _T:
        return _unpack(segment, await self._bytes(segment, offset, length), decoder)

    async def _bytes(self, segment: Segment, offset: int, length: int) -> bytes:
        try:
            return await self.objects.get(segment.name, offset, length)
        except LostObject:
            await self.get(segment.name)
            raise DamagedSegment(segment.name) from None


def size_of(records: list[Record]) -> int:
    return sum([len(record.data) for record in records])


def _pack(value: object) -> bytes:
    return zlib.compress(msgspec.msgpack.encode(value), _LEVEL)


def _unpack(segment: Segment, data: bytes, decoder: msgspec.msgpack.Decoder[_T]) -> _T:
    try:
        return decoder.decode(zlib.decompress(data))
    except (zlib.error, msgspec.DecodeError):
        raise DamagedSegment(segment.name) from None


def _pack_all(runs: Sequence[ArchivedRun]) -> tuple[bytes, int]:
    """The segment, and the length of its directory. Sets each entry's place."""
    data, first, size = bytearray(), 0, 0
    for end, (_, records) in enumerate(runs, 1):
        size += size_of(records)
        if size >= _BLOCK_BYTES or end == len(runs):
            block = _pack({entry.summary.run_id: records for entry, records in runs[first:end]})
            for entry, _ in runs[first:end]:
                entry.offset, entry.length = len(data), len(block)
            data += block
            first, size = end, 0
    directory = _pack([entry for entry, _ in runs])
    return b"".join((directory, data, directory)), len(directory)


def _unpack_all(segment: Segment, data: bytes) -> list[ArchivedRun]:
    base = segment.directory_bytes
    entries = _unpack(segment, data[:base], _DIRECTORY)
    logs: Block = {}
    for offset, length in {(entry.offset, entry.length) for entry in entries}:
        logs |= _unpack(segment, data[base + offset : base + offset + length], _BLOCK)
    if any(entry.summary.run_id not in logs for entry in entries):
        raise DamagedSegment(segment.name)
    return [(entry, logs[entry.summary.run_id]) for entry in entries]
