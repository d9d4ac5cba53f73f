from datetime import UTC, datetime

import pytest

from dagnats.protocol.times import SECOND
from tests.chaos.checker import violations
from tests.chaos.history import Event, Partition, RunRecord, Session
from tests.chaos.log import Log
from tests.chaos.partitions import workers_behind
from tests.chaos.workflows import FLOWS


def tick(log, second, workflow="backfilled", late=0):
    firing = {"trigger": "cron", "timestamp": datetime.fromtimestamp(second, UTC).isoformat()}
    at = (second + late) * SECOND
    events = [
        Event(1, at, "workflow.started", payload={"workflow": workflow, "input": firing}),
        Event(2, at, "workflow.completed"),
    ]
    run = RunRecord(f"t{len(log.history.runs)}", events, "completed", FLOWS[workflow].output(second))
    log.history.runs.append(run)


def partitioned(late=0):
    """From second 100 to 135, with the ticks that it owes."""
    log = Log()
    log.history.partitions.append(Partition("cut", "nats-1", 100 * SECOND, 135 * SECOND, []))
    for second in range(122, 130, 2):
        tick(log, second)
    if late is not None:
        tick(log, 130, late=late)
    return log


@pytest.mark.parametrize(
    ("backfilled", "ticked", "late", "expected"),
    [
        ([2, 4, 6], [2, 6], 9, []),
        ([2, 6], [2, 4, 6], 0, ["tick 4 of backfilled was missed"]),
        ([2, 4], [], 0, ["tick 6 of backfilled was missed"]),
        ([2, 4, 4, 6], [], 0, ["tick 4 of backfilled fired 2 times"]),
        ([2, 4, 6], [2, 2], 0, ["tick 2 of ticked fired 2 times"]),
        ([2, 4, 6], [2], -1, ["tick 2 of ticked fired early"]),
    ],
)
def test_a_tick_fires_at_most_once_and_with_backfill_always(backfilled, ticked, late, expected):
    log = Log()
    log.history.scheduled_ns = (SECOND, 7 * SECOND)
    for second in backfilled:
        tick(log, second)
    for second in ticked:
        tick(log, second, "ticked", late)
    assert violations(log.history) == expected


@pytest.mark.parametrize(
    ("sessions", "complaint"),
    [
        ([("a", 1, 0, 119), ("a", 2, 119, None)], ""),
        ([("a", 1, 0, 99)], ""),
        ([("a", 1, 0, None)], "stayed on nats-1"),
        ([("a", 1, 0, 121), ("a", 2, 121, None)], "stayed on nats-1"),
        ([("a", 1, 110, 131)], "stayed on nats-1"),
        ([("a", 1, 0, 110)], "on no other server"),
        ([("a", 1, 0, 110), ("a", 2, 121, None)], "on no other server"),
        ([("a", 1, 0, 110), ("b", 2, 0, None)], "on no other server"),
        ([("a", 1, 0, 110), ("a", 2, 110, 115), ("a", 1, 115, 125)], "on no other server"),
        ([("dagnats-timer-gates", 1, 0, 110)], ""),
        ([("dagnats-timer-member", 1, 0, 110)], "on no other server"),
        ([("dagnats-timer-gates", 1, 0, None)], "stayed on nats-1"),
    ],
)
def test_each_connection_must_be_on_another_server_in_time(sessions, complaint):
    log = partitioned()
    for name, server, opened, closed in sessions:
        session = Session("node-1", name, f"nats-{server}", opened * SECOND, closed and closed * SECOND)
        log.history.sessions.append(session)
    assert [complaint in each for each in violations(log.history)] == [True] * bool(complaint)


@pytest.mark.parametrize(("ended_at", "faults"), [(135, 0), (136, 1)])
def test_a_probe_must_end_before_the_partition_does(ended_at, faults):
    log = partitioned()
    run = log.finish(log.start("max-runs"))
    run.events[-1].time_ns = ended_at * SECOND
    log.history.partitions[0].probes.append((run.workflow, run.n))
    assert ["did not end while" in each for each in violations(log.history)] == [True] * faults


def test_a_probe_that_never_started_is_found():
    log = partitioned()
    log.history.partitions[0].probes.append(("rate", 7))
    assert violations(log.history) == ["rate 7 did not end while a majority was in reach (cut)"]


@pytest.mark.parametrize(("late", "faults"), [(5, 0), (6, 1), (None, 1)])
def test_ticks_must_go_on_during_a_partition(late, faults):
    found = violations(partitioned(late).history)
    assert ["tick 130 did not fire within" in each for each in found] == [True] * faults


@pytest.mark.parametrize(("process", "workers"), [("worker-1", ("worker-1",)), ("client", ())])
def test_a_broken_link_excuses_only_the_workers_behind_it(process, workers):
    assert workers_behind(process) == workers
