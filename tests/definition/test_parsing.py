import contextlib

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dagnats import InvalidDefinition
from dagnats.definition.model import STEP_TYPES, Definition, Step, StepConfig
from dagnats.definition.parsing import WorkflowFile, parse_definition

SECOND = 10**9
MATCH = {"left": "id", "op": "eq", "right": "input.id"}


def flow(*steps, **fields):
    return {"name": "flow", "steps": list(steps) or [task("a")], **fields}


def task(step_id, *parents, **fields):
    return {"id": step_id, "task": "t", "depends_on": list(parents), **fields}


def typed(step_type, **config):
    return flow({"id": "a", "task": "t", "type": step_type, "config": config})


def faults_of(document):
    with pytest.raises(InvalidDefinition) as caught:
        parse_definition(document)
    return caught.value.faults


def test_what_is_stored_has_nanoseconds_derived_aux_steps_and_no_empty_fields():
    written = flow(task("a", timeout="1m30s", on_failure="b", config={}), task("b"), aux_steps={"a": True})
    stored = msgspec.json.encode(parse_definition(written | {"$schema": "workflow.schema.json"}))
    assert msgspec.json.decode(stored) == {
        "name": "flow",
        "version": "",
        "steps": [
            {"id": "a", "task": "t", "timeout": 90 * SECOND, "type": "normal", "on_failure": "b"},
            {"id": "b", "task": "t", "timeout": 0, "type": "normal"},
        ],
        "aux_steps": {"b": True},
    }
    assert parse_definition(msgspec.json.decode(stored)) == msgspec.json.decode(stored, type=Definition)


def test_letter_case_and_nulls_make_no_difference():
    loose = {
        "NAME": "flow",
        "Timeout": None,
        "Steps": [{"ID": "a", "Task": "t", "TYPE": " Map", "retry": None}],
    }
    assert parse_definition(loose) == parse_definition(flow(task("a", type="map")))


def test_all_faults_come_together_each_with_its_path():
    document = flow(
        task("a", timeout=30, retry={"max_atempts": 1}), task("a", "z"), {"id": "c", "type": "slep"}, sticky=1
    )
    assert faults_of(document) == [
        'steps[0].timeout: a bare number means nanoseconds; for seconds write "30s"',
        "steps[0].retry.max_atempts: unknown key; did you mean 'max_attempts'?",
        f"steps[2].type: 'slep' is not one of {', '.join(STEP_TYPES)}; did you mean 'sleep'?",
        "sticky: must be text, not 1",
        "steps[1].id: 'a' is already the id of steps[0]",
        "steps[1].depends_on[0]: there is no step 'z'",
    ]


