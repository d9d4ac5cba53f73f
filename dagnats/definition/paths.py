"""Reading users' JSON: dot-paths, and the text form that keys and matches compare."""

import math
from collections.abc import Callable
from decimal import Decimal
from typing import Final

import msgspec
from msgspec import Raw

from dagnats.protocol.nesting import MAX_NESTING, nests_beyond

# Joins and maps wrap payloads that are themselves at the limit. A fixed bound, unlike Python's
# recursion limit, gives the same answer on every replay.
_MAX_READ_NESTING: Final = 2 * MAX_NESTING


class _Missing:
    def __repr__(self) -> str:
        return "MISSING"


MISSING: Final[object] = _Missing()

# Not orjson, which rounds integers beyond 64 bits. The hook reads 1e999 as infinity, not as an error.
_decode = msgspec.json.Decoder(float_hook=float).decode
_decode_members = msgspec.json.Decoder(dict[str, Raw]).decode


def parse_json(data: bytes | Raw, decode: Callable[[bytes | Raw], object] = _decode) -> object:
    """The value of `data`, or MISSING if it is empty, not JSON or too deep."""
    if nests_beyond(bytes(data), _MAX_READ_NESTING):
        return MISSING
    try:
        return decode(data)
    except (ValueError, RecursionError):
        return MISSING


def is_path(text: str) -> bool:
    return all(text.split("."))


def lookup(value: object, path: str) -> object:
    """What stands at a dot-path, each part of which is an object key. A null is found; a miss is MISSING."""
    for key in path.split("."):
        if not isinstance(value, dict):
            return MISSING
        value = value.get(key, MISSING)
    return value


def raw_at(data: bytes | Raw, path: str) -> Raw | None:
    """As `lookup`, but the value's own bytes, and None for a miss."""
    found = Raw(bytes(data))
    try:
        for key in path.split("."):
            found = _decode_members(found)[key]
    except (KeyError, ValueError, RecursionError):
        return None
    return found.copy()


def text_form(value: object) -> str:
    """The text by which a value is compared: one for 1000000, 1e6 and "1000000", and any key order."""
    if isinstance(value, str):
        return value
    try:
        return _canonical(value)
    except (TypeError, ValueError, RecursionError):
        return ""  # MISSING, or another value that `parse_json` never gives


def _canonical(value: object) -> str:
    if isinstance(value, float):
        return _plain_number(value)
    if isinstance(value, list):
        return "[" + ",".join(map(_canonical, value)) + "]"
    if isinstance(value, dict):
        return "{" + ",".join([f"{_canonical(key)}:{_canonical(value[key])}" for key in sorted(value)]) + "}"
    return msgspec.json.encode(value).decode()


def _plain_number(number: float) -> str:
    if not math.isfinite(number):
        return repr(number)
    shortest = Decimal(repr(number))
    return str(int(shortest)) if number.is_integer() else format(shortest, "f")
