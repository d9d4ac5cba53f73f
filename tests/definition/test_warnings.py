import json

from click.testing import CliRunner

from dagnats.cli.workflow import workflow
from dagnats.definition.parsing import parse_workflow
from dagnats.definition.warnings import cautions


def task(step_id, **keys):
    return {"id": step_id, "task": "t", **keys}


def wait(step_id, named, **keys):
    match = {"left": "id", "op": "eq", "right": f"step.{named}.output.id"}
    config = {"event": "e", "timeout": "1h", "match": match}
    return {"id": step_id, "type": "wait_for_event", "config": config, **keys}


def found(*steps):
    return cautions(*parse_workflow({"name": "f", "steps": steps}))


def test_validate_warns_of_skip_if():
    skip = {"step_id": "a", "field": "n", "op": "==", "value": 1}
    document = json.dumps({"name": "f", "steps": [task("a"), task("b", depends_on=["a"], skip_if=skip)]})
    result = CliRunner().invoke(workflow, ["validate", "-", "--json"], input=document)
    assert [each["kind"] for each in json.loads(result.stdout)["warnings"]] == ["skip_if"]
    assert "warning: skip_if (in b)" in result.stderr


def test_only_a_match_on_a_step_that_is_no_ancestor_races():
    steps = task("a"), task("b", input="step.a.output"), task("c")
    [caution] = found(*steps, wait("safe", "a", depends_on=["b"]), wait("racy", "c", depends_on=["b"]))
    assert caution.kind == "racing_match"
    assert "of racy names the step c" in caution.message


def test_responders_in_branches_exclude_one_another():
    yes = {"id": "yes", "type": "respond", "depends_on": ["a"]}
    no = {"id": "no", "type": "respond", "when": {"not": "input.ok"}}
    assert found(task("a", when="input.ok"), yes, no) == []
    assert [each.kind for each in found(task("a"), yes, no)] == ["duplicate_respond"]


def test_a_list_of_constants_is_not_taken_for_an_array_in_silence():
    assert [each.kind for each in found(task("a", input={"sizes": [1, 2]}))] == ["unused_source"]
    assert found(task("a", input={"size": ["input.size", 2]})) == []
