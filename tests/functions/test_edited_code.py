"""Steps are added and removed under a run that is then cancelled, or asks for the time or a patch."""

import pytest

from dagnats import RunFailed, Worker, WorkflowContext
from dagnats.testing import Simulation


class Scene:
    def __init__(self):
        self.worker, self.is_edited, self.done = Worker(), False, []

    async def do(self, what):
        self.done.append(what)
        assert len(self.done) < 20

    async def audit(self, what="audit"):
        await self.do(what)

    async def edit(self, sim, flow):
        run = await sim.start(flow)
        await sim.advance(10)
        self.is_edited = True
        self.done.clear()
        return run


@pytest.fixture
def scene():
    return Scene()


async def test_a_step_that_was_removed_does_not_hold_up_a_cancel(scene):
    @scene.worker.workflow
    async def flow(_, ctx: WorkflowContext):
        if not scene.is_edited:
            await ctx.run(scene.audit)
        await ctx.sleep(1)
        try:
            await ctx.receive("go")
            await ctx.run(scene.do, "charge")
        finally:
            await ctx.run(scene.do, "release")

    async with Simulation(scene.worker) as sim:
        run = await scene.edit(sim, flow)
        await run.cancel()
        await run.send("go")
        with pytest.raises(RunFailed, match="cancelled"):
            await run.result()
    assert scene.done == ["release"]


async def test_a_loop_that_replaced_the_last_step_can_be_cancelled(scene):
    @scene.worker.workflow
    async def flow(_, ctx: WorkflowContext):
        if not scene.is_edited:
            await ctx.receive("go")
        while True:
            await ctx.run(scene.do, "poll")

    async with Simulation(scene.worker) as sim:
        run = await scene.edit(sim, flow)
        await run.cancel()
        with pytest.raises(RunFailed, match="cancelled"):
            await run.result()
    assert len(scene.done) <= 1


async def test_a_cancel_keeps_its_place_behind_added_steps(scene):
    @scene.worker.workflow
    async def flow(_, ctx: WorkflowContext):
        if scene.is_edited:
            await ctx.run(scene.audit, "one")
            await ctx.run(scene.audit, "two")
        await ctx.run(scene.do, "reserve")
        try:
            await ctx.receive("go")
        finally:
            await ctx.run(scene.do, "release")

    async with Simulation(scene.worker) as sim:
        run = await scene.edit(sim, flow)
        await run.cancel()
        with pytest.raises(RunFailed, match="cancelled"):
            await run.result()
    assert scene.done == ["one", "two", "release"]


async def test_an_added_step_does_not_change_the_time_of_later_ones(scene):
    @scene.worker.workflow
    async def flow(_, ctx: WorkflowContext):
        if scene.is_edited:
            await ctx.run(scene.audit)
        await ctx.sleep(1)
        await ctx.run(scene.do, ctx.now())
        await ctx.receive("go")

    async with Simulation(scene.worker) as sim:
        run = await scene.edit(sim, flow)
        await run.send("go")
        await run.result()
    assert scene.done == ["audit"]


async def test_a_patch_behind_added_steps_is_still_in_the_past(scene):
    @scene.worker.workflow
    async def flow(_, ctx: WorkflowContext):
        if scene.is_edited:
            await ctx.run(scene.audit, "one")
            await ctx.run(scene.audit, "two")
        for turn in range(3):
            if scene.is_edited and await ctx.patched("notify"):
                await ctx.run(scene.do, turn)
            await ctx.sleep(6)

    async with Simulation(scene.worker) as sim:
        await (await scene.edit(sim, flow)).result()
    assert scene.done == ["one", "two", 2]


async def test_a_patch_comes_true_although_the_last_step_was_removed(scene):
    @scene.worker.workflow
    async def flow(_, ctx: WorkflowContext):
        if not scene.is_edited:
            await ctx.sleep(11)
        for _ in range(3):
            await ctx.run(scene.audit)
            is_patched = await ctx.patched("notify")
        return is_patched

    async with Simulation(scene.worker) as sim:
        assert await (await scene.edit(sim, flow)).result() is True
