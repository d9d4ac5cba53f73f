"""Objects in the layout of JetStream's object store, so that NATS's own tools can read them.

nats-py's client needs a connection of its own and cannot read a part of an object. An object never changes.
It exists once its description is stored, which follows all its chunks.
"""

import base64
import contextlib
import hashlib
import time
from collections.abc import AsyncIterable, AsyncIterator, Awaitable, Callable
from itertools import pairwise
from typing import Final

import msgspec
from msgspec import Struct

from dagnats.errors import Conflict, DagNatsError, Unavailable
from dagnats.jetstream import api
from dagnats.jetstream.message import Stored, expect_header, id_header
from dagnats.jetstream.server_errors import Refused
from dagnats.protocol import names, wire
from dagnats.protocol.subjects import object_stream
from dagnats.protocol.times import format_time
from dagnats.store.quorum import require_quorum
from dagnats.store.store import Store

_CHUNK_BYTES: Final = 512 << 10
_TIMEOUT_SECONDS = 30.0
_ROLLUP = "Nats-Rollup: sub\r\n"
_PERMITS = "permits"  # in the place of a nuid, since the stream takes no third kind of subject


class LostObject(DagNatsError):
    """An object is missing or damaged. Trying again will not help."""


class _Options(Struct):
    max_chunk_size: int = 0


class ObjectInfo(Struct, omit_defaults=True):
    name: str
    bucket: str
    nuid: str  # names the subject of its chunks
    size: int
    chunks: int
    digest: str = ""
    mtime: str = ""
    options: _Options = msgspec.field(default_factory=_Options)
    metadata: dict[str, str] = {}
    deleted: bool = False  # by another client of the object store
    # Of the description's message, and not stored in it.
    seq: int = 0
    time_ns: int = 0

    @property
    def sha256(self) -> str:
        return base64.urlsafe_b64decode(self.digest.partition("=")[2]).hex()


_INFO = msgspec.json.Decoder(ObjectInfo)
_SEQS = "dagnats.chunks"  # in `metadata`: the sequence of each chunk
_HEAD = "dagnats.head"  # and how many bytes at the start share no chunk with the rest


