"""A function is a workflow like any other: as a graph's child, and under limits."""

import asyncio
from datetime import timedelta

import pytest

from dagnats import InvalidInput, Workflow, WorkflowContext
from tests.functions.simulated import START, Order, failure


@pytest.fixture
def pack(scene, effects):
    @scene.workflow
    async def pack(order: Order, ctx: WorkflowContext):
        await ctx.run(effects.do, order.item)
        try:
            await ctx.sleep("1h")
        except asyncio.CancelledError:
            await ctx.run(effects.undo, order.item)
            raise
        return 10 // order.total

    return pack


async def test_as_a_graphs_child(scene, pack):
    graph = Workflow("graph")
    graph.sub_workflow(pack)
    await (await scene.open()).register(graph)
    assert await scene.result(graph, Order("pen", 2)) == 5


async def test_as_the_items_of_a_map(scene, pack):
    graph = Workflow("graph")
    graph.map(pack, over=graph.input(), errors="collect", concurrency=2)
    await (await scene.open()).register(graph)
    first, second, third = await scene.result(graph, [Order("a", 1), Order("b", 0), Order("c", 5)])
    assert (first["output"], third["output"]) == (10, 2)
    assert "ZeroDivisionError" in second["error"]
    assert scene.sim.now - START == timedelta(hours=2)


async def test_called_directly_its_steps_are_the_callers(scene, pack):
    @scene.workflow
    async def flow(ctx: WorkflowContext):
        return await pack(Order("pen"), ctx)

    assert (await scene.result(flow), scene.runs_of("pack")) == (10, [])


async def test_max_runs(scene, effects, pack):
    pack.concurrency(max_runs=1, key="item")
    runs = [await scene.start(pack, Order(item)) for item in "aab"]
    assert effects == ["a", "b"]
    await runs[1].result()
    assert scene.sim.now - START == timedelta(hours=2)


async def test_max_steps(scene):
    @scene.workflow
    async def flow(ctx: WorkflowContext):
        await asyncio.gather(*(ctx.call("job", number) for number in range(5)))

    flow.concurrency(max_steps=2)
    scene.task("job")(lambda number: number)
    (await scene.open()).slow_down("job", "1m")
    await scene.result(flow)
    assert scene.sim.now - START == timedelta(minutes=3)


async def test_a_singleton_cancels_the_code_of_the_run_before(scene, effects, pack):
    pack.singleton("cancel")
    old, new = [await scene.start(pack, Order(item)) for item in "ab"]
    assert ((await failure(old)).status, await new.result()) == ("cancelled", 10)
    assert sorted(effects) == ["a", "b", "undo a"]


async def test_cancel_on_reaches_the_code(scene, effects, pack):
    pack.cancel_on("withdrawn", where="item", equals=pack.input("item"))
    kept, withdrawn = [await scene.start(pack, Order(item)) for item in "ab"]
    await scene.sim.send_event("withdrawn", Order("b"))
    assert ((await failure(withdrawn)).status, await kept.result()) == ("cancelled", 10)
    assert effects == ["a", "b", "undo b"]


async def test_schemas_and_an_idempotency_key(scene):
    @scene.workflow("named", input_schema=Order, output_schema={"type": "integer"}, idempotency_key="item")
    async def flow(order: Order):
        return order.total or "none"

    with pytest.raises(InvalidInput, match="item"):
        await scene.start("named", {})
    first, second = [await scene.start(flow, Order("pen", total)) for total in (1, 2)]
    assert (second.id, await second.result()) == (first.id, 1)
    assert "output" in (await failure(await scene.start(flow, Order("ink", 0)))).error
