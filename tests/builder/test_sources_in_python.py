import enum
from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from types import MappingProxyType
from typing import Any

import msgspec
import pydantic
import pytest

from dagnats import InvalidInput, Retry, Worker, Workflow
from dagnats.testing import Simulation


@dataclass
class Box:
    value: Any


class Model(pydantic.BaseModel):
    value: Any


class Colour(str, enum.Enum):  # noqa: UP042  # unlike a StrEnum, it is formatted as its name
    RED = "red"


AS_THEY_ARE = [
    *("input", "input.a", "step.a.output", "item", "Failure.error", "", "1", "true"),
    *(None, False, True, 0, -0.0, 1.5, 2**70),
    *([], ["input"], [None], [[1]], [{"value": 1}]),
    *({}, {"value": None}, {"value": "input"}, {"value": ["input"]}, {"Value": 1}, {"a": None, "A": "input"}),
]
CONSTANTS = [
    *((each, each) for each in AS_THEY_ARE),
    (Box("input"), {"value": "input"}),
    (Model(value=[1]), {"value": [1]}),
    (MappingProxyType({"a": 1}), {"a": 1}),
    ((1, 2), [1, 2]),
    (set("dcbaef"), list("abcdef")),
    (Colour.RED, "red"),
    (date(2030, 1, 2), "2030-01-02"),
    (Decimal("1.10"), "1.10"),
]


def echoing():
    worker = Worker()

    @worker.task
    async def echo(value: msgspec.Raw) -> msgspec.Raw:
        return value

    return worker


async def test_a_constant_arrives_as_it_was_given_wherever_it_stands():
    async with Simulation(echoing()) as simulation:
        for given, data in CONSTANTS:
            flow = Workflow("flow")
            flow.output(
                {
                    "whole": flow.step("echo", input=given),
                    "named": flow.step("echo", input={"it": given, "n": flow.input("n")}),
                    "default": flow.step("echo", input=flow.first(flow.input("nothing"), given)),
                    "compared": flow.step("echo", input=1, when=flow.input("same") == given),
                    "output": given,
                }
            )
            await simulation.register(flow)
            run = await simulation.start(flow.name, {"n": 1, "same": data})
            expected = {"whole": data, "named": {"it": data, "n": 1}, "default": data, "compared": 1}
            assert repr(await run.result()) == repr(expected | {"output": data})


@pytest.mark.parametrize("name", ["value", "Value"])
async def test_a_lone_name_value_is_a_name(name):
    flow = Workflow("flow")
    echoed = flow.step("echo", input={name: flow.input(Colour.RED)})
    flow.output({name: flow.first(echoed.output("nothing"), flow.first(echoed, None))})
    async with Simulation(echoing()) as simulation:
        await simulation.register(flow)
        run = await simulation.start(flow.name, {"red": 1})
        assert await run.result() == {name: {name: 1}}


def test_a_constant_is_copied():
    flow, names = Workflow("flow"), ["a"]
    flow.step("a", input={"names": names, "all": flow.input()})
    names.append("b")
    assert flow.definition()["steps"][0]["input"] == {"names": {"value": ["a"]}, "all": "input"}


def test_steps_of_every_type_take_input_and_when():
    flow = Workflow("flow")
    both = {"input": flow.input("a"), "when": flow.input("b")}
    flow.step("a", **both)
    flow.agent("a", **both)
    flow.agent_loop("a", max_iterations=1, **both)
    flow.map("a", **both)
    flow.planner("a", max_steps=1, **both)
    flow.sleep(1, **both)
    flow.wait_for_event("e", where="id", equals=flow.input("id"), timeout=1, **both)
    flow.approval(timeout=1, **both)
    flow.sub_workflow("child", **both)
    flow.respond(**both)
    assert [(step["input"], step["when"]) for step in flow.definition()["steps"]] == [
        ("input.a", "input.b")
    ] * 10


@pytest.mark.parametrize(
    ("arguments", "parents", "config"),
    [
        (lambda flow, a, b: {"over": a}, ["a"], None),
        (lambda flow, a, b: {"over": [a], "errors": "fail"}, ["a"], None),
        (lambda flow, a, b: {"over": []}, None, None),
        (lambda flow, a, b: {"after": a}, ["a"], None),
        (lambda flow, a, b: {"over": a, "after": b}, ["b"], {"items": "step.a.output"}),
        (lambda flow, a, b: {"over": flow.input("x"), "after": [a, b]}, ["a", "b"], {"items": "input.x"}),
        (lambda flow, a, b: {"over": range(2)}, None, {"items": [{"value": [0, 1]}]}),
        (lambda flow, a, b: {"over": [], "after": a}, ["a"], {"items": [{"value": []}]}),
        (lambda flow, a, b: {"over": [], "input": flow.item()}, None, {"items": [{"value": []}]}),
        (lambda flow, a, b: {"over": a, "concurrency": 2}, ["a"], {"concurrency": 2}),
    ],
)
def test_what_a_map_is_over(arguments, parents, config):
    flow = Workflow("flow")
    flow.map("each", **arguments(flow, flow.step("a"), flow.step("b")))
    written = flow.definition()["steps"][-1]
    assert (written.get("depends_on"), written.get("config")) == (parents, config)


