import json

import msgspec
import pytest
import yaml
from click.testing import CliRunner

from dagnats import InvalidDefinition
from dagnats.cli.workflow import workflow
from dagnats.definition.parsing import parse_definition
from dagnats.definition.schemas import compile_schema
from tests.support.definitions import EVERYTHING


@pytest.fixture(scope="module")
def violation():
    check = compile_schema(json.loads(CliRunner().invoke(workflow, ["schema"]).output))
    return lambda document: check(msgspec.json.encode(document))


def test_it_accepts_a_file_as_written_and_as_stored(violation):
    written = yaml.safe_load(EVERYTHING) | {
        "$schema": "s",
        "triggers": [{"id": "t", "http": {"path": "/api/a"}}],
    }
    assert violation(written) == violation(parse_definition(written)) == ""


@pytest.mark.parametrize(
    "step",
    [
        {"id": "a"},
        {"id": "a b", "task": "t"},
        {"id": "a", "task": "t", "retrys": 1},
        {"id": "a", "task": "t", "retries": -1},
        {"id": "a", "task": "t", "timeout": "soon"},
        {"id": "a", "task": "t", "type": "mapp"},
        {"id": "a", "task": "t", "config": {"max_items": 1}},
        {"id": "a", "task": "t", "type": "map", "config": {"detach": True}},
        {"id": "a", "task": "t", "type": "agent_loop"},
        {"id": "a", "task": "t", "rate_limit": {"limit": 1}},
    ],
)
def test_it_refuses_what_the_reader_does(violation, step):
    document = {"name": "flow", "steps": [step]}
    assert violation(document).startswith("steps[0]")
    with pytest.raises(InvalidDefinition):
        parse_definition(document)
