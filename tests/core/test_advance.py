"""The decisions of `advance`, one example each."""

import pytest

from dagnats.core import actions
from dagnats.core.advance import advance
from dagnats.core.state import LogEntry
from dagnats.protocol import events, gates, timers, wire
from dagnats.protocol.times import SECOND
from tests.support.play import Play, step, task

BAD_SLEEP = step("nap", "sleep", until_input_path="absent")


def test_a_join_gets_its_parents_outputs_by_id_and_handlers_are_no_leaves():
    play = Play(task("a"), task("b", on_failure="mend"), task("c", "a", "b"), task("mend"), input=7)
    assert (play.out, play.input_of("a")) == (["a", "b"], 7)
    play.complete("b", 2)
    play.complete("a", 1)
    assert play.input_of("c") == {"a": 1, "b": 2}
    play.complete("c", 3)
    assert play.output == 3


def test_max_attempts_counts_retries_and_the_delay_doubles():
    play = Play(task("a", retry={"max_attempts": 2, "strategy": "exponential", "initial_delay": "1s"}))
    for attempt, delay_ms in ((1, 1000), (2, 2000)):
        assert play.audit.tasks["a"].attempt == attempt
        play.fail("a")
        assert play.timer(timers.RETRY_BACKOFF).duration_ms == delay_ms
        play.fire(timers.RETRY_BACKOFF)
    play.fail("a")
    assert (play.run.status, play.run.error) == ("failed", "step a failed: it broke")
    assert [letter.task.attempt for letter in play.asked(actions.DeadLetter)] == [3]


def test_an_older_attempts_result_is_ignored_and_one_without_a_number_counts():
    play = Play(task("a", retries=1, timeout="1s"))
    play.report(events.STEP_STARTED, "a")
    play.fire(timers.STEP_TIMEOUT)
    play.fire(timers.RETRY_BACKOFF)
    play.send(events.STEP_COMPLETED, "a", "late", attempt_number=1)
    assert play.out == ["a"]
    play.send(events.STEP_COMPLETED, "a", "plain")
    assert play.output == "plain"


def test_a_pause_uses_no_retry():
    play = Play(task("a"))
    play.report(events.STEP_PAUSED, "a", wire.Pause(500, 1))
    play.fire(timers.DISPATCH_DELAY)
    assert (play.audit.tasks["a"].attempt, play.audit.tasks["a"].resumed) == (1, True)


def test_a_second_delivery_may_complete_a_paused_task():
    play = Play(task("a"))
    play.report(events.STEP_PAUSED, "a", wire.Pause(500, 1))
    play.send(events.STEP_COMPLETED, "a", "done", attempt_number=1)
    assert play.output == "done"


def test_a_minimal_workers_next_task_waits_out_the_duplicate_window():
    play = Play(task("a", retry={"max_attempts": 1}))
    play.send(events.STEP_FAILED, "a", "it broke", message_id="r.a.step.failed")
    failed_at = play.now
    play.fire(timers.RETRY_BACKOFF)
    play.fire(timers.DISPATCH_DELAY)
    assert play.out == ["a"]
    assert play.now > failed_at + events.DUPLICATE_WINDOW


def test_a_minimal_workers_ignored_result_delays_the_next_task_too():
    play = Play(task("a"), timeout="1m")
    play.fire(timers.WORKFLOW_TIMEOUT)
    play.send(events.STEP_COMPLETED, "a", "late", message_id="r.a.step.completed")
    play.send(events.WORKFLOW_RESUMED)
    assert play.out == []
    play.fire(timers.DISPATCH_DELAY)
    assert play.out == ["a"]


def test_skips_reach_a_fixed_point():
    condition = {"step_id": "first", "field": "n", "op": ">", "value": 1}
    chain = [task(f"s{n}", "first", *([f"s{n - 1}"] if n else []), skip_if=condition) for n in range(1500)]
    play = Play(task("first"), *chain)
    play.complete("first", {"n": 2})
    assert (play.run.status, play.run.steps["s1499"].status) == ("completed", "skipped")


