import pytest

from dagnats import InvalidInput
from dagnats.definition import cron
from dagnats.protocol.times import format_time, parse_time


def firings(expression, after, count, zone=""):
    instant, found = parse_time(after), []
    for _ in range(count):
        instant = cron.next_after(expression, instant, zone)
        found.append(format_time(instant)[5:19])
    return found


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("* * * * *", ["01-01T00:01:00", "01-01T00:02:00"]),
        ("*/40 * * * * *", ["01-01T00:00:40", "01-01T00:01:00"]),
        ("10-30/20 9 ? feb 7", ["02-03T09:10:00", "02-03T09:30:00"]),
        (" @Weekly ", ["01-06T00:00:00", "01-13T00:00:00"]),
        ("0 0 2 * fri", ["01-02T00:00:00", "01-04T00:00:00"]),
    ],
)
def test_next_firings(expression, expected):
    assert firings(expression, "2030-01-01T00:00:00.5Z", 2) == expected


@pytest.mark.parametrize(("expression", "second"), [("30 2 * * *", "00"), ("15 30 2 * * *", "15")])
def test_a_fixed_time_fires_once_on_the_days_that_the_clocks_change(expression, second):
    spring = firings(expression, "2030-03-30T12:00:00Z", 2, "Europe/Oslo")
    assert spring == [f"03-31T01:00:{second}", f"04-01T00:30:{second}"]
    autumn = firings(expression, "2030-10-26T12:00:00Z", 2, "Europe/Oslo")
    assert autumn == [f"10-27T00:30:{second}", f"10-28T01:30:{second}"]
    assert firings(expression, "2030-10-27T01:10:00Z", 1, "Europe/Oslo") == autumn[1:]


def test_an_hourly_job_fires_in_both_copies_of_a_repeated_hour():
    found = firings("30 * * * *", "2030-10-27T00:00:00Z", 3, "Europe/Oslo")
    assert found == ["10-27T00:30:00", "10-27T01:30:00", "10-27T02:30:00"]


@pytest.mark.parametrize(
    ("expression", "zone", "cause"),
    [
        ("", "", "5 fields"),
        ("61 * * * *", "", "bad minute"),
        ("0 0 30 2 *", "", "bad day-of-month"),
        ("0 0 * * 1#2/2", "", "bad day-of-week"),
        ("0 0 */31 * 1#5", "", "no date matches"),
        ("@reboot", "", "@hourly"),
        ("1," * 200 + "1 * * * *", "", "longer than 256"),
        ("@daily", "Mars/Olympus", "unknown time zone"),
        ("@daily", "Europe", "unknown time zone"),
    ],
)
def test_bad_schedule_is_refused_with_its_cause(expression, zone, cause):
    with pytest.raises(InvalidInput, match=cause):
        cron.check(expression, zone)
