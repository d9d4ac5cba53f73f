"""The limit on how deeply JSON nests, checked without parsing it."""

from itertools import accumulate
from typing import Final

from dagnats.errors import InvalidInput

MAX_NESTING: Final = 128
TOO_DEEP: Final = f"JSON is nested more than {MAX_NESTING} levels deep"

_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))
_DEPTH_CHANGE = bytes.maketrans(b"[{]}", b"\x01\x01\xff\xff")


def require_nesting(data: bytes) -> None:
    if nests_beyond(data, MAX_NESTING):
        raise InvalidInput(TOO_DEEP)


def nests_beyond(data: bytes, limit: int) -> bool:
    if len(data) <= limit or data.count(b"[") + data.count(b"{") <= limit:
        return False
    unescaped = data.replace(b"\\\\", b"").replace(b'\\"', b"")
    # Dropping two adjacent quotes moves no bracket into or out of a string, and leaves little to split.
    structure = unescaped.translate(_DEPTH_CHANGE, _NOT_STRUCTURE).replace(b'""', b"")
    changes = memoryview(b"".join(structure.split(b'"')[::2])).cast("b")
    return any(map(limit.__lt__, accumulate(changes)))
