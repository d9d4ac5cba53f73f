"""What the second version of the rules decides differently, beside what the first still does."""

import pytest

from dagnats.core import actions, branching
from dagnats.core.advance import advance
from dagnats.core.state import LogEntry
from dagnats.protocol import events, gates, timers, wire
from dagnats.protocol.times import HOUR, SECOND
from dagnats.protocol.versions import FIRST_RULES, LATEST_RULES
from tests.support.play import Play, step, task

ASK = step("ask", "approval", "claim", subject="ask", timeout="1h")
CHILD = step("trip", "sub_workflow", "hold", workflow="trip")
BOOK = task("book", type="map", compensate="undo")


def recall_all(play):
    for recall in play.asked(actions.Recall):
        for step_id, log_seq in recall.log_seqs.items():
            play.send(events.STEP_RECALLED, step_id, log_seq)


def end_child(play, status):
    ended = wire.ChildEnded(play.run.steps["trip"].child_run_id, "trip", status, status=status)
    play.send(events.CHILD_FAILED, "trip", ended)


@pytest.mark.parametrize("expires", [False, True])
@pytest.mark.parametrize(("rules", "out"), [(FIRST_RULES, ["pay"]), (LATEST_RULES, [])])
def test_no_descendant_of_an_approval_that_was_not_granted_runs(rules, out, expires):
    below = task("prepare", "ask"), task("pay", "claim", "prepare"), task("receipt", "pay")
    play = Play(task("claim"), ASK | {"on_failure": "tell"}, task("tell"), *below, rules=rules)
    play.complete("claim")
    play.fire(timers.APPROVAL_TIMEOUT) if expires else play.send(events.APPROVAL_REJECTED, "ask")
    play.complete("tell")
    assert (play.out, play.run.finished) == (out, not out)


@pytest.mark.parametrize(("rules", "out"), [(FIRST_RULES, ["pay"]), (LATEST_RULES, [])])
def test_a_grant_after_the_deadline_loses_to_a_timer_that_is_late(rules, out):
    play = Play(task("claim"), ASK, task("pay", "ask"), rules=rules)
    play.complete("claim")
    play.now += HOUR
    play.send(events.APPROVAL_GRANTED, "ask")
    assert play.out == out


def test_a_plan_with_an_approval_is_refused_and_was_run_as_a_task():
    plan = {"steps": [{"id": "ask", "type": "approval", "task": "echo"}]}
    planner = task("plan", type="planner", config={"max_steps": 5})
    old, new = Play(planner, rules=FIRST_RULES), Play(planner)
    old.complete("plan", plan)
    new.complete("plan", plan)
    assert old.out == ["plan.ask"]
    assert "steps[0].type: is approval" in new.run.error


def start_parent(**settings):
    play = Play(task("hold", compensate="undo"), CHILD, task("pay"), task("undo"), **settings)
    play.complete("hold")
    return play


def test_a_child_is_undone_before_the_steps_that_came_before_it():
    play = start_parent()
    play.fail("pay")
    assert [each.event_type for each in play.asked(actions.CancelChild)] == [events.COMPENSATION_REQUESTED]
    assert play.out == []
    end_child(play, "cancelled")
    play.complete("undo")
    assert (play.run.status, play.run.steps["trip"].status) == ("compensated", "cancelled")


def test_a_child_that_cannot_be_undone_shows_in_its_parent():
    play = start_parent()
    play.fail("pay")
    end_child(play, "compensate_failed")
    play.complete("undo")
    assert play.run.status == "compensate_failed"
    assert play.run.error.startswith("step trip could not be undone")


def test_a_cancel_and_the_first_rules_undo_no_child():
    cancelled, old = start_parent(), start_parent(rules=FIRST_RULES)
    cancelled.send(events.WORKFLOW_CANCELLED)
    old.fail("pay")
    for play in (cancelled, old):
        assert [each.event_type for each in play.asked(actions.CancelChild)] == [events.WORKFLOW_CANCELLED]


def test_a_parents_timeout_bounds_the_wait_of_its_child():
    parent = start_parent(timeout="1m")
    parent.fire(timers.WORKFLOW_TIMEOUT)
    (request,) = parent.asked(actions.CancelChild)
    child = Play(task("a", compensate="undo"), task("b", "a"), task("undo"))
    child.complete("a")
    child.report(events.STEP_STARTED, "b")
    child.send(request.event_type, payload=request.compensation)
    assert child.out == ["undo"]


