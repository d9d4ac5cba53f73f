"""Values that are too large for a message, and how they are put together without being read.

On the wire such a value is a `Reference`, in a field of its own. In a run's state it is that reference's
JSON behind `@`, with which no JSON begins. So "a value" here is either JSON or such a stand-in.
"""

import hashlib
from collections.abc import Iterable, Mapping
from typing import Annotated, Final

import msgspec
from msgspec import Meta, Raw, Struct

DEFAULT_MAX_BYTES: Final = 256 << 20
MARK: Final = b"@"

_SIZE_AT = len(b'@{"bytes":')
_Size = Annotated[int, Meta(ge=0, lt=2**53)]


class Piece(Struct, omit_defaults=True, frozen=True, gc=False):
    """A range of an object in the bucket of values. It holds one whole JSON value."""

    object: Annotated[str, Meta(pattern=r"^[A-Za-z0-9_-]{1,128}\.[0-9a-f]{32}\Z")]
    size: _Size = msgspec.field(name="bytes")
    offset: _Size = 0
    sha256: str = ""  # of the whole object, if its writer knew it


class Reference(Struct, frozen=True, gc=False):
    """The value's JSON is its parts, one after the other."""

    size: _Size = msgspec.field(name="bytes")
    parts: list[str | Piece]

    def __post_init__(self) -> None:
        if self.size != sum(map(_part_size, self.parts)) or not self.size:
            raise ValueError("the parts of a reference do not add up to its size")
        if not any(isinstance(part, Piece) for part in self.parts):
            raise ValueError("a reference names no object")


class OutOfReach(ValueError):
    """A path leads into what is only in the object store."""


_encode = msgspec.json.Encoder().encode
_decode = msgspec.json.Decoder(Reference).decode
_decode_members = msgspec.json.Decoder(dict[str, Raw] | list[Raw]).decode


def is_stored(value: bytes | Raw) -> bool:
    return type(value) is bytes and value[:1] == MARK


def size_of(value: bytes | Raw) -> int:
    """Of its JSON."""
    if type(value) is bytes and value[:1] == MARK:
        return int(value[_SIZE_AT : value.index(b",")])
    return len(value)


def stand_in(reference: Reference) -> bytes:
    return MARK + _encode(reference)


def of_piece(piece: Piece) -> bytes:
    return stand_in(Reference(piece.size, [piece]))


def reference_of(value: bytes) -> Reference:
    return _decode(memoryview(value)[1:])


def from_fields(inline: bytes | Raw, reference: Reference | None) -> bytes | Raw:
    return inline if reference is None else stand_in(reference)


def object_name(run_id: str, sha256: str) -> str:
    """By its contents, so that storing it twice is harmless."""
    return f"{run_id}.{sha256[:32]}"


def owner_of(name: str) -> str:
    """The run for which an object was stored."""
    return name.partition(".")[0]


def objects_of(reference: Reference | None) -> set[str]:
    return {part.object for part in reference.parts if isinstance(part, Piece)} if reference else set()


def too_large(what: str, size_bytes: int, limit_bytes: int) -> str:
    return f"{what} is too large: at least {size_bytes} bytes, and max_value_bytes is {limit_bytes}"


def concatenate(fragments: Iterable[bytes]) -> bytes:
    """Of values and the punctuation between them."""
    parts: list[str | Piece] = []
    text: list[bytes] = []
    for fragment in fragments:
        if fragment[:1] != MARK:
            text.append(fragment)
            continue
        for part in reference_of(fragment).parts:
            if isinstance(part, str):
                text.append(part.encode())
            else:
                parts += [b"".join(text).decode(), part] if text else [part]
                text.clear()
    if not parts:
        return b"".join(text)
    if text:
        parts.append(b"".join(text).decode())
    return stand_in(Reference(sum(map(_part_size, parts)), parts))


def object_of(members: Mapping[str, bytes | Raw]) -> bytes:
    fragments = [b"{"]
    for index, (name, value) in enumerate(members.items()):
        fragments += b"," * bool(index) + _encode(name) + b":", bytes(value)
    return concatenate([*fragments, b"}"])


def array_of(entries: list[bytes]) -> bytes:
    fragments = [each for entry in entries for each in (b",", entry)]
    return concatenate([b"[", *fragments[1:], b"]"])


class _Outline:
    """A stored value as JSON, with a string in the place of each piece."""

    def __init__(self, value: bytes) -> None:
        # No text of the value can hold the hash of them all.
        self._mark = b'"' + hashlib.sha256(value).hexdigest().encode()
        self._parts = reference_of(value).parts
        self.json = b"".join(
            part.encode() if isinstance(part, str) else b'%b%d"' % (self._mark, index)
            for index, part in enumerate(self._parts)
        )

    def restore(self, member: bytes | Raw) -> bytes:
        first, *rest = bytes(member).split(self._mark)
        fragments = [first] if first else []
        for each in rest:
            index, _, text = each.partition(b'"')
            piece = self._parts[int(index)]
            assert isinstance(piece, Piece)
            fragments += [of_piece(piece), text] if text else [of_piece(piece)]
        return concatenate(fragments)


def outline(value: bytes | Raw) -> bytes | Raw:
    """JSON in which to look up the paths that `require_reachable` has passed."""
    return _Outline(bytes(value)).json if is_stored(value) else value


def members(value: bytes) -> dict[str, bytes] | list[bytes] | None:
    """Of a stored value. None if its reference does not show them."""
    shown = _Outline(value)
    try:
        found = _decode_members(shown.json)
        if isinstance(found, list):
            return [shown.restore(each) for each in found]
        return {key: shown.restore(each) for key, each in found.items()}
    except (ValueError, RecursionError):
        return None


def require_reachable(value: bytes | Raw, keys: list[str]) -> None:
    """Raises OutOfReach unless the reference shows what is at these object keys, or that nothing is."""
    for key in keys:
        if not is_stored(value):
            return
        found = members(bytes(value))
        if found is None:
            break
        value = found.get(key, b"") if isinstance(found, dict) else b""
    if is_stored(value):
        raise OutOfReach(out_of_reach(".".join(keys), value))


def readable(value: bytes | Raw, path: str) -> bytes | Raw:
    """JSON in which to look up this dot-path. Raises OutOfReach."""
    if not is_stored(value):
        return value
    require_reachable(value, path.split("."))
    return outline(value)


def out_of_reach(path: str, value: bytes | Raw) -> str:
    return f"cannot read {path}: it is in a large value of {size_of(value)} bytes, which only a task can open"


def _part_size(part: str | Piece) -> int:
    if isinstance(part, Piece):
        return part.size
    return len(part) if part.isascii() else len(part.encode())
