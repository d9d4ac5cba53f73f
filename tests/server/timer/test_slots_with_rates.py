"""What `LimitAllocator` grants where slots meet rates, and when limits are registered anew."""

import random

import pytest

from dagnats.definition.parsing import parse_definition
from dagnats.protocol.gates import Rate, Ticket
from dagnats.protocol.times import HOUR, SECOND
from dagnats.server.timer.limit_allocator import LimitAllocator, Request


class Asking:
    def __init__(self):
        self.gates, self.now, self.requests = LimitAllocator(), HOUR, {}

    def ask(self, *run_ids, step_id="a", slots=0, rate=None):
        for run_id in run_ids:
            number = len(self.requests) + 1
            ticket = Ticket(run_id, number, number, step_id, None, "gate" if slots else "", slots, rate)
            ticket.workflow, ticket.task, ticket.started_ns = "flow", "work", self.now
            self.requests[run_id] = Request(run_id, ticket, number)
            self.gates.acquire(self.requests[run_id])

    def release(self, *run_ids):
        for run_id in run_ids:
            self.gates.release(self.requests[run_id])

    def register(self, step=None, ago=0, **settings):
        self.now += 1
        steps = [{"id": "a", "task": "work", **(step or {})}]
        self.gates.register(
            "flow", parse_definition({"name": "flow", "steps": steps, **settings}), self.now - ago
        )

    def granted(self, after=0):
        self.now += after
        return "".join(each.key for each in self.gates.decide(self.now).requests if each.passed)


@pytest.fixture
def asking():
    return Asking()


def hourly(limit, key="work._global"):
    return Rate(key, limit, HOUR, 1)


def test_a_task_that_waits_for_tokens_holds_no_slot(asking):
    asking.ask(*"abcd", slots=2, rate=hourly(1, "noisy"))
    assert asking.granted() == "a"
    asking.release("a")
    asking.ask(*"xyz", slots=2, rate=hourly(9, "quiet"))
    assert asking.granted() == "xy"
    assert asking.granted(after=HOUR) == ""
    asking.release("x", "b")
    assert asking.granted() == "c"


def test_tokens_are_not_saved_up_while_slots_are_full(asking):
    asking.ask(*"xyz", slots=3)
    asking.ask(*"abc", slots=3, rate=hourly(1))
    assert asking.granted() == "xyz"
    assert [asking.granted(after=HOUR) for _ in range(3)] == ["", "", ""]
    asking.release(*"xyz")
    assert [asking.granted(), asking.granted(after=HOUR)] == ["a", "b"]


def test_a_backlog_does_not_move_between_the_queues(asking):
    asking.ask(*map(str, range(500)), slots=1, rate=hourly(1))
    assert asking.granted() == "0"
    for number in range(1, 4):
        queues = [request.queue for request in asking.requests.values()]
        asking.release(str(number - 1))
        assert asking.granted() + asking.granted(after=HOUR) == str(number)
        assert (
            sum(old is not new.queue for old, new in zip(queues, asking.requests.values(), strict=True)) <= 2
        )


@pytest.mark.parametrize("seed", range(20))
def test_no_limit_is_passed_and_no_task_waits_needlessly(asking, seed):
    dice, waiting, holding, tokens = random.Random(seed), {}, set(), dict.fromkeys("pqr", 2)
    for number in range(400):
        roll = dice.random()
        if roll < 0.4:
            name, key = chr(256 + number), dice.choice("pqr")
            waiting[name] = key, dice.choice([0, 3, 3, 3])
            asking.ask(name, slots=waiting[name][1], rate=Rate(key, 2, 2 * SECOND, 1))
        elif roll < 0.8 and (open_ones := sorted(holding) * 3 + sorted(waiting)[:2]):
            asking.release(name := dice.choice(open_ones))
            holding.discard(name)
            waiting.pop(name, None)
        elif roll > 0.9:
            asking.now += SECOND
            tokens = {key: min(2, count + 1) for key, count in tokens.items()}
        for name in asking.granted():
            key, slots = waiting.pop(name)
            tokens[key] -= 1
            holding.update(name if slots else ())
        assert len(holding) <= 3
        assert min(tokens.values()) >= 0
        assert not any(tokens[key] and (not slots or len(holding) < 3) for key, slots in waiting.values())


@pytest.mark.parametrize("step_id", ["", "a", "a.map.7"])
def test_registered_slots_hold_for_those_who_wait(asking, step_id):
    def register(slots):
        asking.register({"max_task_concurrency": slots}, concurrency={"max_runs": slots} if slots else None)

    asking.ask(*"abcdef", step_id=step_id, slots=1)
    assert asking.granted() == "a"
    register(3)
    assert asking.granted() == "bc"
    register(2)
    asking.release("a")
    assert asking.granted() == ""
    asking.release("b")
    assert asking.granted() == "d"
    register(0)
    assert asking.granted() == "ef"


def test_a_registered_rate_holds_for_those_who_wait(asking):
    asking.ask(*"abcdef", rate=hourly(1))
    assert asking.granted() == "a"
    asking.register({"rate_limit": {"limit": 3, "period": "1h"}})
    assert asking.granted() == "bc"
    asking.register({"rate_limit": {"limit": 1, "period": "2h"}})
    assert [asking.granted(), asking.granted(after=HOUR), asking.granted(after=HOUR)] == ["", "", "d"]
    asking.register()
    assert asking.granted() == "ef"


def test_an_older_definition_or_another_task_lifts_no_limit(asking):
    asking.ask(*"ab", slots=1)
    asking.register(ago=SECOND)
    assert asking.granted() == "a"
    asking.register({"task": "other"})
    assert asking.granted() == ""
