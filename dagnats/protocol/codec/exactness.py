"""Finds what msgspec changes as it writes JSON. Each check has a cheap test in front of it."""

import json
import math
import re
from datetime import datetime, time
from typing import Any

import msgspec

from dagnats.protocol.wire import NULL

_find_offset = re.compile(rb':\d\d"(?<=[+-]\d\d:\d\d")').search
# Sorting fails unless every key is a string. What a hook converts is checked there.
_encode_sorted = msgspec.json.Encoder(enc_hook=lambda _: None, order="deterministic").encode


def require_exact(value: object, data: bytes) -> None:
    """Raises ValueError unless `data`, which msgspec made of `value`, says the same."""
    if may_hide_change(data):
        _check_scalars(msgspec.to_builtins(value, builtin_types=(datetime, time), enc_hook=lambda _: None))
    if data.count(b'":') > 1:
        try:
            _encode_sorted(value)
        except (TypeError, ArithmeticError):  # or a set has no order
            json.loads(data, object_pairs_hook=_require_distinct)


def may_hide_change(data: bytes) -> bool:
    """NaN and the infinities are written as null, and offsets from UTC in whole minutes."""
    return data.find(NULL) >= 0 or _find_offset(data) is not None


def require_finite(number: float) -> float:
    if not math.isfinite(number):
        raise ValueError(f"the number {number} has no JSON form (NaN and infinity are not allowed)")
    return number


def require_whole_offset(moment: datetime | time) -> None:
    if (offset := moment.utcoffset()) and offset.total_seconds() % 60:
        raise ValueError(f"the offset of {moment.isoformat()} is not in whole minutes: convert it to UTC")


def _check_scalars(value: object) -> None:
    pending: list[Any] = [value]
    while pending:
        kind = type(item := pending.pop())
        if kind is str or kind is int or item is None:
            continue
        if kind is dict:
            pending += item.values()
        elif kind is list or kind is tuple:
            pending += item
        elif kind is float:
            require_finite(item)
        elif isinstance(item, datetime | time):
            require_whole_offset(item)


def _require_distinct(pairs: list[tuple[str, object]]) -> None:
    seen = set()
    for key, _ in pairs:
        if key in seen:
            raise ValueError(f"two keys of one dict would both become {key!r}")
        seen.add(key)
