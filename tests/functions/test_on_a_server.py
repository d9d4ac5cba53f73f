"""Functions on a real server, with their workers in this process."""

import asyncio
import gc
import weakref

import pytest

from dagnats import Conflict, StepFailed, Worker, WorkflowContext
from tests.functions.simulated import failure, statuses
from tests.support import until


@pytest.fixture
def worker(server):
    return Worker(server.nats_url, shutdown_timeout=10)


async def event_types(run):
    return [event.type async for event in run.events()]


async def reaches(run, step_id):
    async def is_called():
        return step_id in await statuses(run)

    await until(is_called, what=step_id)


async def test_every_kind_of_step(worker, client, unique, effects):
    worker.task(unique("task"))(effects.do)

    @worker.workflow(unique("child"))
    async def child(value, ctx: WorkflowContext):
        return await ctx.run(effects.do, value)

    @worker.workflow(unique("flow"))
    async def flow(ctx: WorkflowContext):
        await ctx.sleep(0.001)
        results = [await ctx.call(unique("task"), "task"), await ctx.child(child, "child")]
        await ctx.set_state(results)
        return await asyncio.gather(
            ctx.approval("review"), ctx.wait_for_event(unique("paid"), lookback="1h"), ctx.receive("chat")
        )

    async def is_listed():
        return any(each.run_id == run.id for each in await client.list_approvals())

    async with worker:
        run = await client.start(flow)
        await run.send("chat", 3)
        await client.send_event(unique("paid"), {"n": 2})
        await until(is_listed)
        await run.approve("review", body=1)
        assert await run.result(timeout=20) == [1, {"n": 2}, 3]
    assert await run.state() == effects == ["task", "child"]
    assert [described async for _, described in run.replay()][-1] == await run.describe()
    with pytest.raises(Conflict):
        await run.send("chat")


async def test_a_step_is_one_event(worker, client, unique, effects):
    @worker.workflow(unique("flow"))
    async def flow(ctx: WorkflowContext):
        for number in range(200):
            await ctx.run(effects.do, number)

    async with worker:
        run = await client.start(flow)
        await run.result(timeout=20)
    types = await event_types(run)
    assert effects == list(range(200))
    assert types.count("function.step.completed") == 200 and len(types) < 220


async def test_a_step_times_out(worker, client, unique):
    @worker.workflow(unique("flow"))
    async def flow(ctx: WorkflowContext):
        try:
            await ctx.run(asyncio.Event().wait, timeout=0.01)
        except StepFailed as error:
            return error.step_id, error.error_type

    async with worker:
        assert await (await client.start(flow)).result(timeout=20) == ["wait", "TimeoutError"]


async def test_a_waiting_function_holds_no_slot_and_soon_no_memory(worker, client, unique):
    contexts = weakref.WeakSet()

    @worker.workflow(unique("flow"), concurrency=1)
    async def flow(ctx: WorkflowContext):
        contexts.add(ctx)
        return await ctx.receive("end")

    def are_freed():
        gc.collect()
        return not contexts

    async with worker:
        runs = [await client.start(flow) for _ in range(5)]
        for run in runs:
            await reaches(run, "end")
        await until(are_freed)
        for number, run in enumerate(runs):
            await run.send("end", number)
        assert [await run.result(timeout=20) for run in runs] == list(range(5))


async def test_running_steps_hold_slots(worker, client, unique):
    running, counts, pair = set(), [], asyncio.Barrier(2)

    async def meet(run_id):
        running.add(run_id)
        counts.append(len(running))
        await pair.wait()
        await client.run(run_id).status()
        running.remove(run_id)

    @worker.workflow(unique("flow"), concurrency=2)
    async def flow(ctx: WorkflowContext):
        await ctx.receive("go")
        await ctx.run(meet, ctx.run_id)

    async with worker:
        runs = [await client.start(flow) for _ in range(6)]
        await asyncio.gather(*(run.send("go") for run in runs))
        await asyncio.gather(*(run.result(timeout=20) for run in runs))
    assert max(counts) == 2


async def test_a_stopping_worker_stores_its_running_step_and_begins_no_other(worker, client, unique, effects):
    begun, gate = asyncio.Event(), asyncio.Event()

    async def slow():
        effects.append("slow")
        begun.set()
        await gate.wait()

    @worker.workflow(unique("flow"))
    async def flow(ctx: WorkflowContext):
        try:
            await ctx.run(slow)
        finally:
            await ctx.run(effects.do, "finally")

    async with worker:
        run = await client.start(flow)
        await begun.wait()
        asyncio.get_running_loop().call_later(0.1, gate.set)
    assert effects == ["slow"]
    async with worker:
        await run.result(timeout=20)
    assert effects == ["slow", "finally"]


async def test_a_mismatch_pauses_the_run_until_the_code_is_right(worker, client, unique, effects):
    item = "pen"

    @worker.workflow(unique("flow"))
    async def flow(ctx: WorkflowContext):
        try:
            await ctx.run(effects.do, item)
            return await ctx.receive("end")
        except Exception:
            await ctx.run(effects.undo, item)

    async def error():
        return (await run.describe()).get("error")

    async with worker:
        run = await client.start(flow)
        await reaches(run, "end")
    item = "ink"
    async with worker:
        await run.send("end", 1)
        assert "stored step do" in await until(error)
        assert (await run.describe())["paused"]
        item = "pen"
        await run.unpause()
        assert await run.result(timeout=20) == 1
    assert (effects, await error()) == (["pen"], None)


async def test_a_cancel_waits_for_a_worker(worker, client, unique, effects):
    @worker.workflow(unique("flow"))
    async def flow(ctx: WorkflowContext):
        try:
            await ctx.receive("end")
        finally:
            await ctx.run(effects.do, ctx.run_id)

    async with worker:
        gentle, forced = await client.start(flow), await client.start(flow)
        await reaches(gentle, "end")
        await reaches(forced, "end")
    await gentle.cancel()
    await forced.cancel(force=True)
    assert (await failure(forced)).status == "cancelled"
    assert await gentle.status() == "running"
    async with worker:
        assert (await failure(gentle)).status == "cancelled"
    assert effects == [gentle.id]


async def test_the_worker_registers_a_functions_triggers(worker, client, unique):
    @worker.workflow(unique("flow"))
    async def flow(trigger):
        return trigger["data"]

    flow.on_cron("0 0 1 1 *", id=unique("yearly"))
    async with worker:
        run = await client.fire_trigger(unique("yearly"), {"n": 1})
        assert await run.result(timeout=20) == {"n": 1}
