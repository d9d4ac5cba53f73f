"""Cron expressions: five fields, an optional leading one for seconds, or a macro."""

from datetime import UTC, datetime, timedelta, tzinfo
from functools import lru_cache
from zoneinfo import ZoneInfo

from dagnats.errors import InvalidInput
from dagnats.protocol.times import SECOND

_MAX_LENGTH = 256
_YEARS_AHEAD = 50
_DAY = 24 * 3600
_CLOCK_CORRECTION = 3 * 3600  # Debian cron takes a change of this much for no daylight saving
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
    after, time_zone = after_ns // SECOND, _time_zone(zone)
    is_fixed = not any(field.startswith("*") for field in five_fields.split()[:2])
    # cronsim loses ticks where clocks change by other than an hour, so it gets only the wall clock.
    # That is read as early as it can show from now on, since it may be about to go back.
    before = after - after % 60 - 1
    wall_now, wall_tomorrow = (_wall_time(instant, time_zone) for instant in (before, before + _DAY))
    start = min(wall_now, wall_tomorrow - timedelta(days=1))
    found: list[int] = []
    for wall in CronSim(five_fields, start):
        if wall.year > start.year + _YEARS_AHEAD:
            break
        ticks = [minute + second for minute in _instants(wall, time_zone, is_fixed) for second in seconds]
        found += [tick for tick in ticks if tick > after]
        if ticks and ticks[len(seconds) - 1] > after:  # no later wall time comes before this one's first
            break
    return min(found) * SECOND if found else None


def _wall_time(instant: int, zone: tzinfo) -> datetime:
    return datetime.fromtimestamp(instant, zone).replace(tzinfo=None, fold=0)


def _instants(wall: datetime, zone: tzinfo, is_fixed: bool) -> list[int]:
    """When a job for that minute of the wall clock fires. One at a fixed time fires exactly once."""
    first, second = (int(wall.replace(tzinfo=zone, fold=fold).timestamp()) for fold in (0, 1))
    if first == second:
        return [first]
    fires_once = is_fixed and abs(first - second) < _CLOCK_CORRECTION
    if first < second:  # the clock shows it twice
        return [first] if fires_once else [first, second]
    if not fires_once:
        return []
    return [next(instant for instant in range(second, first + 60, 60) if _wall_time(instant, zone) > wall)]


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
