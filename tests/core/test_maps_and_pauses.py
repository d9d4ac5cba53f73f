"""Maps that collect errors, run children or limit themselves; pauses; cancels that compensate."""

from dagnats.core import actions
from dagnats.protocol import events, gates, timers, wire
from tests.support.play import Play, step, task

BY_USER = wire.CompensationRequest(by_user=True)


def each(**config):
    return task("each", type="map", config=config)


def end_child(play, index, status="completed"):
    item_id, child_id = f"each.map.{index}", play.run.steps["each"].items[index].child_run_id
    kind = events.CHILD_COMPLETED if status == "completed" else events.CHILD_FAILED
    play.send(kind, item_id, wire.ChildEnded(child_id, item_id, status, status=status))


def recall_all(play):
    for recall in play.asked(actions.Recall):
        for step_id, log_seq in recall.log_seqs.items():
            play.send(events.STEP_RECALLED, step_id, log_seq)


def test_a_map_collects_failures_timeouts_and_missing_paths():
    mapped = each(items="input.all", errors="collect") | {"input": {"n": "item.n", "size": "input.size"}}
    play = Play(mapped | {"timeout": "1s"}, input={"all": [{"n": 1}, {}, {"n": 3}, {"n": 4}], "size": 9})
    assert play.input_of("each.map.2") == {"n": 3, "size": 9}
    play.fail("each.map.0")
    play.report(events.STEP_STARTED, "each.map.2")
    play.fire(timers.STEP_TIMEOUT)
    play.complete("each.map.3", "ok")
    assert play.output == [
        {"error": "it broke"},
        {"error": "there is no value at item.n: item has no keys"},
        {"error": "step timeout exceeded (1s)"},
        {"output": "ok"},
    ]


def test_a_map_keeps_to_its_concurrency_also_after_a_resume():
    play = Play(each(concurrency=2), input=list(range(5)))
    play.complete("each.map.1")
    assert play.out == ["each.map.0", "each.map.2"]
    play.fail("each.map.2")
    play.send(events.WORKFLOW_RESUMED)
    assert play.out == ["each.map.0", "each.map.2"]
    while play.out:
        assert len(play.out) <= 2
        play.complete(play.out[0])
    assert play.output == [None] * 5


def test_a_map_of_children_waits_for_the_rest_to_undo_themselves_when_one_fails():
    play = Play(step("each", "map", workflow="one", concurrency=3), input=list(range(9)))
    end_child(play, 0)
    assert [bytes(spawn.input) for spawn in play.asked(actions.Spawn)] == [b"3"]
    end_child(play, 2, "failed")
    assert [asked.event_type for asked in play.last] == [events.COMPENSATION_REQUESTED] * 2
    end_child(play, 1, "cancelled")
    assert not play.run.finished
    end_child(play, 3, "cancelled")
    assert "map instance 2 failed" in play.run.error


def test_a_pause_lets_running_tasks_finish_and_starts_nothing():
    play = Play(task("a"), task("queued"), task("retried", retries=1), task("next", "a"))
    play.report(events.STEP_STARTED, "a")
    play.fail("retried")
    play.send(events.WORKFLOW_PAUSED, payload={})
    recall_all(play)
    play.complete("a")
    play.fire(timers.RETRY_BACKOFF)
    assert (play.out, play.run.status, play.run.paused) == ([], "running", True)
    play.send(events.WORKFLOW_UNPAUSED, payload={})
    assert play.out == ["next", "queued", "retried"]


def test_a_paused_run_gives_a_granted_slot_back():
    play = Play(task("a", max_task_concurrency=1))
    play.send(events.WORKFLOW_PAUSED, payload={})
    play.send(events.SLOT_GRANTED, "a", gates.Verdict(1))
    assert play.last == [actions.Release("a", 1)]
    play.send(events.WORKFLOW_UNPAUSED, payload={})
    assert len(play.asked(actions.Acquire)) == 1


def test_a_pause_reaches_children_and_holds_further_items():
    play = Play(step("each", "map", workflow="one", concurrency=2), input=[0, 1, 2])
    play.send(events.WORKFLOW_PAUSED, payload={})
    assert [asked.paused for asked in play.asked(actions.PauseChild)] == [True, True]
    end_child(play, 0)
    assert not play.asked(actions.Spawn)
    play.send(events.WORKFLOW_UNPAUSED, payload={})
    assert [len(play.asked(kind)) for kind in (actions.PauseChild, actions.Spawn)] == [1, 1]


def test_a_child_keeps_its_own_pause_and_ignores_an_overtaken_one():
    play = Play(task("a"))
    play.send(events.WORKFLOW_UNPAUSED, payload=wire.ParentPause(9))
    play.send(events.WORKFLOW_PAUSED, payload=wire.ParentPause(8))
    assert not play.run.paused
    play.send(events.WORKFLOW_PAUSED, payload={})
    play.send(events.WORKFLOW_UNPAUSED, payload=wire.ParentPause(10))
    assert play.run.paused


def paused_saga(**settings):
    play = Play(task("a", compensate="undo"), task("b", "a"), task("undo"), **settings)
    play.report(events.STEP_STARTED, "a")
    play.send(events.WORKFLOW_PAUSED, payload={})
    play.complete("a")
    return play


def test_a_cancel_that_compensates_ends_the_pause():
    play = paused_saga()
    play.send(events.COMPENSATION_REQUESTED, payload=BY_USER)
    assert play.out == ["undo"]
    play.complete("undo")
    assert (play.run.status, play.run.error) == ("cancelled", "")


def test_a_timeout_ends_the_pause():
    play = paused_saga(timeout="1m")
    play.fire(timers.WORKFLOW_TIMEOUT)
    assert (play.out, play.run.paused) == (["undo"], False)


def test_a_cancel_whose_compensator_fails_says_so():
    play = paused_saga()
    play.send(events.COMPENSATION_REQUESTED, payload=BY_USER)
    play.fail("undo")
    assert play.run.status == "compensate_failed"
