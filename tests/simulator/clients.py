"""Users: they register workflows, and start, pause, cancel and resume runs."""

import asyncio
import hashlib

from msgspec import Raw

from dagnats.core.graph import Graph
from dagnats.core.state import FAILED
from dagnats.jetstream.message import expect_header
from dagnats.protocol import events, subjects, wire
from dagnats.protocol.versions import LATEST_RULES
from tests.simulator.server import message_of
from tests.simulator.workflows import random_input, random_saga, random_workflow


def register_workflows(world):
    """Returns the graph of each revision."""
    dice = world.dice
    definitions = [random_workflow(dice, "child", max_steps=3, sources=dice.chance(40))]
    definitions += [
        random_workflow(dice, name, ["child"], 5, sources=dice.chance(60)) for name in ("one", "two")
    ]
    definitions.append(random_saga(dice, "saga"))
    graphs = {}
    for definition in definitions:
        data = wire.encode(definition)
        revision = hashlib.sha256(data).hexdigest()[:32]
        for bucket, key in (("workflow_defs", definition.name), ("workflow_revisions", revision)):
            world.server.bucket(bucket).store(message_of(f"$KV.{bucket}.{key}", data))
        graphs[revision] = Graph(definition, revision)
    return graphs


async def use_a_run(world, run_id):
    dice, server = world.dice, world.server
    await asyncio.sleep(dice.seconds(dice.pick(0.05, 0.5, 3)))
    *others, saga = world.graphs.values()
    graph = saga if dice.chance(world.setting.wide_sagas) else dice.pick(*others)
    start, condition = (
        wire.Start(graph.definition.name, graph.revision, Raw(random_input(dice))),
        expect_header(0),
    )
    if dice.chance(85):
        start.rules, start.max_value_bytes = LATEST_RULES, server.max_payload
    if dice.chance(8):  # as the Go implementation does
        start, condition = {"trigger": "cron", "workflow_id": start.workflow}, ""
    event = wire.Event(events.WORKFLOW_STARTED, run_id, payload=Raw(wire.encode(start)))
    server.append(event, f"{run_id}.{event.type}", condition)
    pauses = world.spawn(_pause(world, run_id, dice.pick(0, 0, 0, 1, 3)))
    if dice.chance(10):
        await asyncio.sleep(dice.seconds(2))
        server.history.store(message_of(subjects.history(run_id), b"not an event"))
    if dice.chance(12):
        await asyncio.sleep(dice.seconds(dice.pick(0.5, 8)))
        world.tell(wire.Event(events.WORKFLOW_CANCELLED, run_id), f"{run_id}.cancel")
    elif dice.chance(15):
        await asyncio.sleep(dice.seconds(dice.pick(0.5, 8)))
        world.tell(cancel_with_compensation(run_id), f"{run_id}.compensate")
    for number in range(dice.below(4)):
        await asyncio.sleep(dice.seconds(dice.pick(1, 8)))
        if (audit := world.invariants.audits.get(run_id)) and audit.run.status == FAILED:
            world.tell(wire.Event(events.WORKFLOW_RESUMED, run_id), f"{run_id}.resume.{number}")
    await pauses


def cancel_with_compensation(run_id):
    request = wire.CompensationRequest(by_user=True)
    return wire.Event(events.COMPENSATION_REQUESTED, run_id, payload=Raw(wire.encode(request)))


async def _pause(world, run_id, times):
    """These come once and in order, so that the last word is to go on."""
    for number in range(times):
        for kind in (events.WORKFLOW_PAUSED, events.WORKFLOW_UNPAUSED):
            await asyncio.sleep(world.dice.seconds(world.dice.pick(0.02, 0.5, 6)))
            world.server.append(wire.Event(kind, run_id), f"{run_id}.{kind}.{number}")
