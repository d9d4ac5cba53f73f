"""A function's own tasks: their order, their races and their cleanup."""

import asyncio

import pytest

from dagnats import RunFailed, Worker, WorkflowContext
from dagnats.testing import Simulation


async def echo(value):
    return value


@pytest.fixture
def worker():
    return Worker()


async def test_as_completed_starts_its_coroutines_in_order(worker):
    @worker.workflow
    async def flow(_, ctx: WorkflowContext):
        async def after(seconds):
            await ctx.sleep(seconds)
            return await ctx.run(echo, seconds)

        return [await each for each in asyncio.as_completed([after(n) for n in (5, 3, 8, 1, 7, 2, 6, 4)])]

    async with Simulation(worker) as sim:
        assert await (await sim.start(flow)).result() == [1, 2, 3, 4, 5, 6, 7, 8]


async def test_as_completed_refuses_coroutines_whose_order_is_lost(worker):
    @worker.workflow
    async def flow(_, ctx: WorkflowContext):
        sleep = ctx.sleep(1)
        try:
            return [await each for each in asyncio.as_completed({sleep})]
        finally:
            sleep.close()

    async with Simulation(worker) as sim:
        with pytest.raises(RunFailed, match="give as_completed a list"):
            await (await sim.start(flow)).result()


async def test_a_generator_is_unwound_with_its_function(worker, caplog):
    ran, unwound = [], []

    @worker.workflow
    async def flow(_, ctx: WorkflowContext):
        async def pages():
            try:
                yield
            finally:
                unwound.append(asyncio.get_running_loop())
                await ctx.run(ran.append, "closed")

        async for _ in pages():
            await ctx.sleep(1)

    async with Simulation(worker) as sim:
        await (await sim.start(flow)).result()
    assert ran == ["closed"]
    assert asyncio.get_running_loop() not in unwound
    assert not caplog.records


async def test_a_cancel_lets_every_branch_of_a_gather_clean_up(worker):
    released = []

    async def release(what):
        released.append(what)

    @worker.workflow
    async def flow(_, ctx: WorkflowContext):
        async def book(what, seconds):
            try:
                await ctx.receive(what)
            finally:
                await ctx.sleep(seconds)
                await ctx.run(release, what)

        forgotten = asyncio.create_task(ctx.receive("never"))
        await asyncio.gather(book("hotel", 1), book("flight", 2), ctx.sleep("1d"))
        await forgotten

    async with Simulation(worker) as sim:
        run = await sim.start(flow)
        await sim.settle()
        await run.cancel()
        with pytest.raises(RunFailed, match="cancelled"):
            await run.result()
    assert released == ["hotel", "flight"]


async def test_a_line_is_streamed_after_a_cancel_that_waited_for_a_failing_step(worker):
    @worker.workflow
    async def flow(_, ctx: WorkflowContext):
        try:
            await ctx.run(fails_once_cancelled)
        finally:
            await ctx.stream("cleaning up")

    async def fails_once_cancelled():
        await sim.run(run.id).cancel()
        raise ValueError("no")

    async with Simulation(worker) as sim:
        run = await sim.start(flow)
        with pytest.raises(RunFailed, match="cancelled"):
            await run.result()
        assert len(run.streamed) == 1


async def test_a_cancel_lets_a_running_step_end(worker):
    happened = []

    async def charge():
        await sim.run(run.id).cancel()
        for _ in range(100):  # turns of the loop, in which the function hears of it
            await asyncio.sleep(0)
        happened.append("charged")

    @worker.workflow
    async def flow(_, ctx: WorkflowContext):
        try:
            await ctx.run(charge)
        finally:
            await ctx.run(happened.append, "refunded")

    async with Simulation(worker) as sim:
        run = await sim.start(flow)
        with pytest.raises(RunFailed, match="cancelled"):
            await run.result()
    assert happened == ["charged", "refunded"]


async def test_the_sets_of_wait_have_one_order(worker):
    orders = []

    @worker.workflow
    async def flow(_, ctx: WorkflowContext):
        done, _ = await asyncio.wait([asyncio.create_task(ctx.run(echo, n)) for n in range(12)])
        orders.append(tuple(task.result() for task in done))
        for _ in range(3):
            await ctx.sleep(1)

    async with Simulation(worker) as sim:
        await (await sim.start(flow)).result()
    assert len(orders) > 3 and len(set(orders)) == 1


@pytest.mark.parametrize(
    "names", ["a-2 a a a", "a a a-2 a-2", "a-2 a-2 a a a-2-2 a-3", "_function _function-2"]
)
async def test_names_that_look_like_repeats_get_ids_of_their_own(worker, names):
    @worker.workflow
    async def flow(_, ctx: WorkflowContext):
        return await asyncio.gather(*(ctx.run(echo, n, name=name) for n, name in enumerate(names.split())))

    async with Simulation(worker) as sim:
        run = await sim.start(flow)
        assert await run.result() == list(range(len(names.split())))
        assert len((await run.describe())["steps"]) == len(names.split()) + 1
