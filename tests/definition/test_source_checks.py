"""Sources, conditions and maps in files and plans."""

import json

import pytest

from dagnats import InvalidDefinition
from dagnats.definition.file_schema import file_schema
from dagnats.definition.files import read_document
from dagnats.definition.mermaid import mermaid
from dagnats.definition.model import Step, StepConfig
from dagnats.definition.parsing import parse_definition
from dagnats.definition.plans import parse_plan
from dagnats.definition.schemas import compile_schema
from dagnats.protocol import wire

CLAIM = """
name: claim
default_retry: {max_attempts: 2, jitter: 0.25}
cancel_on: [{event: withdrawn, compensate: true}]
steps:
  - {id: check, task: check, compensate: undo}
  - {id: undo, task: undo, input: {why: failure, what: step.check.output}}
  - id: review
    type: approval
    when:
      all:
        - {left: step.check.output.amount, op: ">", value: 500.5}
        - any: [input.urgent, not: {left: input.country, op: in, value: [NO, SE]}]
    input: step.check.output
    config: {timeout: 2d}
  - id: each
    type: map
    depends_on: [review]
    input: {Line: item, note: [step.review.output, {value: null}], tries: 3, dry: false}
    config: {items: step.check.output.lines, workflow: line, errors: collect, concurrency: 4}
output: {lines: step.each.output, code: {value: "010"}}
"""
STEPS = "name: f\nsteps:\n- {id: check, task: t, compensate: undo}\n- {id: undo, task: t}\n- id: s\n"


def read(text):
    return parse_definition(read_document(text.encode()))


def with_step(*lines):
    return STEPS + "".join(f"  {line}\n" for line in lines)


def faults(text):
    with pytest.raises(InvalidDefinition) as caught:
        read(text)
    return caught.value.faults


@pytest.fixture(scope="module")
def violation():
    return compile_schema(file_schema())


def test_what_is_stored_reads_as_the_same_bytes_and_fits_the_schema(violation):
    stored = wire.encode(read(CLAIM))
    assert wire.encode(read(stored.decode())) == stored
    assert violation(stored) == ""


@pytest.mark.parametrize(
    ("line", "path", "words"),
    [
        ("input: {a: step.chek.output}", "input.a", "did you mean 'check'"),
        ("input: [input.a, EUR]", "input[1]", "{value: ...}"),
        ("input: step.s.output", "input", "is this step"),
        ("input: step.undo.output", "input", "compensate step"),
        ("input: item.a", "input", "a map's input"),
        ("input: failure", "input", "on_failure"),
        ("input: {a: null}", "input.a", "{value: null}"),
        ("input: {a: {b: input}}", "input.a", "do not nest"),
        ("input: {value: input.a}", "input", "reads as a source"),
        ("input:", "input", "must not be null"),
        ("when: null", "when", "must not be null"),
        ("when: no", "when", "'no' is no source"),
        ("when: input.amount > 500", "when", "no expressions"),
        ("when: {all: []}", "when.all", "at least one"),
        ("when: {left: input.a, op: in, value: 1}", "when.value", "a list"),
        ("when: {left: input.a, op: ==, valeu: 1}", "when.valeu", "did you mean 'value'"),
        ("when: {left: input.a, op: ==, value: 010}", "when", "would become 10"),
        ("input: {version: 1.10}", "input", 'write 1.1 for the number, or "1.10"'),
        ("input: {phone: +4712345678}", "input", "would become 4712345678"),
        ("input: {commit: 12e3}", "input", "would become 12000.0"),
        ("input: {a: 0.12345678901234567890123}", "input", "more digits"),
        ("input: " + "9" * 401, "input", "more digits"),
        ("retry: {jitter: 20}", "retry.jitter", "from 0 to 1"),
        ("config: {items: 0}", "config.items", "is for type map"),
    ],
)
def test_a_fault_has_its_path_and_a_hint(line, path, words):
    [fault] = faults(with_step("task: t", line))
    assert fault.startswith(f"steps[2].{path}: ")
    assert words in fault