def test_a_run_that_is_asked_to_compensate_waits_for_its_task_and_ends_cancelled():
    play = Play(task("a", compensate="undo"), task("b", "a"), task("undo"))
    play.report(events.STEP_STARTED, "a")
    play.send(events.COMPENSATION_REQUESTED, payload={})
    play.complete("a", "booked")
    assert (play.out, play.input_of("undo")["original_output"]) == (["undo"], "booked")
    play.complete("undo")
    assert play.run.status == "cancelled"
    assert play.asked(actions.Append)[-1].event.type == events.WORKFLOW_CANCELLED


def test_a_failed_map_waits_for_its_running_items_and_undoes_all_that_finished():
    play = Play(BOOK | {"retries": 3}, task("undo"), input=list(range(6)))
    play.complete("book.map.3", "d")
    play.fail("book.map.5")  # it waits for a retry, which never comes
    for running in ("book.map.0", "book.map.4"):
        play.report(events.STEP_STARTED, running)
    play.fail("book.map.1", wire.NON_RETRIABLE)
    recall_all(play)
    assert play.out == ["book.map.0", "book.map.4"]
    play.fail("book.map.4")
    play.complete("book.map.0", "a")
    assert play.input_of("undo")["original_output"] == ["a", "d"]
    play.complete("undo")
    assert play.run.status == "compensated"
    assert "map instance 1 failed" in play.run.error


@pytest.mark.parametrize(("rules", "finished"), [(FIRST_RULES, True), (LATEST_RULES, False)])
def test_a_failed_map_is_not_compensated_under_the_first_rules_or_with_no_item_done(rules, finished):
    play = Play(BOOK, task("undo"), input=[0, 1], rules=rules)
    if finished:
        play.complete("book.map.0")
    play.fail("book.map.1")
    recall_all(play)
    assert play.run.status == "failed"


def test_a_map_that_runs_out_of_time_is_compensated_for_its_finished_items():
    play = Play(BOOK, task("undo"), input=[0, 1], timeout="1m")
    play.complete("book.map.1", "b")
    play.report(events.STEP_STARTED, "book.map.0")
    play.fire(timers.WORKFLOW_TIMEOUT)
    play.fire(timers.WORKFLOW_TIMEOUT)
    assert play.input_of("undo")["original_output"] == ["b"]


def test_a_task_that_finishes_in_the_grace_period_is_undone():
    play = Play(task("charge", compensate="undo"), task("other"), task("undo"), timeout="1m")
    play.fire(timers.WORKFLOW_TIMEOUT)
    assert play.out == ["charge"]
    play.complete("charge")
    play.complete("undo")
    assert (play.run.status, play.run.error) == ("failed", "workflow timeout exceeded (1m)")


def test_a_task_that_finishes_after_its_saga_leaves_one_dead_letter():
    play = Play(task("charge", compensate="undo"), task("undo"), timeout="1m")
    play.fire(timers.WORKFLOW_TIMEOUT)
    play.fire(timers.WORKFLOW_TIMEOUT)
    assert play.run.status == "failed"
    play.send(events.STEP_COMPLETED, "charge", attempt_number=1)
    assert ["not compensated" in each.error for each in play.last] == [True]
    play.send(events.STEP_COMPLETED, "charge", attempt_number=1)
    assert play.last == []


def lose_the_charge():
    play = Play(task("charge", compensate="undo"), task("check"), task("undo"))
    play.fail("check")
    play.send(events.TASK_MISSING, "charge", wire.MissingTask(1, 30_000))
    assert play.timer(timers.STICKY_CHECK).due_ns == play.now + 30 * SECOND
    return play


def test_a_missing_task_that_no_worker_starts_counts_as_recalled():
    play = lose_the_charge()
    play.fire(timers.STICKY_CHECK)
    assert (play.run.status, play.run.steps["charge"].status) == ("failed", "cancelled")


