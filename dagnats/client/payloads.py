"""Checks on the JSON that callers hand in, before it goes into a message byte for byte."""

from typing import Any, Final

from msgspec import Raw

from dagnats.errors import InvalidInput
from dagnats.protocol import wire
from dagnats.protocol.codec import encode_value, require_json


class _Absent:
    def __repr__(self) -> str:
        return "<absent>"


ABSENT: Final[Any] = _Absent()  # the default of an optional payload, where None means `null`


def encode(value: object) -> bytes:
    return b"" if value is ABSENT else encode_value(value)


def checked(data: bytes | Raw, what: str) -> Raw:
    """`data` if it is one JSON value, or empty, which stands for an absent one."""
    try:
        return Raw(require_json(bytes(data))) if data else wire.ABSENT
    except InvalidInput as error:
        raise InvalidInput(f"{what}: {error}") from None
