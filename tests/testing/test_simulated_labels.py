import asyncio
from decimal import Decimal

import pytest

from dagnats import InvalidDefinition, InvalidInput, TaskContext, Worker, Workflow, WorkflowContext
from dagnats.protocol import events, wire
from dagnats.testing import Simulation

FULL = {f"l{index}": "" for index in range(16)}


async def labels_of(run):
    return (await run.describe()).get("labels", {})


def napping(name="nap", **labels):
    flow = Workflow(name)
    flow.sleep(1)
    flow.label(**{key: flow.input(path) for key, path in labels.items()})
    return flow


@pytest.mark.parametrize(
    ("value", "text"),
    [
        ("c7", "c7"),
        ("", ""),
        (7, "7"),
        (7.0, "7"),
        (2**70, str(2**70)),
        (True, "true"),
        ("é" * 128, "é" * 128),
        ("é" * 129, None),
        (None, None),
        ([1], None),
        ({"a": 1}, None),
    ],
)
async def test_a_value_of_the_input_becomes_a_label_if_it_can(value, text):
    async with Simulation() as sim:
        run = await sim.start(napping(customer="ids.0", absent="no.such"), {"ids": [value]})
        assert await labels_of(run) == ({} if text is None else {"customer": text})
        await run.result()


@pytest.mark.parametrize(
    ("labels", "cause"),
    [
        (FULL | {"more": 1}, "at most 16"),
        (FULL, "at most 16"),  # with the workflow's own
        ({"a b": 1}, "invalid label key"),
        ({1: 1}, "must be text"),
        ({"a": "x" * 257}, "longer than 256 bytes"),
        ({"a": 10**5000}, "longer than 256 bytes"),
        ({"a": "\ud800"}, "not valid Unicode"),
        ({"a": None}, "text or a number"),
        ({"a": float("nan")}, "text or a number"),
        (["a"], "keys with values"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
async def test_bad_labels_are_refused(labels, cause):
    async with Simulation() as sim:
        with pytest.raises(InvalidInput, match=cause):
            await sim.start(napping(customer="id"), {"id": 1}, labels=labels)


@pytest.mark.parametrize(
    ("labels", "fault"),
    [
        ({"a": "customer.id"}, "labels.a: .* is no source"),
        ({"a": "step.s.output.id"}, "labels.a: must come from the input"),
        ({"a": {"value": [1]}}, "labels.a: must be text or a number"),
        ({"a b": "input.id"}, "not a valid name"),
        (dict.fromkeys([*FULL, "more"], "input.id"), "the limit is 16"),
    ],
)
async def test_bad_labels_of_a_definition_are_refused(labels, fault):
    async with Simulation() as sim:
        with pytest.raises(InvalidDefinition, match=fault):
            await sim.register({"name": "w", "steps": [{"id": "s", "task": "t"}], "labels": labels})


async def test_a_child_inherits_what_its_parent_has_by_then():
    worker = Worker()

    @worker.task
    async def bill(order, ctx: TaskContext):
        await ctx.label(invoice=Decimal("20.31"))
        return order

    parent, child = Workflow("parent"), napping("child", kind="id")
    parent.label(customer=parent.input("id"), kind="order", tier=parent.first(parent.input("tier"), "free"))
    parent.sub_workflow(child, after=parent.step(bill), id="child")
    async with Simulation(worker) as sim:
        await sim.register(child)
        run = await sim.start(parent, {"id": 7}, labels={"customer": "given"})
        await run.result()
        expected = {"customer": "given", "kind": "order", "tier": "free", "invoice": "20.31"}
        assert await labels_of(run) == expected
        child_run = sim.run((await run.describe())["steps"]["child"]["child_run_id"])
        assert await labels_of(child_run) == expected | {"kind": "7"}


async def test_only_the_present_attempt_labels_a_run():
    flow = Workflow("w")
    flow.step("unserved", id="s")
    async with Simulation() as sim:
        run = await sim.start(flow)
        for attempt, labels in [(1, {"a": "1"}), (2, {"b": "2"}), (1, {"no name": "3"}), (1, {"c": [4]})]:
            payload = wire.Raw(wire.encode(labels))
            sim._engine.append(wire.Event(events.STEP_LABELLED, run.id, "s", "", payload, attempt))
        await sim._engine.catch_up()
        assert (await labels_of(run), await run.status()) == ({"a": "1"}, "running")


async def test_a_replay_sets_no_label_again():
    worker, seen = Worker(), []

    async def mark(ctx: TaskContext):
        await ctx.label(stage="marked")

    async def branch(ctx, name):
        await ctx.run(int, name=name)
        await ctx.label(**{name: "done"})

    @worker.workflow
    async def order(round: int, ctx: WorkflowContext):
        await ctx.label(stage="new")
        await ctx.receive("go")
        await ctx.run(mark)
        await asyncio.gather(branch(ctx, "left"), branch(ctx, "right"))
        await ctx.receive("go")
        if round == 1:
            ctx.restart(2)
        with pytest.raises(InvalidInput, match="at most 16"):
            await ctx.label(**FULL)
        await ctx.label(stage="done")

    order.label(round=order.input())
    async with Simulation(worker) as sim:
        run = await sim.start(order, 1)
        for _ in range(4):
            await sim.settle()
            seen.append((await labels_of(run))["stage"])
            await run.send("go")
        await run.result()
        assert seen == ["new", "marked", "new", "marked"]
        assert await labels_of(run) == {"round": "1", "stage": "done", "left": "done", "right": "done"}
