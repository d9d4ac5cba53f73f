from dataclasses import dataclass
from datetime import timedelta

import pydantic
import pytest

from dagnats import InvalidDefinition, InvalidInput, RateLimit, Retry, Worker, Workflow
from dagnats.definition.files import read_document
from dagnats.definition.parsing import parse_definition
from dagnats.definition.schemas import compile_schema
from tests.support.definitions import EVERYTHING


def steps_of(flow):
    return {step["id"]: step for step in flow.definition()["steps"]}


def test_every_step_type_and_option_gives_what_the_file_does():
    flow = Workflow(
        "all", version="2", timeout=timedelta(hours=1), idempotency_key="id", input_schema={"type": "object"}
    )
    flow.concurrency(max_runs=2, key="tenant", max_steps=3)
    flow.priority("tier", {"gold": 60}, default_offset=-5)
    flow.singleton("skip", key="id")
    flow.cancel_on("halt")
    flow.cancel_on("gone", where="order", equals=flow.input("id"))
    pack = flow.step(
        "pack",
        timeout=1.5,
        retries=Retry(2, delay=1, backoff="exponential", max_delay="1m", multiplier=3),
        group="dock",
        rate_limit=RateLimit(5, 1),
        max_task_concurrency=4,
        metadata={"team": "a"},
        required_capabilities=["scale"],
        on_failure="alert",
        compensate="unpack",
    )
    rate = RateLimit(5, "1m", key="host", units=2)
    weigh = flow.map(
        "weigh", over=pack, retries=3, max_items=9, rate_limit=rate, skip_if=pack.output("kg") <= 0
    )
    flow.agent("ask", on_failure="alert")
    flow.agent_loop("think", max_iterations=4, max_duration=60, loop_delay=2)
    flow.planner("plan", max_steps=5, max_depth=2, allowed_tasks=["pack"])
    flow.sleep("2d")
    flow.sleep(cron="0 9 * * *")
    flow.sleep(until_input_path="due", id="nap")
    flow.wait_for_event("paid", where="id", equals=pack.output("a.b"), timeout="1d", lookback=300)
    flow.approval("ask.boss", timeout="1d", description="Ship", metadata={"a": "b"})
    child = flow.sub_workflow(Workflow("child"), detach=True)
    flow.respond(
        status=201, headers={"X-A": "b"}, body_from="id", content_type="text/plain", after=[weigh, child]
    )
    assert parse_definition(flow.definition()) == parse_definition(read_document(EVERYTHING))


def test_a_function_stands_for_the_task_type_that_it_handles():
    @Worker().task("images.resize")
    def resize(): ...

    def publish(): ...

    flow = Workflow("flow")
    flow.step(publish, after=flow.step(resize), compensate=resize)
    assert {name: step["task"] for name, step in steps_of(flow).items()} == {
        "images.resize": "images.resize",
        "publish": "publish",
        "images.resize-2": "images.resize",
    }


def test_a_compensator_with_options_is_a_step():
    flow = Workflow("flow")
    flow.step("charge", compensate=flow.step("refund", retries=9))
    assert flow.definition()["aux_steps"] == {"refund": True}
    assert steps_of(flow)["refund"]["retries"] == 9


def test_a_steps_retries_win_over_the_workflows():
    flow = Workflow("flow", retries=Retry(5, delay=1, backoff="linear"))
    flow.step("default")
    flow.step("twice", retries=2)
    flow.step("never", retries=0)
    assert [step.get("retry") for step in steps_of(flow).values()] == [
        None,
        {"max_attempts": 2, "strategy": "linear", "initial_delay": 10**9},
        {"strategy": "linear", "initial_delay": 10**9},
    ]


@dataclass
class Order:
    id: int


class OrderModel(pydantic.BaseModel):
    id: int


@pytest.mark.parametrize("kind", [Order, OrderModel])
def test_a_type_becomes_a_schema(kind):
    flow = Workflow("flow", output_schema=kind)
    flow.step("a")
    violation = compile_schema(flow.definition()["output_schema"])
    assert not violation(b'{"id": 1}')
    assert "integer" in violation(b'{"id": "x"}')


def test_all_faults_come_at_once():
    flow = Workflow("no good", timeout=float("inf"))
    first = flow.step(lambda: 1, id="a", timeout=-1)
    flow.step("b", id="a", skip_if=first.output("n") == 1)
    with pytest.raises(InvalidDefinition) as caught:
        flow.definition()
    assert {fault.partition(":")[0] for fault in caught.value.faults} == {
        "name",
        "timeout",
        "steps[0].task",
        "steps[0].timeout",
        "steps[1].id",
        "steps[1].skip_if.step_id",
    }


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda flow, a: flow.step("b", retrys=3), TypeError, "retrys"),
        (lambda flow, a: flow.sleep(1, retries=3), TypeError, "retries"),
        (lambda flow, a: flow.step("b", after="a"), TypeError, "expected a step"),
        (lambda flow, a: flow.step(a), TypeError, "a task is"),
        (lambda flow, a: flow.step("b", after=Workflow("other").step("a")), InvalidInput, "other"),
        (lambda flow, a: flow.step("b", skip_if=flow.input("n") == 1), TypeError, "parent"),
        (lambda flow, a: flow.step("b", skip_if=0 < a.output("n") < 9), TypeError, "one comparison"),
        (lambda flow, a: flow.step("b", rate_limit=RateLimit(5, 1, units=2)), InvalidInput, "key"),
        (lambda flow, a: flow.step("b", skip_if=a.output("x.y") == 1), InvalidInput, "top-level"),
        (lambda flow, a: flow.cancel_on("e", where="id", equals=7), TypeError, "flow.input"),
        (lambda flow, a: flow.planner("p", max_steps=1, allowed_tasks=[]), InvalidInput, "at least one"),
    ],
)
def test_a_wrong_call_is_refused_where_it_is_made(call, error, words):
    flow = Workflow("flow")
    step = flow.step("a")
    before = flow.definition()
    with pytest.raises(error, match=words):
        call(flow, step)
    assert flow.definition() == before
