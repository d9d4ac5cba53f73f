import json

import pytest

from dagnats import InvalidDefinition
from dagnats.definition.model import Step, StepConfig
from dagnats.definition.plans import parse_plan


def plan(output, *, taken=(), capacity=500, **config):
    planner = Step(
        id="p", task="p", timeout=0, type="planner", config=StepConfig(**{"max_steps": 3} | config)
    )
    return parse_plan(
        output if isinstance(output, bytes) else json.dumps({"steps": output}).encode(),
        planner,
        taken,
        capacity,
    )


def task(step_id, *parents, **fields):
    return {"id": step_id, "task": "t", "depends_on": parents, **fields}


def test_every_reference_moves_under_the_planner():
    skip = {"step_id": "a", "field": "f", "op": "==", "value": 1}
    first, second, undo = plan([task("a", compensate="undo"), task("b", "a", skip_if=skip), task("undo")])
    assert (first.id, first.depends_on, first.compensate) == ("p.a", ("p",), "p.undo")
    assert (second.depends_on, second.skip_if.step_id) == (("p.a",), "p.a")
    assert undo.depends_on == ()


def test_a_planned_step_must_be_a_plain_task():
    assert [step.type for step in plan([task("a", Type="Agent"), task("b")])] == ["agent", "normal"]
    with pytest.raises(InvalidDefinition, match=r"steps\[0\].type: is sub_workflow"):
        plan([task("a", Type="sub_workflow", config={"workflow": "other"})])


@pytest.mark.parametrize("output", [b"", b"null", b"{}", b'{"steps": [], "why": "done"}'])
def test_a_plan_may_be_empty(output):
    assert plan(output, capacity=0) == ()


@pytest.mark.parametrize(
    ("output", "options", "fault"),
    [
        (b"{", {}, "plan: is not JSON"),
        (b"[]", {}, "plan: must be an object with steps"),
        ("a", {}, "steps: must be a list"),
        ([task(name) for name in "abcd"], {}, "max_steps is 3"),
        ([task("a"), task("b")], {"capacity": 1}, "room for 1 more"),
        ([task("a"), task("b", "a")], {"max_depth": 1}, "a chain of 2"),
        ([task("a")], {"allowed_tasks": ["u"]}, "steps[0].task: 't' is not in allowed_tasks"),
        ([task("a")], {"taken": {"p.a"}}, "already has a step 'p.a'"),
        ([task("map.0")], {}, "an item of a map"),
        ([task("a", "outside")], {}, "there is no step 'outside'"),
        ([task("a", "b"), task("b", "a")], {"max_depth": 5}, "forms a cycle"),
    ],
)
def test_a_bad_plan_is_refused_with_its_cause(output, options, fault):
    with pytest.raises(InvalidDefinition) as caught:
        plan(output, **options)
    [line] = caught.value.faults
    assert fault in line