def test_a_missing_task_is_sent_again_only_when_its_worker_is_gone():
    play = lose_the_charge()
    play.report(events.STEP_STARTED, "charge")
    play.fire(timers.STICKY_CHECK)
    assert [len(play.asked(kind)) for kind in (actions.ProbeWorker, actions.Dispatch)] == [1, 0]
    play.send(events.STEP_RECALLED, "charge", 1)
    play.complete("charge")
    assert play.out == ["undo"]


def test_each_call_of_a_shared_compensator_begins_with_no_checkpoint():
    play = Play(
        *(task(name, compensate="undo") for name in "ab"), task("c", "a", "b"), task("undo", retries=1)
    )
    for name in "ab":
        play.complete(name)
    play.fail("c")
    play.complete("undo")
    assert play.asked(actions.ClearCheckpoint) == [actions.ClearCheckpoint("undo", 2)]
    play.fail("undo")
    play.fire(timers.RETRY_BACKOFF)
    assert (play.asked(actions.ClearCheckpoint), play.audit.tasks["undo"].first_attempt) == ([], 2)


def test_a_map_fails_with_the_item_that_passes_the_limit():
    play = Play(task("each", type="map"), input=list(range(50)), max_value_bytes=100)
    play.complete("each.map.0", "x" * 47)
    assert not play.run.finished
    play.complete("each.map.1", "x" * 47)
    assert "the map's output is too large: at least 101 bytes" in play.run.error


def test_a_map_may_fill_the_limit_to_its_last_byte():
    play = Play(task("each", type="map"), input=[0, 1], max_value_bytes=101)
    for index in range(2):
        play.complete(f"each.map.{index}", "x" * 47)
    assert (play.run.status, len(play.run.steps["each"].output)) == ("completed", 101)


def test_a_join_fails_before_its_last_parent_is_done():
    play = Play(*map(task, "abc"), task("join", *"abc"), max_value_bytes=100)
    for name in "ab":
        play.complete(name, "x" * 60)
    assert play.run.error.startswith("step join failed: the step's input is too large")
    assert len(play.asked(actions.DeadLetter)) == 1


@pytest.mark.parametrize(("rules", "status"), [(FIRST_RULES, "cancelled"), (LATEST_RULES, "failed")])
def test_a_resumed_singleton_that_is_denied_stays_failed(rules, status):
    play = Play(task("a"), singleton={"mode": "skip"}, rules=rules)
    play.send(events.SLOT_GRANTED, payload=gates.Verdict(play.run.ticket))
    play.fail("a")
    play.send(events.WORKFLOW_RESUMED)
    play.send(events.SLOT_DENIED, payload=gates.Verdict(play.run.ticket))
    assert play.run.status == status
    play.send(events.WORKFLOW_RESUMED)
    play.send(events.SLOT_GRANTED, payload=gates.Verdict(play.run.ticket))
    assert play.out == (["a"] if status == "failed" else [])


def test_a_round_whose_start_the_log_would_drop_counts_as_running():
    think = task("think", "a", type="agent_loop", config={"max_iterations": 5})
    play = Play(task("a"), think, sticky="soft")
    play.complete("a", worker_id="go")
    play.send(events.STEP_STARTED, "think", attempt_number=1)
    play.send(events.STEP_CONTINUE, "think", message_id="r.think.continue.0.1", iteration=0)
    play.fire(timers.STICKY_CHECK)
    assert (play.run.steps["think"].status, play.asked(actions.Dispatch)) == ("running", [])


@pytest.mark.parametrize(("rules", "sent"), [(FIRST_RULES, []), (LATEST_RULES, ["undo"])])
def test_a_fault_of_the_engine_is_reported_and_compensated(monkeypatch, rules, sent):
    play = Play(task("a", compensate="undo"), task("b", "a"), task("undo"), rules=rules)
    monkeypatch.setattr(branching, "decide", lambda *_: 1 / 0)
    todo = advance(play.run, LogEntry(2, play.now, wire.Event(events.STEP_COMPLETED, "r", "a")))
    assert [type(each.error) for each in todo if isinstance(each, actions.ReportError)] == [ZeroDivisionError]
    assert [each.task.step_id for each in todo if isinstance(each, actions.Dispatch)] == sent


def test_a_start_under_rules_that_do_not_exist_fails_its_run():
    assert "version 0 of the rules" in Play(task("a"), rules=0).run.error
