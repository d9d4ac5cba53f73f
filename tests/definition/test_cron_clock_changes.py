"""Schedules against a model of Debian cron, which wakes each minute and looks at the wall clock."""

from datetime import UTC, datetime
from zoneinfo import ZoneInfo, available_timezones

import pytest

from dagnats.definition import cron
from dagnats.protocol.times import SECOND

DAY = 86400
ALL = range(60)
JOBS = {  # the minutes and hours of each
    "0 */4 * * *": ([0], range(0, 24, 4)),
    "45 * * * *": ([45], ALL),
    "*/20 0-3,23 * * *": ([0, 20, 40], [0, 1, 2, 3, 23]),
    "0 7,9 * * *": ([0], [7, 9]),
    "15,45 0-3,23 * * *": ([15, 45], [0, 1, 2, 3, 23]),
    "0 0 * * *": ([0], [0]),
}


def offset(instant, zone):
    return int(datetime.fromtimestamp(instant, zone).utcoffset().total_seconds())


def days_of_change(zone, year):
    first = int(datetime(year, 1, 1, tzinfo=UTC).timestamp())
    days = range(first, first + 366 * DAY, DAY)
    return [day for day in days if offset(day, zone) != offset(day + DAY, zone)]


def debian(expression, clock):
    """`clock` has each instant with the minute that the wall clock shows."""
    minutes, hours = JOBS[expression]
    is_wild, reached = "*" in "".join(expression.split()[:2]), clock[0][1]
    for instant, shown in clock[1:]:
        if abs(shown - reached - 1) >= 180:
            reached = shown - 1
        due = [shown] if is_wild else range(reached + 1, shown + 1)
        if any(minute % 60 in minutes and minute // 60 % 24 in hours for minute in due):
            yield instant
        reached = max(reached, shown)


def compare(name, day):
    zone, start, end = ZoneInfo(name), day - DAY // 2, day + 2 * DAY
    clock = [(instant, (instant + offset(instant, zone)) // 60) for instant in range(start, end, 60)]
    for expression in JOBS:
        found, tick = [], start * SECOND
        while (tick := cron.next_after(expression, tick, name)) < end * SECOND:
            found.append(tick // SECOND)
        assert found == list(debian(expression, clock)), (name, day, expression)


@pytest.mark.parametrize(
    ("name", "year"),
    [
        ("Australia/Lord_Howe", 2024),  # half an hour
        ("Pacific/Chatham", 2024),  # at 02:45
        ("America/Havana", 2024),  # at midnight
        ("Antarctica/Troll", 2024),  # two hours
        ("Antarctica/Casey", 2018),  # three hours
        ("Pacific/Apia", 2011),  # a whole day
    ],
)
def test_ticks_around_a_change_of_the_clocks_are_debians(name, year):
    days = days_of_change(ZoneInfo(name), year)
    assert days
    for day in days:
        compare(name, day)


@pytest.mark.slow
def test_ticks_are_debians_in_every_zone():
    changes = {}
    for name in sorted(available_timezones()):
        zone = ZoneInfo(name)
        for year in (1995, 2011, 2016, 2024):
            for day in days_of_change(zone, year):
                offsets = tuple(offset(instant, zone) for instant in range(day, day + DAY + 1, 900))
                changes.setdefault(offsets, (name, day))
    assert len(changes) > 100
    for name, day in changes.values():
        compare(name, day)


def test_a_schedule_that_only_names_skipped_times_is_known_never_to_fire():
    assert cron.next_after("* 2 * 3 0L", 1_900_000_000 * SECOND, "Europe/Oslo") is None