FAULTS = [
    ([], "definition: must be an object"),
    ({"steps": [task("a")]}, "name: is required"),
    (flow(name="a b"), "name: 'a b' is not a valid name"),
    (flow(name="x" * 129), "at most 128 bytes"),
    (flow(steps=[]), "steps: must not be empty"),
    (flow(steps=[{}] * 10_001), "steps: has 10001 entries, and the limit is 10000"),
    (flow(Name="b"), "name: is given twice"),
    (flow(timeout=-1), "timeout: must not be negative"),
    (flow(timeout="soon"), "timeout: 'soon' is not a duration"),
    (flow(idempotency_key="a..b"), "idempotency_key: 'a..b' is not a dot-path"),
    (flow(input_schema={"type": "text"}), "input_schema: invalid JSON Schema"),
    (flow(sticky="hard"), "timeout: is required with sticky: hard"),
    (flow(task("a", worker_group="g"), sticky="soft"), "steps[0].worker_group: cannot be used"),
    (flow(concurrency={"key": "k"}), "concurrency.max_runs: is required"),
    (flow(priority={"key": "k", "rules": {"a": 601}}), "priority.rules.a: must be from -600 to 600"),
    (flow(singleton={"key": "k"}), "singleton.mode: is required"),
    (flow(cancel_on=[{"event": "e"}] * 6), "cancel_on: has 6 entries"),
    (flow(cancel_on=[{"event": "e", "match": MATCH | {"right": "7"}}]), "right: must be input.PATH"),
    (flow(triggers=[{"id": "t", "external": {"kind": "k"}}]), "external trigger types are not supported"),
    (flow(task("a", required_capabilities=["control-plane"])), "'control-plane'"),
    (flow({"id": "a"}), "steps[0].task: is required"),
    (flow(task("a.map.0")), "steps[0].id: 'a.map.0' holds '.map.'"),
    (flow(task("a", retries=True)), "steps[0].retries: must be a whole number, not true"),
    (flow(task("a", max_items=5)), "steps[0].max_items: unknown key; it belongs inside 'config'"),
    (flow(task("a", "a")), "forms a cycle: 'a' -> 'a'"),
    (flow(task("a", "b"), task("b", "a")), "forms a cycle"),
    (flow(task("Pack"), task("b", "pack")), "did you mean 'Pack'?"),
    (flow(task("a"), task("b", "a", "a")), "steps[1].depends_on[1]: 'a' is listed twice"),
    (flow(task("a", skip_if={"step_id": "a", "field": "f", "op": "=="})), "'a' is not in depends_on"),
    (flow(task("a", on_failure="a")), "steps[0].on_failure: must name another step"),
    (flow(task("a", compensate="b"), task("b", "a")), "steps[1].depends_on: 'b' is an on_failure or"),
    (flow(task("a", compensate="b"), task("b"), task("c", "b")), "no step can depend on it"),
    (flow(task("a", compensate="b"), task("b", type="map")), "must be a plain task"),
    (
        flow(task("a", keyed_rate_limit={"key": "k", "limit": 1, "period": "1s", "units": 2})),
        "more than limit",
    ),
    (flow(task("a"), task("b"), task("c", "a", "b", type="map")), "at most one parent"),
    (typed("normal", duration="1s"), "steps[0].config.duration: is for type sleep"),
    (typed("map", max_items=100_001), "max_items: must be from 1 to 100000"),
    (typed("agent_loop"), "max_iterations: is required"),
    (typed("planner", max_steps=101), "max_steps: must be from 1 to 100"),
    (typed("sub_workflow"), "workflow: is required"),
    (typed("sleep"), "exactly one of"),
    (typed("sleep", duration="1s", cron="@daily"), "exactly one of"),
    (typed("sleep", duration="366d"), "duration: must be at most 365d"),
    (typed("sleep", cron="61 * * * *"), "cron: invalid cron expression"),
    (typed("wait_for_event", event="e", match=MATCH), "timeout: is required"),
    (typed("wait_for_event", event="e", timeout="1s", match=MATCH | {"op": "gt"}), "'gt' is not one of eq"),
    (
        typed("wait_for_event", event="e", timeout="1s", match=MATCH | {"right": "step.z.output.id"}),
        "no step",
    ),
    (typed("approval", subject="a.*", timeout="1s"), "subject: 'a.*' is not a NATS subject"),
    (typed("approval", subject="history.a", timeout="1s"), "reserved"),
    (typed("approval", subject="a", timeout="8d"), "timeout: must be at most 7d"),
    (typed("respond", headers={"X-A": "a\r\nb"}), "headers.X-A: must not hold a line break"),
    (typed("respond", headers={"Content-Length": "1"}), "is set by the server"),
]


@pytest.mark.parametrize(("document", "fault"), FAULTS, ids=[fault for _, fault in FAULTS])
def test_one_fault_gives_one_line(document, fault):
    [line] = faults_of(document)
    assert fault in line


def test_the_longest_chain_is_accepted():
    steps = [task("s0"), *(task(f"s{n}", f"s{n - 1}") for n in range(1, 10_000))]
    assert len(parse_definition(flow(*steps)).steps) == 10_000


def test_the_list_of_faults_has_a_bound():
    faults = faults_of(flow(steps=[{}] * 5000))
    assert (len(faults), faults[-1]) == (1001, "definition: stopped after 1000 faults")


KEYS = sorted({key for kind in (WorkflowFile, Step, StepConfig) for key in kind.__struct_encode_fields__})
SCALARS = (
    st.none() | st.integers() | st.floats() | st.text(max_size=3) | st.sampled_from(["a", "1s", *STEP_TYPES])
)
VALUES = st.recursive(
    SCALARS,
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(KEYS), inner, max_size=3),
)
FIELDS = st.dictionaries(st.sampled_from(KEYS), VALUES, max_size=2)


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(FIELDS, FIELDS, FIELDS, st.sampled_from(STEP_TYPES))
def test_any_document_is_refused_or_can_be_stored(top, step, config, step_type):
    with contextlib.suppress(InvalidDefinition):
        definition = parse_definition(flow(task("a", type=step_type, config=config) | step) | top)
        assert msgspec.json.decode(msgspec.json.encode(definition), type=Definition) == definition
