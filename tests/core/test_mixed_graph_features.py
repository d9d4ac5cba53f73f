"""Sources, maps and pauses where they meet limits, sagas, stickiness and timeouts."""

import pytest

from dagnats.core import actions, sources
from dagnats.protocol import events, timers, wire
from tests.support.play import Play, step, task

BY_USER = wire.CompensationRequest(by_user=True)


def each(**config):
    return task("each", type="map", config=config)


def end_child(play, index, status):
    item_id, child_id = f"each.map.{index}", play.run.steps["each"].items[index].child_run_id
    play.send(events.CHILD_FAILED, item_id, wire.ChildEnded(child_id, item_id, status, status=status))


def test_a_cancel_that_compensates_starts_no_more_items():
    play = Play(each(concurrency=1) | {"compensate": "undo"}, task("undo"), input=[1, 2, 3])
    play.report(events.STEP_STARTED, "each.map.0")
    play.send(events.COMPENSATION_REQUESTED, payload=BY_USER)
    play.complete("each.map.0", "paid")
    assert play.out == ["undo"]
    assert play.input_of("undo")["original_output"] == ["paid"]
    play.complete("undo")
    assert play.run.status == "cancelled"


def test_a_failed_saga_starts_none_of_the_items_that_wait_for_their_turn():
    mapped = each(concurrency=1, errors="collect") | {"compensate": "undo"}
    play = Play(mapped, task("other"), task("undo"), input=[1, 2, 3, 4])
    play.fail("each.map.0")
    play.report(events.STEP_STARTED, "each.map.1")
    play.fail("other")
    play.complete("each.map.1", "paid")
    assert play.out == ["undo"]
    # The entries have the form that they have when the map completes.
    assert play.input_of("undo")["original_output"] == [{"error": "it broke"}, {"output": "paid"}]


def test_the_late_result_of_a_collected_item_is_a_dead_letter():
    mapped = each(errors="collect") | {"compensate": "undo", "timeout": "1s", "input": "item.n"}
    play = Play(mapped, task("undo"), input=[{"n": 1}, {"n": 2}])
    play.report(events.STEP_STARTED, "each.map.0")
    play.fire(timers.STEP_TIMEOUT)
    play.send(events.STEP_COMPLETED, "each.map.0", attempt_number=1)
    assert [bytes(letter.task.input) for letter in play.asked(actions.DeadLetter)] == [b"1"]


def test_an_item_that_lost_its_retries_to_a_timeout_runs_again_after_a_resume():
    mapped = each(errors="collect") | {"compensate": "undo", "retries": 3}
    play = Play(mapped, task("undo"), input=[1], timeout="1s")
    play.report(events.STEP_STARTED, "each.map.0")
    play.fire(timers.WORKFLOW_TIMEOUT)
    play.fail("each.map.0")
    play.send(events.WORKFLOW_RESUMED)
    assert play.out == ["each.map.0"]


def test_the_handler_of_a_step_without_input_keeps_to_max_steps():
    broken = task("b", input="input.absent", on_failure="mend")
    play = Play(
        task("a"),
        task("c"),
        broken | {"depends_on": ["a"]},
        task("d"),
        task("mend"),
        concurrency={"max_steps": 1},
    )
    play.complete("a")
    play.complete("c")
    assert play.out == ["mend"]
    assert "input.absent" in play.input_of("mend")["error"]


def test_two_steps_without_input_have_their_handlers_run_in_turn():
    broken = [task(name, input="input.absent", on_failure=f"mend_{name}") for name in "ab"]
    play = Play(*broken, task("mend_a"), task("mend_b"), concurrency={"max_steps": 1})
    assert play.out == ["mend_a"]


def test_a_pause_keeps_the_sticky_worker():
    play = Play(task("a"), task("b"), task("c", "a", "b"), sticky="hard", timeout="1m")
    play.complete("a", worker_id="w1")
    play.apply(wire.Event(events.WORKFLOW_PAUSED, "r"))
    play.send(events.STEP_RECALLED, "b", play.audit.tasks["b"].log_seq)
    play.apply(wire.Event(events.WORKFLOW_UNPAUSED, "r"))
    assert [sent.task.step_id for sent in play.asked(actions.Dispatch) if sent.sticky] == ["b"]


@pytest.mark.parametrize("by_itself", [False, True])
def test_a_child_is_not_undone_while_its_parent_is_paused(by_itself):
    play = Play(task("a", compensate="undo"), step("nap", "sleep", "a", duration="1h"), task("undo"))
    play.complete("a")
    play.send(events.WORKFLOW_PAUSED, payload=wire.ParentPause(5))
    if by_itself:
        play.apply(wire.Event(events.WORKFLOW_PAUSED, "r"))
    play.send(events.COMPENSATION_REQUESTED, payload=wire.CompensationRequest())
    assert play.out == []
    play.send(events.WORKFLOW_UNPAUSED, payload=wire.ParentPause(6))
    assert play.out == ["undo"]


def test_a_map_tells_of_a_child_that_could_not_be_undone():
    play = Play(step("each", "map", workflow="child"), input=[1, 2])
    end_child(play, 0, "failed")
    end_child(play, 1, "compensate_failed")
    assert play.run.status == "compensate_failed"
    assert "each.map.1 could not be undone" in play.run.error


def test_an_input_cannot_double_from_step_to_step():
    twice = step("nap", "sleep", duration="1s") | {"input": {"a": "input", "b": "input"}}
    play = Play(twice, input="x" * 600, max_value_bytes=1000)
    assert "the step's input is too large" in play.run.error


def test_items_with_a_large_shared_value_do_not_all_go_out_at_once():
    mapped = each(items="input.all") | {"input": {"n": "item", "text": "input.text"}}
    play = Play(mapped, input={"all": list(range(70)), "text": "x" * 500_000})
    assert 1 < len(play.out) < 70
    while play.out:
        play.complete(play.out[0])
    assert len(play.output) == 70


def test_a_missing_shared_value_is_looked_for_once(monkeypatch):
    split, large = sources._split, []
    monkeypatch.setattr(sources, "_split", lambda data: large.append(len(data) > 50) or split(data))
    mapped = each(items="input.all", errors="collect") | {"input": ["item.n", "input.absent"]}
    play = Play(mapped, input={"all": [{}] * 50})
    assert play.output == [{"error": "there is no value at input.absent: input has the keys all"}] * 50
    assert sum(large) == 1


def test_a_go_workers_failure_between_two_rounds_counts_once():
    loop = task("loop", type="agent_loop", retries=1, config={"max_iterations": 5, "loop_delay": "1s"})
    play = Play(loop)
    play.report(events.STEP_CONTINUE, "loop")
    for _ in range(2):
        play.send(events.STEP_FAILED, "loop", "it broke", attempt_number=1)
    play.fire(timers.RETRY_BACKOFF)
    assert play.audit.tasks["loop"].attempt == 2
