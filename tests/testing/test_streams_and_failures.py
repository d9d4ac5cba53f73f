import asyncio

import pytest

from dagnats import PermanentError, RunFailed, TaskContext, Worker, Workflow
from dagnats.testing import Simulation


async def test_a_simulated_run_replays_the_chunks_of_each_attempt():
    worker, flow, heard = Worker(), Workflow("flow"), asyncio.Event()

    @worker.task
    async def write(ctx: TaskContext):
        await ctx.stream("word")
        await heard.wait()
        if ctx.attempt == 1:
            raise OSError("once")

    flow.step(write, retries=1)
    async with Simulation(worker) as sim:
        await sim.register(flow)
        run = await sim.start(flow)
        for _ in "under way", "ended":
            seen = []
            async for chunk in run.stream(replay=True):
                seen.append((chunk.attempt, chunk.value))
                heard.set()
            assert seen == [(1, "word"), (2, "word")]
        assert [chunk async for chunk in run.stream()] == []


async def test_a_map_that_fails_in_a_grandchild_says_so_once():
    worker = Worker()
    inner, middle, outer = map(Workflow, ("inner", "middle", "outer"))

    @worker.task
    async def refuse(item):
        raise PermanentError("no stock")

    inner.map(refuse)
    middle.sub_workflow(inner)
    outer.sub_workflow(middle)
    async with Simulation(worker) as sim:
        for flow in (inner, middle, outer):
            await sim.register(flow)
        with pytest.raises(RunFailed, match="no stock") as failed:
            await (await sim.start(outer, [1])).result()
        assert failed.value.error.count("child workflow failed") == 1
        run = await sim.start(inner, [1])
        await sim.advance(1)
        notes = [event.type async for event in run.events() if event.type.startswith("step.map.")]
        assert notes == ["step.map.started", "step.map.failed"]