def test_a_map_retries_each_item_and_keeps_their_order():
    play = Play(task("m", type="map", retries=1), input=["x", "y"])
    assert [dispatch.atomic for dispatch in play.asked(actions.Dispatch)] == [True, True]
    play.complete("m.map.1", "Y")
    play.fail("m.map.0")
    play.fire(timers.RETRY_BACKOFF)
    assert (play.out, play.input_of("m.map.0")) == (["m.map.0"], "x")
    play.complete("m.map.0", "X")
    assert play.output == ["X", "Y"]


def test_a_map_of_nothing_gives_nothing():
    assert Play(task("m", type="map"), input=[]).output == []


@pytest.mark.parametrize(
    ("failing", "run_input", "cause"),
    [
        (task("a", type="map"), {"n": 1}, "a map needs an array"),
        (task("a", type="map"), [0] * 1001, "more than max_items (1000)"),
        (step("a", "sleep", until_input_path="when"), {}, "when is not in the run's input"),
        (step("a", "respond", body_from="body"), {}, "there is no value at body"),
    ],
)
def test_what_the_engine_cannot_do_goes_to_the_handler(failing, run_input, cause):
    play = Play(failing | {"on_failure": "mend"}, task("b", "a"), task("mend"), input=run_input)
    assert cause in play.input_of("mend")["error"]
    play.complete("mend")
    statuses = play.run.status, play.run.steps["a"].status, play.run.steps["b"].status
    assert statuses == ("completed", "recovered", "skipped")


def test_a_loop_keeps_its_input_and_passes_on_the_last_payload():
    play = Play(task("a", type="agent_loop", config={"max_iterations": 2}), input="goal")
    play.report(events.STEP_CONTINUE, "a", "thought")
    assert (play.input_of("a"), bytes(play.audit.tasks["a"].previous)) == ("goal", b'"thought"')
    from_go_worker = LogEntry(
        3, play.now, wire.Event(events.STEP_CONTINUE, "r", "a"), b"", "r.a.continue.0.1234"
    )
    assert advance(play.run, from_go_worker) == []
    play.report(events.STEP_CONTINUE, "a")
    assert "exceeded max iterations (2)" in play.run.error


def test_a_sleep_passes_its_input_on_and_a_wait_completes_at_its_timeout():
    match = {"left": "id", "op": "eq", "right": "step.nap.output.id"}
    wait = step("wait", "wait_for_event", "nap", event="paid", match=match, timeout="1h", lookback="1s")
    play = Play(step("nap", "sleep", duration="1d"), wait, input={"id": 1e6})
    play.fire(timers.SLEEP_COMPLETE)
    (asked,) = play.asked(actions.Wait)
    assert (asked.waiter.match.right, asked.waiter.since_ns) == ("1000000", play.now - SECOND)
    play.fire(timers.WAIT_DEADLINE)
    assert play.output == {"timeout": True}


def test_a_planners_dependents_wait_for_its_fragment_and_get_its_output():
    planner = task("p", type="planner", config={"max_steps": 2})
    play = Play(planner, task("after", "p"), concurrency={"max_steps": 1})
    play.complete("p", {"steps": [task("x"), task("y", "x")]})
    play.complete("p.x")
    assert play.out == ["p.y"]
    play.complete("p.y", "made")
    assert play.input_of("after") == "made"


def test_children_nest_16_deep():
    child = step("c", "sub_workflow", workflow="flow")
    assert Play(child, depth=14).asked(actions.Spawn)
    assert "nest at most 16 deep" in Play(child, depth=15).run.error


def test_a_saga_waits_for_running_tasks_and_undoes_the_last_completed_first():
    play = Play(*(task(name, compensate="undo") for name in "abc"), task("d", "a"), task("undo"))
    play.complete("b")
    play.report(events.STEP_STARTED, "a")
    play.fail("c")
    assert play.out == ["a"]
    play.complete("a")
    for undone in "ab":
        assert (play.out, play.input_of("undo")["original_step"]) == (["undo"], undone)
        play.complete("undo")
    written = [append.event.type for append in play.asked(actions.Append)]
    assert written[-2:] == [events.COMPENSATE_COMPLETED, events.WORKFLOW_FAILED]
    assert play.run.status == "compensated"


