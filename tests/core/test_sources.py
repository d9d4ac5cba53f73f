"""Named inputs, conditions and outputs, as the core decides them."""

import pytest
from msgspec import Raw

from dagnats.core import actions
from dagnats.core.view import view
from dagnats.protocol import events, timers, wire
from dagnats.protocol.versions import FIRST_RULES
from tests.support.play import Play, step, task

BIG = {"left": "step.check.output.amount", "op": ">", "value": 500}


def statuses(play):
    return {step_id: state.status for step_id, state in play.run.steps.items()}


def test_a_named_input_waits_for_its_sources_and_keeps_their_bytes():
    names = {"To": "input.to", "id": "step.a.output.ids.1", "word": {"value": "input"}, "tries": 3}
    play = Play(task("a"), task("b", input=names | {"or": ["input.no", {"value": None}]}), input={"to": "x"})
    assert play.out == ["a"]
    play.apply(wire.Event(events.STEP_COMPLETED, "r", "a", payload=Raw(b'{"ids": [0, 1.10e400]}')))
    sent = bytes(play.audit.tasks["b"].input)
    assert sent == b'{"To":"x","id":1.10e400,"word":"input","tries":3,"or":null}'


def test_a_retry_gets_the_same_input_and_a_named_step_is_no_leaf():
    play = Play(task("a"), task("b", input="step.a.output", retries=1))
    play.complete("a", 7)
    play.fail("b")
    play.fire(timers.RETRY_BACKOFF)
    assert play.input_of("b") == 7
    play.complete("b", 8)
    assert play.output == 8


def test_a_missing_path_fails_like_any_failure_and_names_the_keys():
    undo = task("undo", input={"of": "failure.original_step", "room": "input.room"})
    play = Play(task("a", compensate="undo"), task("b", input="step.a.output.iban"), undo, input={"room": 1})
    play.complete("a", {"IBAN": 1, "bic": 2})
    assert play.run.steps["b"].error.endswith("step.a.output.iban: step.a.output has the keys IBAN, bic")
    assert play.input_of("undo") == {"of": "a", "room": 1}


def test_a_handler_whose_source_has_no_output_fails():
    play = Play(task("a", on_failure="mend"), task("mend", input="step.a.output"))
    play.fail("a")
    assert (play.run.status, play.run.steps["mend"].error) == ("compensate_failed", "step a has no output")


@pytest.mark.parametrize(("amount", "ran"), [(900, "manual"), (20, "auto")])
def test_a_branch_is_passed_over_whole_and_the_join_runs(amount, ran):
    branches = task("ask", when=BIG), task("manual", "ask"), task("auto", when={"not": BIG})
    join = task("tell", input=["step.manual.output", "step.auto.output"])
    play = Play(task("check"), *branches, join, output={"told": "step.tell.output", "ask": "step.ask.output"})
    play.complete("check", {"amount": amount})
    while play.out != ["tell"]:
        play.complete(play.out[0], play.out[0])
    play.complete("tell", play.input_of("tell"))
    assert play.output == {"told": ran, "ask": "ask" if ran == "manual" else None}


def test_a_skip_if_does_not_spread_but_leaves_no_output():
    skip = {"step_id": "a", "field": "n", "op": "==", "value": 1}
    play = Play(task("a"), task("b", "a", skip_if=skip), task("c", "b"), task("d", input="step.b.output"))
    play.complete("a", {"n": 1})
    reasons = {step_id: shown.get("reason") for step_id, shown in view(play.run)["steps"].items()}
    assert play.out == ["c"]
    assert reasons == {"a": None, "b": "its skip_if holds", "c": None, "d": "step b has no output"}