async def test_a_map_runs_a_workflow_for_each_item_and_collects_errors():
    child = Workflow("child")
    child.step("echo", input=[1], id="unused")
    child.output(child.step("echo", input={"n": child.input("it.n"), "by": child.input("by")}))
    flow = Workflow("flow")
    flow.map(
        child, over=flow.input("all"), input={"it": flow.item(), "by": flow.input("by")}, errors="collect"
    )
    async with Simulation(echoing()) as simulation:
        await simulation.register(child)
        await simulation.register(flow)
        run = await simulation.start(flow.name, {"all": [{"n": 1}, {}], "by": "Ada"})
        good, bad = await run.result()
    assert good == {"output": {"n": 1, "by": "Ada"}}
    assert "input.it.n" in bad["error"]


def test_jitter_compensating_cancels_and_a_schedules_input():
    flow = Workflow("flow", retries=Retry(5, jitter=0.2))
    flow.step("a", retries=2)
    flow.cancel_on("stop", compensate=True)
    flow.on_cron("0 9 * * *", input=Box("input"))
    written = flow.definition()
    assert written["default_retry"]["jitter"] == written["steps"][0]["retry"]["jitter"] == 0.2
    assert written["cancel_on"] == [{"event": "stop", "compensate": True}]
    assert written["triggers"][0]["cron"]["input"] == {"value": "input"}


def foreign():
    return Workflow("other").step("a")


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda flow, a: flow.step("b", input=[a]), InvalidInput, "inside a constant"),
        (lambda flow, a: flow.step("b", input={"x": {"y": a.output()}}), InvalidInput, "inside a constant"),
        (lambda flow, a: flow.step("b", input=Box(flow.input())), InvalidInput, "inside a constant"),
        (lambda flow, a: flow.step("b", input=Model(value=a)), InvalidInput, "Step"),
        (lambda flow, a: flow.first({"x": a}), InvalidInput, "inside a constant"),
        (lambda flow, a: flow.input().is_in([a]), InvalidInput, "inside a constant"),
        (lambda flow, a: flow.on_cron("* * * * *", input={"x": a}), InvalidInput, "inside a constant"),
        (lambda flow, a: flow.step("b", input=f"for {flow.input('name')}"), TypeError, "part of a text"),
        (lambda flow, a: flow.step("b", input=float("nan")), InvalidInput, "not JSON"),
        (lambda flow, a: flow.step("b", input=msgspec.Raw(b"0.1" + b"1" * 30)), InvalidInput, "0.111"),
        (lambda flow, a: flow.step("b", input={1: a}), TypeError, "name of an input"),
        (lambda flow, a: flow.step("b", input={"x": a.output() > 1}), TypeError, "no source"),
        (lambda flow, a: flow.step("b", input={"x": foreign()}), InvalidInput, "other"),
        (lambda flow, a: flow.output(flow.first(a, foreign().output("x"))), InvalidInput, "other"),
        (lambda flow, a: flow.map("b", over=foreign().output("x")), InvalidInput, "other"),
        (lambda flow, a: flow.step("b", input=flow.item()), InvalidInput, "a map's input"),
        (lambda flow, a: flow.map("b", over=flow.item()), InvalidInput, "a map's input"),
        (lambda flow, a: flow.sleep(1, input=flow.failure()), InvalidInput, "on_failure"),
        (lambda flow, a: flow.map("b", over="input.all"), TypeError, "to map over"),
        (lambda flow, a: flow.map("b", errors="skip"), InvalidInput, "collect"),
        (lambda flow, a: flow.map(Workflow("child"), retries=2), TypeError, "for tasks"),
        (lambda flow, a: flow.first(), TypeError, "at least one"),
        (lambda flow, a: a.output("x..y"), InvalidInput, "dot-path"),
        (lambda flow, a: flow.input("x") or 1, TypeError, "flow.first"),
        (lambda flow, a: flow.cancel_on("e", where="id", equals=flow.input()), TypeError, "equals"),
        (lambda flow, a: flow.step("b", input=a, compensate=a), InvalidInput, "is a source"),
        (lambda flow, a: flow.step("b", on_failure="c", compensate=foreign()), InvalidInput, "other"),
    ],
)
def test_a_wrong_source_is_refused_where_it_is_written(call, error, words):
    flow = Workflow("flow")
    step = flow.step("a")
    before = flow.definition()
    with pytest.raises(error, match=words):
        call(flow, step)
    assert flow.definition() == before


def test_a_step_is_never_both_a_source_and_a_handler():
    flow = Workflow("flow")
    undo, read = flow.step("undo"), flow.step("read")
    flow.step("do", input=read, compensate=undo)
    with pytest.raises(InvalidInput, match="no source"):
        flow.output(undo)
    with pytest.raises(InvalidInput, match="is a source"):
        flow.step("more", on_failure=read)


def test_a_step_keeps_pythons_truth_and_equality():
    flow = Workflow("flow")
    first = flow.step("a")
    second = flow.step("b", after=first or [])
    assert [first, second].index(second) == {first: 0, second: 1}[second] == 1
    assert flow.definition()["steps"][1]["depends_on"] == ["a"]
