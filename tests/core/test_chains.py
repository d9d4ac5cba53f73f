"""Which steps a worker may go on with, and what becomes of them when their chain breaks."""

import pytest

from dagnats.core import actions
from dagnats.protocol import events, timers, wire
from dagnats.protocol.versions import FIRST_RULES
from tests.support.play import Play, step, task


def links(play, step_id="a"):
    chain = play.audit.tasks[step_id].chain
    return [link.step_id for link in wire.decode(wire.CHAIN, chain)] if chain else []


def sent(play):
    return [action.task.step_id for action in play.asked(actions.Dispatch)]


def at_c(*more, **fields):
    """A chain of a to d, which has come to c."""
    play = Play(task("a", task="first"), task("b", "a"), task("c", "b", **fields), task("d", "c"), *more)
    play.complete("a", 1, chained=True)
    play.complete("b", 2, chained=True)
    assert (play.out, sent(play), play.run.steps["c"].status) == (["c"], [], "running")
    return play


@pytest.mark.parametrize(
    "last",
    [
        [task("c", "b", max_task_concurrency=1)],
        [task("c", "b", rate_limit={"limit": 1, "period": "1s"})],
        [task("c", "b", keyed_rate_limit={"key": "id", "units": 1, "limit": 1, "period": "1s"})],
        [task("c", "b", worker_group="gpu")],
        [task("c", "b", required_capabilities=["gpu"])],
        [task("c", "b", skip_if={"step_id": "b", "field": "x", "op": "==", "value": 1})],
        [task("c", "b", when="input.go")],
        [task("c", "b", input="input")],
        [task("c", "b", type="map")],
        [step("c", "sleep", "b", duration="1s")],
        [task("c", "b"), task("d", "b")],
    ],
)
def test_a_chain_ends_before_a_step_that_the_engine_must_decide(last):
    assert links(Play(task("a"), task("b", "a"), *last)) == ["b"]


@pytest.mark.parametrize(
    "settings", [{"sticky": "soft"}, {"concurrency": {"max_steps": 1}}, {"rules": FIRST_RULES}]
)
def test_some_workflows_have_no_chains(settings):
    assert links(Play(task("a"), task("b", "a"), **settings)) == []


def test_there_is_no_chain_beside_another_step():
    assert links(Play(task("x"), task("a"), task("b", "a"))) == []
    assert links(Play(task("a"), task("x"), task("b", "a"))) == []


def test_a_step_with_a_compensator_heads_no_chain():
    assert links(Play(task("a", compensate="undo"), task("b", "a"), task("undo"))) == []


def test_a_chain_is_bounded_in_steps_and_bytes():
    line = [task("0"), *(task(str(at), str(at - 1)) for at in range(1, 40))]
    assert len(links(Play(*line), "0")) == 15
    line[3]["metadata"] = {str(key): "x" * 200 for key in range(12)}
    assert links(Play(*line), "0") == ["1", "2"]


def test_a_plain_result_ends_the_chain():
    play = at_c()
    play.complete("c", 3)
    assert (sent(play), play.input_of("d"), play.run.chain) == (["d"], 3, None)


@pytest.mark.parametrize(
    ("kind", "step_id"),
    [
        (events.CHAIN_LEFT, "c"),
        (events.CHAIN_LEFT, "a"),
        (events.STEP_STARTED, "a"),
        (events.STEP_FAILED, "a"),
        (events.STEP_COMPLETED, "a"),
        (events.STEP_COMPLETED, "b"),
    ],
)
def test_a_worker_that_may_ack_the_head_gives_the_running_step_a_task(kind, step_id):
    play = at_c()
    play.send(kind, step_id, "late", attempt_number=1)
    assert (sent(play), play.input_of("c"), links(play, "c")) == (["c"], 2, ["d"])
    assert (play.audit.tasks["c"].attempt, play.audit.tasks["c"].resumed) == (1, True)
    play.send(kind, step_id, "late", attempt_number=1)
    assert sent(play) == []


def test_a_retry_gets_a_task_of_its_own():
    play = at_c(retries=1)
    play.fail("c")
    play.apply(timers.fired(*play.run.timers.values()))
    assert (sent(play), play.audit.tasks["c"].attempt, play.input_of("c")) == (["c"], 2, 2)


@pytest.mark.parametrize(
    "end", [lambda play: play.fire(timers.STEP_TIMEOUT), lambda play: play.send(events.WORKFLOW_CANCELLED)]
)
def test_the_head_is_withdrawn_with_the_running_step(end):
    play = at_c(timeout="1s")
    end(play)
    (withdrawal,) = play.asked(actions.Withdraw)
    assert sorted(withdrawal.notice.step_ids) == ["a", "c"]
    assert "task.first.r" in withdrawal.subjects


def test_a_step_that_a_pause_holds_back_does_not_time_out():
    play = at_c(timeout="1s")
    play.apply(wire.Event(events.WORKFLOW_PAUSED, "r"))
    play.report(events.CHAIN_LEFT, "c")
    assert (play.out, play.run.timers) == ([], {})
    play.apply(wire.Event(events.WORKFLOW_UNPAUSED, "r"))
    assert sent(play) == ["c"]


def test_a_saga_finishes_and_undoes_a_step_whose_worker_left():
    play = at_c(task("undo"), compensate="undo")
    play.send(events.COMPENSATION_REQUESTED, payload=wire.CompensationRequest(by_user=True))
    play.report(events.CHAIN_LEFT, "c")
    assert (sent(play), links(play, "c")) == (["c"], [])
    play.complete("c", 3)
    assert (play.out, play.input_of("undo")["original_output"]) == (["undo"], 3)
