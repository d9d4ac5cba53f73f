import pytest

from dagnats.protocol.times import SECOND
from tests.chaos.checker import violations
from tests.chaos.effects import AFTERMATH
from tests.chaos.history import Accepted, Outage
from tests.chaos.ledger import DO, UNDO, Entry, Ledger, read_ledgers
from tests.chaos.log import Log


def requests(log, run, *lines):
    """Each line is an action and an effect. They come a minute apart."""
    for minute, line in enumerate(lines):
        log.history.ledger.append(Entry(run.id, *line.split(), "worker-1", minute * 60 * SECOND))


def faults(log):
    return [each.split(" ", 4)[4] for each in violations(log.history)]


@pytest.mark.parametrize(
    ("workflow", "lines", "expected"),
    [
        ("branches", "do a, undo a", []),
        ("branches", "do a, do c, undo c, undo a", []),
        ("branches", "do a, do c, undo a", ["did c and never undid it"]),
        ("branches", "do a, undo c, undo a", ["undid c before it was done"]),
        ("branches", "do a, undo c, do c, undo a", ["undid c before it was done"]),
        ("branches", "do a, do a, undo a", ["repeated do a (worker-1, then worker-1) with no crash"]),
        (
            "checkpoints",
            "do a, do b, undo b, undo b",
            ["repeated undo b (worker-1, then worker-1) with no crash", "did a and never undid it"],
        ),
        ("map-saga", "do a, do each.0, undo each.0, undo a", []),
        ("map-saga", "do a, do each.0, undo a", ["did each.0 and never undid it"]),
        ("approved", "do a, do b", []),
        ("approved", "do a", ["never did b"]),
        ("approved", "do a, do b, undo a", ["undid a, which must stand"]),
        ("rejected", "do a", []),
        ("rejected", "do a, do c", ["did c, which it must not"]),
    ],
)
def test_effects_must_fit_the_end_of_their_run(workflow, lines, expected):
    log = Log()
    requests(log, log.finish(log.start(workflow)), *lines.split(", "))
    assert faults(log) == expected


@pytest.mark.parametrize(("lines", "expected"), [(["undo x"], []), ([], ["did x and never undid it"])])
def test_the_child_of_a_failed_saga_must_be_undone(lines, expected):
    log = Log()
    parent, child = log.finish(log.start("parent-saga")), log.start("child-saga")
    log.history.accepted.pop()
    child.events[0].payload["input"]["n"] = parent.n
    requests(log, parent, "do a", "undo a")
    requests(log, child, "do x", *lines)
    assert faults(log) == expected


@pytest.mark.parametrize(
    ("worker", "began", "ended", "is_excused"),
    [
        ("worker-1", SECOND, 2 * SECOND, True),
        ("worker-1", -60 * SECOND, -AFTERMATH, True),
        ("worker-1", -60 * SECOND, -AFTERMATH - 1, False),
        ("worker-1", 61 * SECOND, 62 * SECOND, False),
        ("worker-2", SECOND, 2 * SECOND, False),
    ],
)
def test_only_an_outage_of_that_worker_at_that_time_excuses_a_repeat(worker, began, ended, is_excused):
    log = Log()
    requests(log, log.finish(log.start("branches")), "do a", "do a", "undo a")
    log.history.outages.append(Outage("kill", (worker,), began, ended))
    assert (faults(log) == []) == is_excused


def test_an_outage_does_not_excuse_a_missing_refund():
    log = Log()
    requests(log, log.finish(log.start("branches")), "do a")
    log.history.outages.append(Outage("kill", ("worker-1",), 0, 60 * SECOND))
    assert faults(log) == ["did a and never undid it"]


def test_an_effect_of_a_run_that_is_not_stored_is_found():
    log = Log()
    log.history.ledger.append(Entry("r9", DO, "a", "worker-1", 0))
    assert violations(log.history) == ["run r9 had effects, but is not stored"]


@pytest.mark.parametrize(
    ("status", "lines", "expected"),
    [
        ("cancelled", [], []),
        ("cancelled", ["do a"], ["did a, which it must not"]),
        ("completed", [], ["is completed, not cancelled"]),
    ],
)
def test_a_skipped_singleton_must_do_nothing(status, lines, expected):
    log = Log()
    run = log.start("singleton")
    log.add(run, "slot.denied")
    run.status, run.output = status, None
    requests(log, run, *lines)
    assert faults(log) == expected


def test_two_singletons_at_once_are_found():
    log = Log()
    runs = [log.start("singleton") for _ in range(2)]
    for run in runs:
        log.add(run, "slot.granted")
    for run in runs:
        requests(log, log.finish(run), "do a")
    assert violations(log.history) == ["singleton passed its limit of 1 at event 4"]


@pytest.mark.parametrize(("rules", "expected"), [(None, []), (1, []), (2, ["run r0 has rules 1, not 2"])])
def test_a_run_must_have_the_rules_of_its_time(rules, expected):
    log = Log()
    log.finish(log.start("chain"))
    log.history.accepted = [Accepted("chain", 0, "r0", rules)]
    assert violations(log.history) == expected


def test_a_ledger_keeps_what_each_life_of_each_worker_wrote(tmp_path):
    written = [("worker-2", DO), ("worker-1", DO), ("worker-2", UNDO)]
    for worker, action in written:
        Ledger(tmp_path, worker).record("r0", action, "a")
    assert sorted((each.worker, each.action) for each in read_ledgers(tmp_path)) == sorted(written)