class Objects:
    def __init__(self, store: Store, bucket: str) -> None:
        self._store, self._connection = store, store.connection
        self.bucket, self.stream = bucket, object_stream(bucket)

    async def put(
        self,
        name: str,
        data: bytes | AsyncIterable[bytes],
        metadata: dict[str, str] | None = None,
        *,
        head: int = 0,
        confirm: Callable[[], Awaitable[None]] | None = None,
    ) -> ObjectInfo:
        """Storing the same bytes again only makes the object young. Raises Conflict if it has others.

        The first `head` bytes get chunks of their own, so that no one lost message takes both parts.

        With `confirm`, the name must be new. The object comes to exist only if that does not raise, and no
        `fence` has come since it was called.
        """
        if isinstance(data, bytes) and (found := await self.info(name)):
            _require_same(found, _digest(hashlib.sha256(data)))
            if found := await self.renew(name, metadata):
                return found
        size = min(_CHUNK_BYTES, self._connection.max_payload // 2)
        info = ObjectInfo(name, self.bucket, names.new_id()[:22], 0, 0, options=_Options(size))
        digest, seqs = hashlib.sha256(), [0]
        async for chunk in _in_chunks(data, size, head):
            seqs.append(await self._append(self._chunks(info.nuid), chunk, seqs[-1]))
            digest.update(chunk)
            info.size += len(chunk)
        info.chunks, info.digest = len(seqs) - 1, _digest(digest)
        info.metadata = {**(metadata or {}), _SEQS: ",".join(map(str, seqs[1:]))}
        if head:
            info.metadata[_HEAD] = str(head)
        if confirm:
            return await self._describe_unless_fenced(info, confirm)
        while True:
            last = await self._last(self._description(name))
            found = _read_info(last) if last else None
            try:
                if found is None or found.nuid == info.nuid or not await self._has_chunks(found):
                    return await self._describe(info, last.seq if last else 0)
                if found.digest == info.digest:
                    found.metadata |= metadata or {}
                    found = await self._describe(found, found.seq)
            except Conflict:
                continue
            if info.chunks:
                with contextlib.suppress(Refused):  # a worker may not purge, so they are left to the sweep
                    await self._purge(self._chunks(info.nuid))
            return _require_same(found, info.digest)

    async def fence(self) -> None:
        """Void each `put` that has called its `confirm` and is not complete. It needs no room."""
        # A cluster may accept a write while the first purge is queued. The second comes after that write.
        for _ in range(1 if self._store.layout.replicas == 1 else 2):
            await self._purge(self._chunks(_PERMITS))

    async def renew(self, name: str, metadata: dict[str, str] | None = None) -> ObjectInfo | None:
        """Make it young, which voids a deletion that is under way. None if it is gone."""
        while (found := await self.info(name)) and await self._has_chunks(found):
            found.metadata |= metadata or {}
            with contextlib.suppress(Conflict):  # it was deleted or renewed meanwhile
                return await self._describe(found, found.seq)
        return None

    async def info(self, name: str) -> ObjectInfo | None:
        last = await self._last(self._description(name))
        return _read_info(last) if last else None

    async def get(self, name: str, offset: int = 0, length: int | None = None) -> bytes:
        """Raises LostObject."""
        return b"".join([chunk async for chunk in self.read(name, offset, length)])

    async def read(
        self, name: str, offset: int = 0, length: int | None = None, sha256: str = ""
    ) -> AsyncIterator[bytes]:
        """One chunk at a time. Raises LostObject: for a whole object that is damaged, after the last."""
        info = await self.info(name)
        if info is None and self._store.layout.replicas > 1:
            await require_quorum(self._store, self.stream)
            info = await self.info(name)
        if info is None:
            raise LostObject(f"the object {name} is not in the bucket {self.bucket}")
        end = info.size if length is None else offset + length
        size, seqs = info.options.max_chunk_size, info.metadata.get(_SEQS, "").split(",")
        head = info.metadata.get(_HEAD, "0")
        if (
            end > info.size
            or (sha256 and sha256 != info.sha256)
            or size <= 0
            or not all(seq.isdecimal() for seq in (head, *seqs[: info.chunks]))
            or len(seqs) * size < max(info.size, int(head))
            or len(spans := _spans(info.size, size, int(head))) != len(seqs[: info.chunks])
        ):
            raise self._damaged(name)
        digest = hashlib.sha256() if end - offset == info.size else None
        for (start, stop), seq in zip(spans, seqs, strict=False):
            if stop <= offset or start >= end:
                continue
            chunk = await self._chunk(info, int(seq))
            if chunk is None or len(chunk) != stop - start:
                raise self._damaged(name)
            if digest:
                digest.update(chunk)
            yield chunk[max(offset - start, 0) : end - start]
        if digest and _digest(digest) != info.digest:
            raise self._damaged(name)

    async def scan(self, start: int = 1, *, fresh: bool = False) -> AsyncIterator[ObjectInfo]:
        """The objects from that sequence on, the least recently stored first. It may lag unless `fresh`."""
        subject = self._description(None)
        async for stored in api.read(self._connection, self.stream, subject, start, fresh=fresh):
            if info := _read_info(stored):
                yield info

    async def names(self) -> set[str]:
        """Of all objects, and of any whose description is damaged or says that it was deleted."""
        names = set()
        for subject in await api.subjects_of(self._connection, self.stream, self._description(None)):
            with contextlib.suppress(ValueError):
                names.add(base64.urlsafe_b64decode(subject.rpartition(".")[2]).decode())
        return names

    async def described_after(self, seq: int) -> AsyncIterator[Stored]:
        """The descriptions that follow that sequence, of the objects whose chunks do not."""
        async for stored in api.read_fresh(self._connection, self.stream, self._description(None), seq + 1):
            if info := _read_info(stored):
                last_chunk = info.metadata.get(_SEQS, "").rpartition(",")[2]
                if not info.chunks or (last_chunk.isdecimal() and int(last_chunk) <= seq):
                    yield stored

    async def delete(self, info: ObjectInfo) -> bool:
        """False if it was stored again after `info` was read, and so stays."""
        await self._purge(self._description(info.name), seq=info.seq + 1)
        now = await self.info(info.name)
        if info.chunks and (now is None or now.nuid != info.nuid):
            await self._purge(self._chunks(info.nuid))
        return now is None

    async def sweep_chunks(
        self, stored_by_ns: int, list_objects: Callable[[], Awaitable[list[ObjectInfo]]] | None = None
    ) -> int:
        """Remove what uploads and deletions that were cut short by then have left. Returns how many."""
        unclaimed: set[str] = set()
        while True:
            query = {"subjects_filter": self._chunks("*"), "offset": len(unclaimed)}
            reply = await api.request(
                self._connection, f"STREAM.INFO.{self.stream}", query, timeout=_TIMEOUT_SECONDS
            )
            count = len(unclaimed)
            unclaimed.update(reply["state"].get("subjects") or ())
            if not count < len(unclaimed) < reply.get("total", 0):
                break
        if list_objects:
            unclaimed.difference_update(self._chunks(info.nuid) for info in await list_objects())
        else:
            async for info in self.scan(fresh=True):
                unclaimed.discard(self._chunks(info.nuid))
        removed = 0
        for subject in sorted(unclaimed):
            if (last := await self._last(subject)) and last.time_ns <= stored_by_ns:
                await self._purge(subject)
                removed += 1
        return removed

    async def _has_chunks(self, info: ObjectInfo) -> bool:
        """They are swept if their writer stands still for long before it describes them."""
        return not info.chunks or await self._last(self._chunks(info.nuid)) is not None

    async def _append(self, subject: str, chunk: bytes, last_seq: int) -> int:
        try:
            return await self._store.publisher.store(
                subject, chunk, expect_header(last_seq), timeout=_TIMEOUT_SECONDS
            )
        except Conflict:  # no one else writes here, so it was sent twice, or swept
            last = await self._last(subject)
            if last is None or last.seq <= last_seq:
                raise
            return last.seq

    async def _describe_unless_fenced(
        self, info: ObjectInfo, confirm: Callable[[], Awaitable[None]]
    ) -> ObjectInfo:
        """A permit replaces the one before it, or a fence would make NATS load all the files with one."""
        permits = self._chunks(_PERMITS)
        permit = await self._store.publisher.store(
            permits, b"", _ROLLUP + id_header(f"{info.nuid}.permit"), timeout=_TIMEOUT_SECONDS
        )
        await confirm()
        headers = f"Nats-Expected-Last-Subject-Sequence-Subject: {permits}\r\n{id_header(info.nuid)}"
        try:
            return await self._describe(info, permit, headers)
        except Conflict:
            raise Unavailable(f"{info.name} was not stored, since its lock was lost: try again") from None

    async def _describe(self, info: ObjectInfo, last_seq: int, headers: str = "") -> ObjectInfo:
        now_ns = time.time_ns()
        info = msgspec.structs.replace(info, mtime=format_time(now_ns), seq=0, time_ns=0)
        subject, headers = self._description(info.name), _ROLLUP + expect_header(last_seq) + headers
        info.seq = await self._store.publisher.store(
            subject, wire.encode(info), headers, timeout=_TIMEOUT_SECONDS
        )
        info.time_ns = now_ns
        return info

    async def _chunk(self, info: ObjectInfo, seq: int) -> bytes | None:
        subject = self._chunks(info.nuid)
        page, _ = await api.read_page(
            self._connection, self.stream, seq=seq, next_by_subj=subject, batch=1, max_bytes=2 * _CHUNK_BYTES
        )
        return page[0].message.data if page and page[0].seq == seq else None

    async def _last(self, subject: str) -> Stored | None:
        return await api.get_message(self._connection, self.stream, last_by_subj=subject)

    async def _purge(self, subject: str, **bounds: int) -> None:
        request = {"filter": subject, **bounds}
        await api.request(self._connection, f"STREAM.PURGE.{self.stream}", request, timeout=_TIMEOUT_SECONDS)

    def _chunks(self, nuid: str) -> str:
        return f"$O.{self.bucket}.C.{nuid}"

    def _description(self, name: str | None) -> str:
        token = "*" if name is None else base64.urlsafe_b64encode(name.encode()).decode()
        return f"$O.{self.bucket}.M.{token}"

    def _damaged(self, name: str) -> LostObject:
        return LostObject(f"the object {name} in the bucket {self.bucket} is damaged")


def _read_info(stored: Stored) -> ObjectInfo | None:
    try:
        info = wire.decode(_INFO, stored.message.data)
    except wire.Unreadable:
        return None
    info.seq, info.time_ns = stored.seq, stored.time_ns
    return None if info.deleted else info


def _digest(sha256: "hashlib._Hash") -> str:
    return "SHA-256=" + base64.urlsafe_b64encode(sha256.digest()).decode()


def _require_same(info: ObjectInfo, digest: str) -> ObjectInfo:
    if info.digest != digest:
        raise Conflict(f"the object {info.name} exists, with other contents")
    return info


def _spans(total: int, size: int, head: int) -> list[tuple[int, int]]:
    """Where each chunk begins and ends."""
    return list(pairwise([*range(0, head, size), *range(head, total, size), total]))


async def _in_chunks(data: bytes | AsyncIterable[bytes], size: int, head: int) -> AsyncIterator[bytes]:
    if isinstance(data, bytes):
        for start, stop in _spans(len(data), size, head):
            yield data[start:stop]
        return
    rest = bytearray()
    async for piece in data:
        rest += piece
        while len(rest) >= size:
            yield bytes(rest[:size])
            del rest[:size]
    if rest:
        yield bytes(rest)
