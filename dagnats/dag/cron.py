"""Cron expressions: five fields, an optional leading one for seconds, or a macro."""

from datetime import UTC, datetime, tzinfo
from functools import lru_cache
from zoneinfo import ZoneInfo

from dagnats.errors import InvalidInput
from dagnats.protocol.times import SECOND

_MAX_LENGTH = 256
_MACROS = {
    "@yearly": "0 0 1 1 *",
    "@annually": "0 0 1 1 *",
    "@monthly": "0 0 1 * *",
    "@weekly": "0 0 * * 0",
    "@daily": "0 0 * * *",
    "@midnight": "0 0 * * *",
    "@hourly": "0 * * * *",
}


def check(expression: str, zone: str = "") -> None:
    """Raise InvalidInput unless the expression, in that IANA time zone, ever fires."""
    if next_after(expression, 0, zone) is None:
        raise _invalid(expression, "no date matches it")


def next_after(expression: str, after_ns: int, zone: str = "") -> int | None:
    """The first matching instant later than `after_ns`, or None if there is none in the next 50 years."""
    from cronsim import CronSim

    seconds, five_fields = _parse(expression)
    after = after_ns // SECOND
    # cronsim keeps Debian's daylight-saving rules for five fields only, so it finds the minute and we
    # the second. In a repeated hour it can also answer with an instant that has passed.
    just_before_this_minute = datetime.fromtimestamp(after - after % 60 - 1, _time_zone(zone))
    for minute in CronSim(five_fields, just_before_this_minute):
        start = int(minute.timestamp())
        for second in seconds:
            if start + second > after:
                return (start + second) * SECOND
    return None


def upcoming(expression: str, after_ns: int, zone: str, count: int) -> list[datetime]:
    """The next `count` matching instants, in that zone."""
    found: list[datetime] = []
    while len(found) < count and (tick := next_after(expression, after_ns, zone)) is not None:
        found.append(datetime.fromtimestamp(tick // SECOND, _time_zone(zone)))
        after_ns = tick
    return found


@lru_cache(maxsize=1024)
def _parse(expression: str) -> tuple[tuple[int, ...], str]:
    from cronsim import CronSim, CronSimError

    if len(expression) > _MAX_LENGTH:
        raise _invalid(expression, f"it is longer than {_MAX_LENGTH} characters")
    plain = expression.strip().lower()
    if plain.startswith("@") and plain not in _MACROS:
        raise _invalid(expression, f"the macros are {', '.join(_MACROS)}")
    fields = ["*" if field == "?" else field for field in _MACROS.get(plain, plain).split()]
    if len(fields) not in (5, 6):
        raise _invalid(expression, f"it needs 5 fields, or 6 with seconds first, and has {len(fields)}")
    try:
        parsed = CronSim(" ".join(fields), datetime.fromtimestamp(0, UTC))
    except CronSimError as error:
        raise _invalid(expression, str(error).lower()) from None
    except (AssertionError, TypeError):  # how cronsim meets a step after `#` or `L`
        raise _invalid(expression, "bad day-of-week") from None
    return tuple(sorted(parsed.seconds)), " ".join(fields[-5:])


def _time_zone(name: str) -> tzinfo:
    if name.upper() in ("", "UTC"):
        return UTC
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InvalidInput(f"unknown time zone {name[:60]!r}: use an IANA name such as Europe/Oslo") from None


def _invalid(expression: str, cause: str) -> InvalidInput:
    return InvalidInput(f"invalid cron expression {expression[:60]!r}: {cause}")
