import pytest

from tests.chaos.history import Event, RunRecord
from tests.chaos.ledger import StepRun
from tests.chaos.replays import replay_faults


def result(seq, step_id, token, turn):
    return Event(seq, seq, "function.step.completed", step_id, payload=token, turn=turn)


def ran(step_id, turn, token, *seen):
    return StepRun("r", step_id, 1, turn, token, list(seen))


@pytest.mark.parametrize(
    ("more_events", "more_runs", "fault"),
    [
        ([], [], None),
        ([], [ran("b", 0, "late", "a0")], None),
        ([], [ran("a", 1, "a1")], "ran a in turn 1, though turn 0 had stored it"),
        ([], [ran("a", 0, "again")], "ran a 2 times in turn 0"),
        ([], [ran("b", 0, "late", "a0"), ran("c", 0, "c0", "a0", "late")], "forked"),
        ([result(3, "b", "late", 0)], [ran("b", 0, "late", "a0")], "stored two results of b"),
        ([result(3, "c", "c1", 1)], [], "which no step gave"),
    ],
)
def test_only_a_step_that_was_not_stored_may_run_again(more_events, more_runs, fault):
    run = RunRecord("r", [result(1, "a", "a0", 0), result(2, "b", "b1", 1), *more_events])
    found = list(replay_faults(run, [ran("a", 0, "a0"), ran("b", 1, "b1", "a0"), *more_runs]))
    assert [fault in each for each in found] == [True] if fault else not found
