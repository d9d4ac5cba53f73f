"""Users: they register workflows, and start, pause, cancel and resume runs."""

import asyncio
import hashlib

from msgspec import Raw

from dagnats.core.graph import Graph
from dagnats.core.state import FAILED
from dagnats.definition.parsing import parse_definition
from dagnats.jetstream.message import expect_header
from dagnats.protocol import events, functions, subjects, wire
from dagnats.protocol.versions import LATEST_RULES
from dagnats.worker.worker import Worker
from tests.simulator.programs import PARENT, TOPICS
from tests.simulator.server import message_of
from tests.simulator.workflows import random_input, random_line, random_saga, random_workflow

_PAUSES = (0, 0, 0, 1, 3)  # of one run


def register_workflows(world):
    """Returns the graph of each revision."""
    dice = world.dice
    definitions = [random_workflow(dice, "child", max_steps=3, sources=dice.chance(40))]
    definitions += [
        random_workflow(dice, name, ["child"], 5, sources=dice.chance(60)) for name in ("one", "two")
    ]
    definitions.append(random_saga(dice, "saga"))
    if world.setting.chains:
        definitions = [random_line(dice, each.name) for each in definitions]
    if world.functions:
        workflows = world.functions.add_to(Worker("nats://simulated"))
        definitions[1:] = [parse_definition(each.definition()) for each in workflows]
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
    await asyncio.sleep(dice.seconds(0.05 if world.setting.chains else dice.pick(0.05, 0.5, 3)))
    *others, saga = world.graphs.values()
    graph = saga if dice.chance(world.setting.wide_sagas) else dice.pick(*others)
    start, condition = (
        wire.Start(graph.definition.name, graph.revision, Raw(random_input(dice))),
        expect_header(0),
    )
    if dice.chance(85):
        start.rules, start.max_value_bytes = LATEST_RULES, server.max_payload
        start.labels = {"root": run_id}
    if dice.chance(8):  # as the Go implementation does
        start, condition = {"trigger": "cron", "workflow_id": start.workflow}, ""
    event = wire.Event(events.WORKFLOW_STARTED, run_id, payload=Raw(wire.encode(start)))
    server.append(event, f"{run_id}.{event.type}", condition)
    pauses = world.spawn(_pause(world, run_id, dice.pick(*_PAUSES)))
    if dice.chance(10):
        await asyncio.sleep(dice.seconds(2))
        server.history.store(message_of(subjects.history(run_id), b"not an event"))
    if dice.chance(12):
        await asyncio.sleep(dice.seconds(dice.pick(0.5, 8)))
        world.tell(wire.Event(events.WORKFLOW_CANCELLED, run_id), f"{run_id}.cancel")
    elif dice.chance(15):
        await asyncio.sleep(dice.seconds(dice.pick(0.5, 8)))
        world.tell(cancel_with_compensation(run_id), f"{run_id}.compensate")
    await _resume(world, run_id)
    await pauses


async def use_a_function(world, run_id):
    dice, server = world.dice, world.server
    await asyncio.sleep(dice.seconds(dice.pick(0.05, 0.5, 3)))
    revision = next(key for key, graph in world.graphs.items() if graph.definition.name == PARENT)
    start = wire.Start(PARENT, revision, Raw(b"0"), rules=LATEST_RULES, max_value_bytes=server.max_payload)
    start.labels = {"root": run_id}
    event = wire.Event(events.WORKFLOW_STARTED, run_id, payload=Raw(wire.encode(start)))
    server.append(event, f"{run_id}.{event.type}", expect_header(0))
    others = [world.spawn(_send(world, run_id, topic)) for topic in TOPICS]
    others.append(world.spawn(_pause(world, run_id, dice.pick(*_PAUSES))))
    for number in range(dice.pick(0, 0, 0, 1, 2)):
        await asyncio.sleep(dice.seconds(dice.pick(0.01, 0.5, 8)))
        payload = functions.FORCE if dice.chance(15) else wire.ABSENT
        world.tell(
            wire.Event(events.WORKFLOW_CANCELLED, run_id, payload=payload), f"{run_id}.cancel.{number}"
        )
    await _resume(world, run_id)
    await asyncio.gather(*others)


async def _send(world, run_id, topic):
    """Some come twice, under one key."""
    for number in range(world.dice.below(8)):
        await asyncio.sleep(world.dice.seconds(world.dice.pick(0.002, 0.002, 0.3, 3)))
        message = functions.Message(topic, Raw(wire.encode([topic, number])), f"{topic}{number}")
        event = wire.Event(events.FUNCTION_MESSAGE, run_id, payload=Raw(wire.encode(message)))
        world.tell(event, f"{run_id}.{message.key}")


async def _resume(world, run_id):
    for number in range(world.dice.below(4)):
        await asyncio.sleep(world.dice.seconds(world.dice.pick(1, 8)))
        if (audit := world.invariants.audits.get(run_id)) and audit.run.status == FAILED:
            world.tell(wire.Event(events.WORKFLOW_RESUMED, run_id), f"{run_id}.resume.{number}")


def cancel_with_compensation(run_id):
    request = wire.CompensationRequest(by_user=True)
    return wire.Event(events.COMPENSATION_REQUESTED, run_id, payload=Raw(wire.encode(request)))


async def _pause(world, run_id, times):
    """These come once and in order, so that the last word is to go on."""
    for number in range(times):
        for kind in (events.WORKFLOW_PAUSED, events.WORKFLOW_UNPAUSED):
            await asyncio.sleep(world.dice.seconds(world.dice.pick(0.02, 0.5, 6)))
            world.server.append(wire.Event(kind, run_id), f"{run_id}.{kind}.{number}")
