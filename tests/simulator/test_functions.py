"""Workflow functions keep their promises under faults, and the simulator notices when they do not."""

import pytest

from dagnats.core.steps import function_turns, receives
from dagnats.protocol import subjects
from dagnats.worker.functions.nats_logs import NatsLogs
from dagnats.worker.functions.steps import StepIndex
from tests.simulator import faults, functions, invariants
from tests.simulator.workers import NatsWorker
from tests.simulator.world import SeedFailed, simulate

SEEDS, SEEDS_A_TEST = 300, 20


@pytest.mark.parametrize(
    "first",
    [pytest.param(first, marks=pytest.mark.slow if first else ()) for first in range(0, SEEDS, SEEDS_A_TEST)],
)
def test_the_promises_hold_under_random_faults(first):
    for seed in range(first, first + SEEDS_A_TEST):
        simulate(seed, functions=True)


def test_a_seed_always_gives_the_same_history():
    first, second = [], []
    for lines in (first, second):
        simulate(1, on_trace=lines.append, functions=True)
    assert first == second


def writes_expect_no_sequence(monkeypatch):
    def append(logs, run_id, data, last_seq, on_stored):
        logs._store.publisher.send(subjects.history(run_id), data, "", on_stored)

    monkeypatch.setattr(NatsLogs, "append", append)


def a_replay_forgets_results(monkeypatch):
    claim = StepIndex.claim

    def forget(steps, key):
        if not key[0] and key in steps.by_key:
            steps.by_key[key].outcome = None
        return claim(steps, key)

    monkeypatch.setattr(StepIndex, "claim", forget)


def outcomes_of_one_event_come_in_any_order(monkeypatch):
    queue = StepIndex._queue

    def unordered(steps, step, outcome):
        steps._outcome_count += 1
        outcome.message_seq, outcome.number = 0, steps._outcome_count
        queue(steps, step, outcome)

    monkeypatch.setattr(StepIndex, "_queue", unordered)


def a_message_that_is_put_back_is_overtaken(monkeypatch):
    monkeypatch.setattr(receives, "_served_after", lambda *_: [])


def a_cancel_skips_the_function(monkeypatch):
    monkeypatch.setattr(function_turns, "interrupt", lambda *_: False)


def outcomes_wake_no_function(monkeypatch):
    monkeypatch.setattr(function_turns, "wake", function_turns.notify)


OVERLAPS = {
    "fault_kinds": (faults.double_tasks, faults.freeze_worker),
    "faults": 8,
    "fleet": (NatsWorker,) * 2,
}
CALM = {"faults": 0, "runs": 3}
BREAKAGES = [
    (writes_expect_no_sequence, functions.ONE_HISTORY, OVERLAPS),
    (a_replay_forgets_results, functions.STORED_STEPS_STAY, CALM),
    (outcomes_of_one_event_come_in_any_order, functions.SAME_REPLAY, CALM),
    (a_message_that_is_put_back_is_overtaken, functions.MESSAGES_IN_ORDER, CALM),
    (a_cancel_skips_the_function, functions.CLEAN_UP, CALM),
    (outcomes_wake_no_function, invariants.NO_RUN_HANGS, CALM),
]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sabotage", "rule", "setting"), BREAKAGES, ids=[each[0].__name__ for each in BREAKAGES]
)
def test_a_broken_promise_is_found(sabotage, rule, setting, monkeypatch):
    sabotage(monkeypatch)
    for seed in range(SEEDS):
        try:
            simulate(seed, functions=True, **setting)
        except SeedFailed as failure:
            if failure.rule == rule:
                return
    pytest.fail(f"no seed broke the rule that {rule}")