def test_a_workflow_timeout_fails_the_run_after_compensation():
    play = Play(task("a", compensate="undo"), task("b", "a"), task("undo"), timeout="1m")
    play.complete("a")
    play.fire(timers.WORKFLOW_TIMEOUT)
    play.complete("undo")
    assert (play.run.status, play.run.error) == ("failed", "workflow timeout exceeded (1m)")


def test_a_compensator_does_not_wait_for_ever_for_a_hard_sticky_worker():
    play = Play(task("a", compensate="undo"), task("b", "a"), task("undo"), timeout="1m", sticky="hard")
    play.complete("a", worker_id="gone")
    play.fire(timers.WORKFLOW_TIMEOUT)
    assert [each.subject for each in play.asked(actions.Dispatch)] == ["sticky.work.gone.r"]
    play.fire(timers.STICKY_CHECK)
    assert [each.subject for each in play.asked(actions.Dispatch)] == ["task.work.r"]


def test_a_pending_run_can_be_cancelled_and_gives_a_late_grant_back():
    play = Play(task("a"), concurrency={"max_runs": 1})
    play.send(events.WORKFLOW_CANCELLED)
    assert play.run.status == "cancelled"
    play.send(events.SLOT_GRANTED, payload=gates.Verdict(1))
    assert play.last == [actions.Release("", 1)]


def test_a_task_that_is_cancelled_in_its_own_turn_is_never_sent():
    play = Play(task("a"), task("b", max_task_concurrency=1), BAD_SLEEP)
    assert play.run.status == "failed"
    assert not play.asked(actions.Dispatch | actions.Acquire)


def test_a_handler_that_becomes_a_compensator_in_one_turn_asks_for_one_ticket():
    handled = BAD_SLEEP | {"id": "handled", "depends_on": ["a"], "on_failure": "aux"}
    steps = task("a", compensate="aux"), handled, BAD_SLEEP | {"depends_on": ["a"]}
    play = Play(*steps, task("aux", max_task_concurrency=1))
    play.complete("a")
    assert len(play.asked(actions.Acquire | actions.Release)) == 1


def test_a_resume_keeps_what_is_done_and_attempts_keep_rising():
    play = Play(task("a"), task("m", "a", type="map"))
    play.complete("a", [1, 2, 3])
    play.complete("m.map.0")
    play.fail("m.map.1")
    assert (play.run.status, play.out) == ("failed", [])
    play.send(events.WORKFLOW_RESUMED)
    assert {each: sent.attempt for each, sent in play.audit.tasks.items()} == {"m.map.1": 2, "m.map.2": 2}


def test_a_resumed_sleep_has_a_new_timer_though_it_is_due_at_the_same_instant():
    play = Play(step("nap", "sleep", cron="0 0 1 1 *"), task("a"))
    first = play.timer(timers.SLEEP_COMPLETE)
    play.fail("a")
    play.send(events.WORKFLOW_RESUMED)
    second = play.timer(timers.SLEEP_COMPLETE)
    assert first.due_ns == second.due_ns
    assert timers.message_id(first) != timers.message_id(second)


def test_a_resume_does_not_cut_short_the_wait_for_the_duplicate_window():
    play = Play(task("a", type="agent_loop", config={"max_iterations": 5}), task("b"))
    play.send(events.STEP_CONTINUE, "a", message_id="r.a.step.continue")
    play.fail("b")
    play.send(events.WORKFLOW_RESUMED)
    assert play.out == ["b"]
    play.fire(timers.DISPATCH_DELAY)
    assert play.out == ["a", "b"]


def test_the_output_schema_is_enforced():
    play = Play(task("a"), output_schema={"type": "object"})
    play.complete("a", 5)
    assert (play.run.status, play.run.error[:17]) == ("failed", "output validation")
