"""Definitions and plans mean what they meant to the first release."""

import asyncio
import json

import pytest

from dagnats import InvalidDefinition
from dagnats.definition.files import read_document
from dagnats.definition.model import Step, StepConfig
from dagnats.definition.parsing import parse_definition
from dagnats.definition.plans import parse_plan
from dagnats.errors import Conflict, NotFound
from dagnats.protocol import wire
from dagnats.server.orchestrator.shard import Shard
from dagnats.store.definitions import Definitions
from dagnats.store.layout import record_format
from dagnats.store.runs import Runs
from tests.support import until
from tests.upgrade.first import run_script

BRANCHING = {"name": "new", "steps": [{"id": "a", "task": "t", "when": "input.go"}]}
PLANNER = {"id": "p", "task": "t", "timeout": 0, "type": "planner"}
KEYS = [
    {"input": "input.a"},
    {"input": None},
    {"When": True},
    {"retry": {"jitter": 0.5}},
    *({key: 1} for key in ("jitter", "items", "errors", "concurrency", "inptu", "wen", "max_items")),
    {"config": {"items": "input", "errors": 1}, "depends_on": ["a"]},
]
PLANS = [json.dumps({"steps": [{"id": "a", "task": "t", **keys}]}) for keys in KEYS]

READ = f"""
import json, sys
sys.path.insert(0, sys.argv[1])
from dagnats import InvalidDefinition
from dagnats.dag.files import read_document
from dagnats.dag.definition import Step, StepConfig
from dagnats.dag.parsing import parse_definition
from dagnats.dag.plans import parse_plan
from dagnats.protocol import wire
from tests.support.definitions import EVERYTHING
refusals = []
for plan in {PLANS!r}:
    try:
        parse_plan(plan.encode(), Step(**{PLANNER!r}, config=StepConfig(max_steps=9)), (), 9)
    except InvalidDefinition as error:
        refusals.append(error.faults)
stored = wire.encode(parse_definition(read_document(EVERYTHING)))
print(json.dumps([EVERYTHING.decode(), stored.decode(), refusals]))
"""


async def test_the_same_bytes_are_stored_and_the_same_plans_refused(first):
    written, stored, refusals = json.loads(await run_script(first, "-c", READ, str(first.path)))
    for text in (written, stored):
        definition = parse_definition(read_document(text.encode()))
        assert wire.encode(definition).decode() == stored
        assert not definition.needs_second_format
    for plan, refusal in zip(PLANS, refusals, strict=True):
        with pytest.raises(InvalidDefinition) as caught:
            parse_plan(
                plan.encode(), Step(**PLANNER, config=StepConfig(max_steps=9)), (), 9, ignore_types=True
            )
        assert list(caught.value.faults) == refusal


async def test_a_new_feature_is_refused_until_every_node_is_new(old_store):
    definitions = Definitions(old_store)
    plain = {"id": "a", "task": "t"}
    await definitions.register(parse_definition({"name": "old", "steps": [plain]}))
    new = parse_definition(BRANCHING)
    for keep in (definitions.register, definitions.store_revision):
        with pytest.raises(Conflict, match="which has when in the step a, cannot be used until every node"):
            await keep(new)
    with pytest.raises(NotFound):
        await definitions.latest("new")
    await record_format(old_store.connection, 2)
    assert await definitions.register(new) == (await definitions.latest("new")).revision


OLD_CLIENT = """
import asyncio, sys
from dagnats import Client
async def main():
    async with Client(sys.argv[1]) as client:
        assert len(await client.list_workflows()) == 1
        run = await client.start("new", {"go": False})
    async with Client(sys.argv[1]) as client:
        try:
            print(await client.run(run.id).status())
        except KeyError as error:
            print(error)
asyncio.run(main())
"""


@pytest.mark.slow
async def test_an_old_client_starts_a_run_with_new_features_but_refuses_to_read_it(
    first, old_store, nats_server
):
    await record_format(old_store.connection, 2)
    definition = parse_definition(BRANCHING)
    revision = await Definitions(old_store).register(definition)
    assert "upgrade DagNats" in await run_script(first, "-c", OLD_CLIENT, nats_server.url)
    assert (await Definitions(old_store).revision(revision)).definition == definition


async def test_a_foreign_start_with_a_new_feature_fails_until_then(old_store):
    await old_store.clock.start()
    definitions, release = Definitions(old_store), asyncio.Event()
    owners = asyncio.gather(*(Shard(old_store, definitions, number).serve(release) for number in range(2)))
    event = {"type": "workflow.started", "run_id": "r", "payload": {"workflow_def": BRANCHING}}
    try:
        await old_store.publisher.store("history.r", wire.encode(event))
        run = await until(lambda: Runs(old_store, definitions).load("r"))
    finally:
        release.set()
        await owners
    assert run.status == "failed"
    assert "until every node is upgraded" in run.error