@pytest.mark.parametrize(
    ("left", "op", "right", "verdict"),
    [
        (1, "==", 1.0, True),
        (2**70 + 1, ">", 2**70, True),
        (True, "==", 1, None),
        ([True], "==", [1], False),
        ("950.00", "<", 500, None),
        ("a", "<", "b", True),
        (None, "<", 1, None),
        ({}, "!=", None, True),
        (True, ">", False, None),
        ("NO", "in", ["SE", None, "NO"], True),
        ("DK", "in", ["SE", None], False),
        (1, "in", ["1"], None),
        ("a", "in", "abc", None),
    ],
)
def test_a_comparison_in_doubt_fails_its_step(left, op, right, verdict):
    play = Play(task("a", when={"left": "input.0", "op": op, "right": "input.1"}), input=[left, right])
    assert statuses(play) == {"a": {True: "queued", False: "skipped", None: "failed"}[verdict]}
    assert verdict is not None or wire.encode(left).decode() in play.run.error


@pytest.mark.parametrize(
    ("when", "status"),
    [
        ({"any": ["input.yes", "input.absent"]}, "queued"),
        ({"all": ["input.no", "input.absent"]}, "skipped"),
        ({"all": ["input.yes", "input.absent"]}, "failed"),
        ({"not": "input.absent"}, "failed"),
        ("input.one", "failed"),
    ],
)
def test_all_and_any_stop_at_the_first_that_decides(when, status):
    assert statuses(Play(task("a", when=when), input={"yes": True, "no": False, "one": 1})) == {"a": status}


def test_when_is_decided_before_the_input_is_read():
    assert Play(task("a", when="input", input="input.absent"), input=False).run.status == "completed"


def test_a_default_does_not_get_past_a_rejected_approval():
    ask = step("ask", "approval", timeout="1h") | {"on_failure": "tell"}
    play = Play(ask, task("tell"), task("pay", input=["step.ask.output", 0]))
    play.send(events.APPROVAL_REJECTED, "ask")
    play.complete("tell")
    assert statuses(play)["pay"] == "skipped"


@pytest.mark.parametrize(("text", "shown", "size"), [("x", b'"x"', 0), ("x" * 70_000, b"", 70_002)], ids="ab")
def test_an_approval_shows_its_input_unless_it_is_large(text, shown, size):
    play = Play(step("ask", "approval", timeout="1h") | {"input": "input"}, input=text)
    (asked,) = play.asked(actions.RequestApproval)
    assert (bytes(asked.request.input), asked.request.input_bytes) == (shown, size)


def test_sleeps_and_responses_take_an_input():
    nap = step("nap", "sleep", duration="1s") | {"input": "input.a"}
    play = Play(nap, step("say", "respond") | {"input": {"got": "step.nap.output"}}, input={"a": 1})
    play.fire(timers.SLEEP_COMPLETE)
    assert [each.response.body for each in play.asked(actions.Respond)] == [b'{"got":1}']


def test_a_plans_sources_name_its_own_steps():
    plan = {"steps": [{"id": "a", "task": "t"}, {"id": "b", "task": "t", "input": "step.a.output"}]}
    play = Play(task("a"), task("plan", "a", type="planner", config={"max_steps": 2}))
    play.complete("a", "outer")
    play.complete("plan", plan)
    play.complete("plan.a", "inner")
    assert play.input_of("plan.b") == "inner"


def test_an_output_with_a_missing_path_fails_the_run():
    play = Play(task("a"), output="step.a.output.total")
    play.complete("a", {})
    assert play.run.error.startswith("the workflow's output: there is no value at step.a.output.total")


def test_a_start_from_an_older_client_gets_the_rules_that_its_definition_needs():
    assert Play(task("a", input="input"), rules=FIRST_RULES).run.has_corrected_rules


def test_jitter_spreads_retries_around_their_wait():
    play, waits = Play(task("a", retry={"max_attempts": 40, "initial_delay": "10s", "jitter": 0.2})), set()
    for _ in range(40):
        play.fail("a")
        waits.add(play.timer(timers.RETRY_BACKOFF).duration_ms)
        play.fire(timers.RETRY_BACKOFF)
    assert 8000 <= min(waits) < 9000 < 11_000 < max(waits) <= 12_000
