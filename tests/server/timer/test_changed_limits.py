"""Limits that change while runs wait under them."""

import copy

import pytest

from dagnats.core import actions
from dagnats.protocol.times import MINUTE, SECOND
from dagnats.server.timer.limit_allocator import LimitAllocator, Request
from tests.support.play import Play, task


def runs(limit, key=""):
    return Play(task("a"), input={"user": 1}, concurrency={"max_runs": limit, "key": key})


def tokens(limit, key, period="1d"):
    rate = {"limit": limit, "period": period, "key": key, "units": 1}
    return Play(task("a", keyed_rate_limit=rate), input={"user": 1})


def ask(gates, play, count):
    [acquire] = play.asked(actions.Acquire)
    for number in range(count):
        gates.acquire(Request(str(number), acquire.ticket, number))


def passed(decisions):
    return sum(request.passed for request in decisions.requests)


@pytest.mark.parametrize(
    ("limited", "new_key", "expected"),
    [(runs, "user", 4), (runs, "", 0), (runs, "tenant", 0), (tokens, "user", 4), (tokens, "tenant", 0)],
)
def test_a_limit_for_another_key_is_not_given_to_each_of_the_old_keys(limited, new_key, expected):
    gates, play = LimitAllocator(), limited(1, "user")
    ask(gates, play, 9)
    assert passed(gates.decide(play.now)) == 1

    gates.register("flow", limited(5, new_key).run.graph.definition, play.now + SECOND)
    assert passed(gates.decide(play.now + SECOND)) == expected


def test_a_successor_does_not_refill_a_bucket_at_the_rate_before_it_was_lowered():
    first, successor, play = LimitAllocator(), LimitAllocator(), tokens(5, "user", "1m")
    lowered = "flow", tokens(2, "user", "1d").run.graph.definition, play.now + SECOND
    ask(first, play, 9)
    stored = copy.deepcopy(first.decide(play.now).buckets)
    first.register(*lowered)
    stored |= first.decide(play.now + SECOND).buckets

    successor.register(*lowered)
    for key, bucket in stored.items():
        successor.restore_bucket(key, bucket, play.now + SECOND)
    ask(successor, play, 4)
    assert passed(successor.decide(play.now + MINUTE)) == 0
