"""Inputs and outputs in the object store. `protocol.values` says how they are referred to."""

import asyncio
import hashlib
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager

import msgspec
from msgspec import Raw

from dagnats.errors import Conflict, TooLarge
from dagnats.protocol import subjects, values
from dagnats.protocol.values import Piece, Reference
from dagnats.store.objects import LostObject, Objects
from dagnats.store.store import Store
from dagnats.store.value_holds import PENDING_TIME, Holds, marks

# A reference shows the small members of an object, so that the engine can follow paths to them.
_LARGE_MEMBER_BYTES = 16 << 10
_OUTLINE_BYTES_MAX = 128 << 10
_OUTLINE_PIECES_MAX = 64
_OUTLINE_DEPTH_MAX = 3

_BLOCK_BYTES = 512 << 10
_CACHED_BLOCKS_MAX = 6
_ENVELOPE_BYTES = 4096

_decode_members = msgspec.json.Decoder(dict[str, Raw]).decode


class StoredValues:
    def __init__(self, store: Store) -> None:
        self._store, self._objects = store, Objects(store, subjects.VALUES)
        self.holds = Holds(store)

    @property
    def inline_bytes(self) -> int:
        """A value up to this size fits a message beside any ordinary envelope."""
        return self._store.connection.max_payload - _ENVELOPE_BYTES

    def require_allowed(self, what: str, size_bytes: int) -> None:
        """For a value that fits no message. Raises TooLarge."""
        limit, max_payload = self._store.max_stored_bytes, self._store.connection.max_payload
        if not limit:
            raise TooLarge(
                f"{what} is too large: it has {size_bytes} bytes, and NATS allows {max_payload} "
                "(max_payload), which is the limit until every node is upgraded"
            )
        if size_bytes > (limit := max(limit, max_payload)):
            raise TooLarge(values.too_large(what, size_bytes, limit))

    @asynccontextmanager
    async def input_for(self, run_id: str, data: bytes) -> AsyncIterator[Reference | None]:
        """Store the input, if any, of a run that the block starts or schedules."""
        reference = await self.put(run_id, data, pending=True) if data else None
        yield reference
        if not await self.holds.confirm(run_id, reference):
            await self.put(run_id, data)

    async def put(self, run_id: str, data: bytes, *, pending: bool = False) -> Reference:
        """Store JSON for a run, which is `pending` if it has yet to start. Harmless to repeat."""
        while True:
            began_ns = time.time_ns()
            try:
                reference = await self._put_parts(run_id, data, pending)
            except Conflict:
                if not _may_be_swept(began_ns):
                    raise
            else:
                if not _may_be_swept(began_ns):
                    return reference

    async def _put_parts(self, run_id: str, data: bytes, pending: bool) -> Reference:
        room = min(_OUTLINE_BYTES_MAX, self._store.connection.max_payload // 8)
        parts: list[str | Piece] = []
        for is_large, part in _divide(data, room):
            if not is_large:
                parts.append(part.decode())
                continue
            sha256 = (await asyncio.to_thread(hashlib.sha256, part)).hexdigest()
            parts.append(Piece(name := values.object_name(run_id, sha256), len(part), 0, sha256))
            await self._objects.put(name, part, marks(pending))
        return Reference(len(data), parts)

    async def put_object(self, name: str, data: bytes) -> None:
        await self._objects.put(name, data)

    async def refer_to(self, run_id: str, value: bytes, *, pending: bool = False) -> Reference:
        """A reference that takes at most a quarter of a message, to JSON or to a stored value."""
        if not values.is_stored(value):
            return await self.put(run_id, value, pending=pending)
        # Escaped as it is, so its length is that on the wire.
        if len(value) <= self._store.connection.max_payload // 4:
            return values.reference_of(value)
        name = values.object_name(run_id, hashlib.sha256(value).hexdigest())
        info = await self._objects.renew(name, marks(pending))
        info = info or await self._objects.put(name, self.chunks(value), marks(pending))
        return Reference(info.size, [Piece(name, info.size, 0, info.sha256)])

    async def get(self, value: bytes | Raw, cache: "BlockCache | None" = None) -> bytes:
        """The JSON of any value. Raises LostObject."""
        if not values.is_stored(value):
            return bytes(value)
        return b"".join([chunk async for chunk in self.chunks(bytes(value), cache)])

    async def chunks(self, value: bytes, cache: "BlockCache | None" = None) -> AsyncIterator[bytes]:
        """As `get`, a little at a time."""
        if not values.is_stored(value):
            for start in range(0, len(value), _BLOCK_BYTES):
                yield value[start : start + _BLOCK_BYTES]
            return
        cache = cache or self.new_cache()
        try:
            for part in values.reference_of(value).parts:
                if isinstance(part, str):
                    yield part.encode()
                elif part.size < _BLOCK_BYTES and not part.sha256:
                    yield await cache.read(part)
                else:
                    async for chunk in self._objects.read(part.object, part.offset, part.size, part.sha256):
                        yield chunk
        except LostObject as error:
            raise LostObject(f"a value of {values.size_of(value)} bytes is lost: {error}") from None

    async def is_missing(self, value: bytes) -> bool:
        """Whether an object of this stored value is not there."""
        for name in values.objects_of(values.reference_of(value)):
            if await self._objects.info(name) is None:
                return True
        return False

    def new_cache(self) -> "BlockCache":
        return BlockCache(self._objects)


class BlockCache:
    """The small pieces of a value mostly lie side by side, so a few blocks serve many of them."""

    def __init__(self, objects: Objects) -> None:
        self._objects = objects
        self._blocks: dict[tuple[str, int], bytes] = {}

    async def read(self, piece: Piece) -> bytes:
        first, last = piece.offset // _BLOCK_BYTES, (piece.offset + piece.size - 1) // _BLOCK_BYTES
        blocks = b"".join([await self._block(piece.object, index) for index in range(first, last + 1)])
        data = blocks[(start := piece.offset % _BLOCK_BYTES) : start + piece.size]
        if len(data) != piece.size:
            raise LostObject(f"the object {piece.object} is shorter than its reference says")
        return data

    async def _block(self, name: str, index: int) -> bytes:
        block = self._blocks.pop((name, index), None)
        if block is None:
            info, offset = await self._objects.info(name), index * _BLOCK_BYTES
            length = min(_BLOCK_BYTES, max(info.size - offset, 0)) if info else None
            block = await self._objects.get(name, offset, length)
        self._blocks[name, index] = block
        if len(self._blocks) > _CACHED_BLOCKS_MAX:
            del self._blocks[next(iter(self._blocks))]
        return block


def _may_be_swept(stored_ns: int) -> bool:
    """By the wall clock, which also counts the time for which a machine was suspended."""
    return time.time_ns() - stored_ns > PENDING_TIME // 2


def _divide(data: bytes, room: int) -> list[tuple[bool, bytes]]:
    """Into large values, and at most `room` bytes of text around them."""
    for depth in range(_OUTLINE_DEPTH_MAX, 0, -1):
        large = list(_large_members(data, depth))
        if 0 < len(large) <= _OUTLINE_PIECES_MAX and len(data) - sum(map(len, large)) <= room:
            break
    else:
        return [(True, data)]
    parts, end = [], 0
    for member in large:
        if (start := data.find(member, end)) < 0:  # a key that comes twice has changed the order
            return [(True, data)]
        parts += [(False, data[end:start]), (True, member)]
        end = start + len(member)
    return [(is_large, part) for is_large, part in [*parts, (False, data[end:])] if part]


def _large_members(data: bytes, depth: int) -> Iterator[bytes]:
    try:
        members = _decode_members(data) if depth else None
    except (ValueError, RecursionError):
        members = None
    if members is None:
        yield data
        return
    for member in members.values():
        if len(member) >= _LARGE_MEMBER_BYTES:
            yield from _large_members(bytes(member), depth - 1)
