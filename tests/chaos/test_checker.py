import pytest

from dagnats.protocol.times import SECOND
from tests.chaos.checker import violations
from tests.chaos.history import Accepted, Event, Outage, RunRecord, StoredTimer
from tests.chaos.ledger import DO, UNDO, Entry
from tests.chaos.log import Log
from tests.chaos.workflows import MAX_RUNS, MAX_TASKS, RATE_LIMIT


def copy_of(run):
    return RunRecord("twin", run.events, run.status, run.output)


@pytest.mark.parametrize(
    ("damage", "complaint"),
    [
        (lambda history, run: history.runs.clear(), "r0 was lost"),
        (lambda history, run: history.runs.append(copy_of(run)), "has 2 runs, not 1"),
        (lambda history, run: history.accepted.append(Accepted("triggered", 9)), "event 9 was lost"),
        (lambda history, run: history.orders.append(9), "triggered 9 has 0 runs"),
        (lambda history, run: history.leftovers.append("task.a.r0"), "left over: task.a.r0"),
        (lambda history, run: history.timers.append(StoredTimer("sleep.r0.a", 0, False)), "left over: sleep"),
        (lambda history, run: history.copies.update(EVENTS=1), "EVENTS has 1 copies"),
        (lambda history, run: run.events.pop(0), "has no start"),
        (lambda history, run: run.events.append(run.events[-1]), "did not end once"),
        (lambda history, run: run.output["trail"].reverse(), "wrong output"),
        (lambda history, run: setattr(run, "status", "running"), "is running, not completed"),
        (lambda history, run: setattr(run, "snapshot_fault", "it differs"), "it differs"),
        (lambda history, run: setattr(run.events[1], "due_ns", 3 * SECOND), "1.000 s early"),
    ],
)
def test_each_kind_of_damage_is_found(damage, complaint):
    log = Log()
    run = log.finish(log.start("chain"))
    assert violations(log.history) == []
    damage(log.history, run)
    assert complaint in "\n".join(violations(log.history))


@pytest.mark.parametrize("excess", [0, 1])
def test_too_many_runs_at_once_are_found(excess):
    log = Log()
    for _ in range(2):
        runs = [log.start("max-runs") for _ in range(MAX_RUNS + excess)]
        for run in runs:
            log.add(run, "slot.granted")
        for run in runs:
            log.finish(run)
            log.add(run, "slot.granted")  # a successor's repeat
    assert ["passed its limit" in each for each in violations(log.history)] == [True] * excess


@pytest.mark.parametrize("excess", [0, 1])
def test_too_many_tasks_at_once_are_found(excess):
    log = Log()
    run = log.start("max-tasks")
    for event_type in ("slot.granted", "step.map.instance.completed"):
        for item in range(MAX_TASKS + excess):
            log.add(run, event_type, f"each.map.{item}")
    log.finish(run)
    assert ["passed its limit" in each for each in violations(log.history)] == [True] * excess


@pytest.mark.parametrize("excess", [0, 1])
def test_a_burst_beyond_the_rate_is_found(excess):
    log = Log()
    for _ in range(RATE_LIMIT + excess):
        for event in log.finish(log.start("rate")).events:
            event.time_ns = 0
    assert ["passed its limit" in each for each in violations(log.history)] == [True] * excess


@pytest.mark.parametrize(("undone", "faults"), [("ba", 0), ("ab", 1), ("b", 1)])
def test_a_saga_must_undo_its_steps_last_first(undone, faults):
    log = Log()
    run = log.start("saga")
    for step_id in ["a", "b", *(f"undo-{step}" for step in undone)]:
        log.add(run, "step.completed", step_id)
    log.add(run, "workflow.failed")
    log.history.ledger = [
        Entry(run.id, action, step, "worker-1", 0) for action in (DO, UNDO) for step in "ab"
    ]
    assert len(violations(log.history)) == faults


@pytest.mark.parametrize(("message_id", "outage_at", "faults"), [("", 1, 0), ("", 61, 1), ("another", 1, 1)])
def test_a_late_second_end_passes_only_as_a_copy_that_an_outage_held_back(message_id, outage_at, faults):
    log = Log()
    run = log.finish(log.start("chain"))
    log.history.outages.append(Outage("freeze", (), outage_at * SECOND, 70 * SECOND))
    run.events.append(Event(9, 60 * SECOND, "workflow.completed", message_id=message_id))
    assert len(violations(log.history)) == faults


@pytest.mark.parametrize(
    ("stored_at", "is_due", "releases_from", "faults"),
    [(31, False, 30, 0), (31, True, 30, 1), (29, False, 30, 1), (36, False, 30, 1), (31, False, None, 1)],
)
def test_a_timer_may_stay_only_if_a_fault_held_it_back(stored_at, is_due, releases_from, faults):
    log = Log()
    log.finish(log.start("chain"))
    log.history.outages.append(Outage("", (), 0, 30 * SECOND, releases_from and releases_from * SECOND))
    log.history.timers.append(StoredTimer("sleep.r0.a", stored_at * SECOND, is_due))
    assert len(violations(log.history)) == faults
