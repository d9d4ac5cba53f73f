"""Instants and durations. Both are integer nanoseconds inside the engine."""

import re
import time
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from functools import lru_cache

MILLISECOND = 1_000_000
SECOND = 1000 * MILLISECOND
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR

_UNITS = {
    "ns": 1,
    "us": 1000,
    "µs": 1000,
    "ms": MILLISECOND,
    "s": SECOND,
    "m": MINUTE,
    "h": HOUR,
    "d": DAY,
    "w": 7 * DAY,
}
_PART = re.compile(r"([0-9]{1,19}(?:\.[0-9]{1,9})?) ?(ns|us|µs|ms|s|m|h|d|w) ?")
_INSTANT = re.compile(r"(\d{4}-\d\d-\d\d[Tt ]\d\d:\d\d:\d\d)(?:\.(\d{1,9}))?([Zz]|[+-]\d\d:\d\d)", re.ASCII)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def parse_duration(text: str) -> int:
    """`250ms`, `1h30m`, `7d` and the like. Raises ValueError."""
    plain = text.strip().lower()
    if plain == "0":
        return 0
    if not plain or len(plain) > 100 or _PART.sub("", plain):
        raise ValueError(f"{text[:40]!r} is not a duration such as 250ms, 30s, 1h30m or 7d")
    return int(sum(Decimal(number) * _UNITS[unit] for number, unit in _PART.findall(plain)))


def format_duration(nanoseconds: int) -> str:
    parts = []
    for unit in ("d", "h", "m", "s", "ms", "us", "ns"):
        count, nanoseconds = divmod(nanoseconds, _UNITS[unit])
        if count:
            parts.append(f"{count}{unit}")
    return "".join(parts) or "0s"


@lru_cache(maxsize=64)
def _format_second(seconds: str) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(int(seconds)))


def format_time(nanoseconds: int) -> str:
    """RFC 3339 in UTC. The width is fixed, so these texts sort as their instants do."""
    if nanoseconds >= SECOND:  # cutting digits takes half the time of dividing and padding
        digits = f"{nanoseconds}"
        return f"{_format_second(digits[:-9])}.{digits[-9:]}Z"
    seconds, fraction = divmod(nanoseconds, SECOND)
    return f"{_format_second(str(seconds))}.{fraction:09d}Z"


def parse_time(text: str) -> int:
    """An RFC 3339 instant with its zone. Raises ValueError."""
    found = _INSTANT.fullmatch(text)
    if not found:
        raise ValueError(f"{text[:40]!r} is not an RFC 3339 time such as 2030-01-31T09:00:00Z")
    whole, fraction, zone = found.groups()
    return _parse_second(whole + zone) * SECOND + int((fraction or "").ljust(9, "0"))


@lru_cache(maxsize=64)
def _parse_second(text: str) -> int:
    return (datetime.fromisoformat(text.upper()) - _EPOCH) // timedelta(seconds=1)