@pytest.mark.parametrize(
    ("lines", "path", "words"),
    [
        ([], "task", "unless it has a config.workflow"),
        (["task: t", "config: {workflow: w}"], "task", "not both"),
        (["retries: 1", "config: {workflow: w}"], "retries", "is for tasks"),
        (["timeout: 1s", "config: {workflow: w}"], "timeout", "is for tasks"),
        (["config: {workflow: w, detach: true}"], "config.detach", "is for type sub_workflow"),
        (["task: t", "config: {items: null}"], "config.items", "must not be null"),
        (["task: t", "config: {items: item}"], "config.items", "a map's input"),
        (["task: t", "config: {items: [1, 2]}"], "config.items", "{value: [...]}"),
    ],
)
def test_a_faulty_map_is_refused(lines, path, words):
    [fault] = faults(with_step("type: map", *lines))
    assert fault.startswith(f"steps[2].{path}: ")
    assert words in fault


def test_all_faults_come_at_once():
    found = faults("""
name: f
steps:
  - {id: a, task: t, when: step.b.output, on_failure: mend}
  - {id: b, task: t, depends_on: [a], retrys: 1}
  - {id: mend, task: t, when: input.x}
  - {id: b.output, task: t}
output: {x: step.b.output.output, y: step.mend.output}
""")
    paths = [fault.partition(":")[0] for fault in found]
    assert paths == ["steps[1].retrys", "steps[2].when", "steps[0].when", "output.x", "output.y"]
    assert "cycle" in found[2]
    assert "fits both" in found[3]


@pytest.mark.parametrize("op", ["!=", ">", ">="])
@pytest.mark.parametrize(
    "form", ["when: {left: input.a, op: OP, value: 1}", "when:\n    op: OP\n    left: input.a\n    value: 1"]
)
def test_an_operator_that_yaml_misreads_asks_for_quotes(form, op):
    [fault] = faults(with_step("task: t", form.replace("OP", op)))
    assert "quotes" in fault


def test_yaml_text_stays_text_and_only_names_keep_their_case():
    names = "{on: {Value: no}, 010: {value: 2024-01-02}, Value: Input.010, small: 1.0e-07}"
    condition = "{NOT: {Left: STEP.check.Output.0, OP: IN, VALUE: [19.90]}}"
    definition = read(with_step("task: t", f"INPUT: {names}", f"When: {condition}"))
    expected = {"on": {"Value": "no"}, "010": {"value": "2024-01-02"}, "Value": "Input.010", "small": 1e-7}
    assert definition.steps[2].input == expected
    assert "n0 -->|when| n2" in mermaid(definition)


def test_a_json_constant_is_not_rounded():
    text = '{"name": "f", "steps": [{"id": "a", "task": "t", "input": NUMBER}]}'
    assert read(text.replace("NUMBER", "19.90")).steps[0].input == 19.9
    assert "more digits" in faults(text.replace("NUMBER", "12345678901234567.89"))[0]


@pytest.mark.parametrize(
    "step",
    [
        {"task": "t", "input": None},
        {"task": "t", "input": {"currency": "EUR"}},
        {"task": "t", "when": {"not": {"any": []}}},
        {"task": "t", "when": {"left": "input", "op": "=", "value": 1}},
        {"type": "map"},
        {"type": "map", "task": "t", "config": {"workflow": "w"}},
    ],
)
def test_the_schema_refuses_too(violation, step):
    assert violation(wire.encode({"name": "f", "steps": [{"id": "a", **step}]})).startswith("steps[0]")


def test_the_diagram_shows_sources_conditions_and_children():
    lines = [line.strip() for line in mermaid(read(CLAIM)).split("\n")]
    assert "<br/>when step.check.output.amount #62; 500.5 and #40;input.urgent or not " in lines[3]
    assert lines[4:] == [
        'n3[["each<br/>map: workflow line"]]',
        "n0 -.->|compensate| n1",
        "n0 -.->|input| n1",
        "n0 -->|when, input| n2",
        "n2 --> n3",
        "n0 -->|items| n3",
    ]


def plan(*steps, max_depth=0):
    config = StepConfig(max_steps=9, max_depth=max_depth)
    planner = Step(id="p", task="t", timeout=0, type="planner", config=config)
    return parse_plan(json.dumps({"steps": steps}).encode(), planner, {"p", "outside"}, 9)


def test_a_plan_is_checked_alike_and_its_sources_count_for_depth():
    chain = {"id": "a", "task": "t"}, {"id": "b", "task": "t", "when": "step.a.output"}
    assert [step.id for step in plan(*chain, max_depth=2)] == ["p.a", "p.b"]
    with pytest.raises(InvalidDefinition, match="a chain of 2"):
        plan(*chain, max_depth=1)
    with pytest.raises(InvalidDefinition, match=r"steps\[0\].input: there is no step 'outside'"):
        plan({"id": "a", "task": "t", "input": "step.outside.output"})
