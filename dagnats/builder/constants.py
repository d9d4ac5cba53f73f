"""Python values as the JSON data that a definition holds."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, Final

import msgspec

from dagnats.definition.scalars import parse_float, read_sources
from dagnats.errors import InvalidInput
from dagnats.protocol.codec import encode_value

_decode = msgspec.json.Decoder(float_hook=parse_float).decode


class _Absent:
    def __repr__(self) -> str:
        return "<absent>"


ABSENT: Final[Any] = _Absent()  # the default of `input`, where None means `null`


class RunTimeValue:
    """Known only in a run, so no constant can hold it."""


def json_data(value: object) -> Any:
    """A copy of what a handler would get if `value` were a run's input."""
    if isinstance(value, Mapping):
        value = dict(value)
    try:
        encode_value(value)  # refuses a cycle before the walk
        data = encode_value(_with_sorted_sets(value))
    except InvalidInput:
        if held := _run_time_values(value):
            raise InvalidInput(
                f"{held[0]!r} is inside a constant: an input is one source, "
                "or a dict of names and sources that is one level deep"
            ) from None
        raise
    try:
        copy = _decode(data)
        return None if copy is None else read_sources(copy, only_compared=False)
    except ValueError as error:
        raise InvalidInput(f"a constant: {error}") from None


def _with_sorted_sets(value: object) -> object:
    """The order of a set, and so the revision, would differ by process."""
    if isinstance(value, set | frozenset):
        return sorted(map(_with_sorted_sets, value), key=encode_value)
    if isinstance(value, dict):
        return {key: _with_sorted_sets(member) for key, member in value.items()}
    if isinstance(value, list | tuple):
        return [_with_sorted_sets(member) for member in value]
    return value


def _run_time_values(value: object) -> list[RunTimeValue]:
    unknown: list[object] = []
    with suppress(TypeError, ValueError, OverflowError, RecursionError, msgspec.EncodeError):
        msgspec.json.encode(value, enc_hook=unknown.append)
    return [each for each in unknown if isinstance(each, RunTimeValue)]
