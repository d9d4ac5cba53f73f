"""A function with several tasks."""

import asyncio
from datetime import timedelta

import pytest

from dagnats import StepFailed, WorkflowContext
from tests.functions.simulated import START, statuses


async def race(*steps):
    """The index of the winner. The others are cancelled."""
    tasks = [asyncio.create_task(step) for step in steps]
    done, pending = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    for task in pending:
        task.cancel()
    [winner] = done
    return tasks.index(winner)


async def test_outcomes_come_in_the_logs_order_on_every_replay(scene):
    orders = []

    @scene.workflow
    async def flow(ctx: WorkflowContext):
        order = []

        async def nap(hours):
            await ctx.sleep(timedelta(hours=hours))
            for _ in range(10 - hours):  # the next outcome must wait for this
                await asyncio.sleep(0)
            order.append(hours)

        await asyncio.gather(nap(3), nap(1), nap(2))
        orders.append(order)
        await ctx.sleep("1h")

    await scene.result(flow)
    assert len(orders) > 1 and orders == [[1, 2, 3]] * len(orders)
    assert scene.sim.now - START == timedelta(hours=4)


async def test_gathered_steps_run_at_once(scene):
    barrier = asyncio.Barrier(3)

    async def meet(number):
        await barrier.wait()
        return number

    @scene.workflow
    async def flow(ctx: WorkflowContext):
        return await asyncio.gather(*(ctx.run(meet, number) for number in range(3)))

    assert await scene.result(flow) == [0, 1, 2]


async def test_a_failure_in_a_task_group_withdraws_the_rest(scene, effects):
    @scene.workflow
    async def flow(ctx: WorkflowContext):
        try:
            async with asyncio.TaskGroup() as group:
                group.create_task(ctx.sleep("1d"))
                group.create_task(ctx.run(effects.fail, "ink"))
        except* StepFailed:
            await ctx.run(effects.undo, "ink")
        await ctx.receive("end")

    run = await scene.start(flow)
    assert effects == ["ink", "undo ink"]
    assert (await statuses(run))["sleep"] == "cancelled"


@pytest.mark.parametrize("leaves", [False, True], ids=["cancelled", "left"])
async def test_what_is_no_longer_awaited_is_withdrawn(scene, effects, leaves):
    scene.task("slow")(effects.do)

    @scene.workflow
    async def child(ctx: WorkflowContext):
        await ctx.sleep("1d")

    @scene.workflow
    async def flow(ctx: WorkflowContext):
        steps = ctx.call("slow", 1), ctx.sleep("1d"), ctx.approval("review"), ctx.child(child)
        tasks = [asyncio.create_task(step) for step in steps]
        await ctx.receive("stop")
        if not leaves:
            for task in tasks:
                task.cancel()
            await ctx.receive("end")

    (await scene.open()).slow_down("slow", "1m")
    run = await scene.start(flow)
    assert len(await scene.sim.list_approvals()) == 1
    await run.send("stop")
    await scene.sim.advance("1h")
    steps = await statuses(run)
    assert [steps[id] for id in ("slow", "sleep", "review", "child")] == ["cancelled"] * 4
    assert await run.status() == ("completed" if leaves else "running")
    assert await scene.runs_of("child")[0].status() == "cancelled"
    assert (effects, await scene.sim.list_approvals()) == ([], [])


async def test_a_step_that_loses_a_race_is_stopped_and_not_run_again(scene, effects):
    async def endless():
        effects.append("begun")
        try:
            await asyncio.Future()
        finally:
            effects.append("stopped")

    @scene.workflow
    async def flow(ctx: WorkflowContext):
        winner = await race(ctx.run(endless), ctx.run(effects.do, "quick"))
        await ctx.sleep(1)
        return winner

    assert await scene.result(flow) == 1
    assert effects == ["begun", "quick", "stopped"]


@pytest.mark.parametrize("early", [False, True])
async def test_a_receive_that_loses_consumes_nothing(scene, early):
    @scene.workflow
    async def flow(ctx: WorkflowContext):
        await ctx.sleep("1m")
        winner = await race(ctx.receive("a"), ctx.receive("b"))
        return winner, await ctx.receive("b"), await ctx.receive("b")

    run = await scene.start(flow)
    if not early:
        await scene.sim.advance("1m")
    for topic, value in [("a", 0), ("b", 1), ("b", 2)]:
        await run.send(topic, value)
    assert await run.result() == [0, 1, 2]


async def test_a_race_in_a_loop(scene):
    @scene.workflow
    async def flow(ctx: WorkflowContext):
        return [await race(ctx.receive("poke"), ctx.sleep("1h")) for _ in range(4)]

    run = await scene.start(flow)
    for _ in range(2):
        await run.send("poke")
        await scene.sim.advance("61m")
    assert await run.result() == [0, 1, 0, 1]


@pytest.mark.parametrize("sent", ["abc", "cba", "bac"])
async def test_early_messages_come_in_the_order_of_sending_on_every_replay(scene, sent):
    orders = []

    @scene.workflow
    async def flow(ctx: WorkflowContext):
        await ctx.sleep("1m")
        order = []

        async def hear(topic):
            await ctx.receive(topic)
            order.append(topic)

        await asyncio.gather(*map(hear, "abc"))
        orders.append("".join(order))
        await ctx.sleep("1m")

    run = await scene.start(flow)
    for topic in sent:
        await run.send(topic)
    await run.result()
    assert orders == [sent, sent]
