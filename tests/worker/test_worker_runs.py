"""Workers with the whole engine behind them."""

import asyncio

import pytest

from dagnats import RunFailed, Worker
from tests.support import until


@pytest.fixture(params=["nats", "bridge"])
def worker(request, server):
    place = {"nats_url": server.nats_url} if request.param == "nats" else {"bridge_url": server.http}
    return Worker(**place, shutdown_timeout=0)


@pytest.fixture
def start(client, unique):
    async def start(*steps, input=None, **fields):
        await client.register({"name": unique("flow"), "steps": steps, **fields})
        return await client.start(unique("flow"), input)

    return start


async def test_an_agent_retries_pauses_loops_and_waits(worker, start, unique):
    visits = []

    @worker.task(unique("agent"), group="gpu")
    async def agent(goal, ctx):
        visits.append((ctx.attempt, ctx.iteration, await ctx.load_checkpoint(), ctx.previous()))
        if len(visits) == 1:
            await ctx.checkpoint("tried")
            raise OSError("once")
        if len(visits) == 2:
            ctx.pause(0.01, checkpoint="paused")
        if len(visits) == 3:
            ctx.continue_loop("draft")
        verdict = asyncio.create_task(ctx.wait_signal("verdict"))
        while not verdict.done():  # live output reaches only those who already listen
            await ctx.stream("thinking")
            await asyncio.wait([verdict], timeout=0.02)
        return [goal, verdict.result()]

    step = {"id": "a", "task": unique("agent"), "type": "agent_loop", "worker_group": "gpu"}
    step |= {"config": {"max_iterations": 3}, "retry": {"max_attempts": 1, "initial_delay": "1ms"}}
    async with worker:
        run = await start(step, input="goal")
        async for chunk in run.stream():
            assert (chunk.step_id, chunk.value) == ("a", "thinking")
            break
        await run.signal("verdict", "good")
        assert await run.result(timeout=30) == ["goal", "good"]
    assert visits == [
        (1, 0, None, None),
        (2, 0, "tried", None),
        (2, 0, "paused", None),
        (2, 1, "paused", "draft"),
    ]


async def test_cancelling_a_run_cancels_its_handler(worker, start, unique):
    seen = []

    @worker.task(unique("long"))
    async def long(ctx):
        seen.append("entered")
        try:
            await asyncio.Event().wait()
        finally:
            seen.append(ctx.cancelled)

    async with worker:
        run = await start({"id": "a", "task": unique("long")})
        await until(lambda: seen)
        await run.cancel()
        await until(lambda: seen == ["entered", True])
    with pytest.raises(RunFailed, match="cancelled"):
        await run.result(timeout=30)


def chain(task_type, length):
    return [
        {"id": f"s{n}", "task": task_type, "depends_on": [f"s{n - 1}"] if n else []} for n in range(length)
    ]


def signing_worker(server, task_type):
    worker = Worker(server.nats_url, shutdown_timeout=0)
    worker.task(task_type)(lambda names, ctx: [*names, ctx.worker_id])
    return worker


@pytest.mark.parametrize("sticky", ["soft", "hard"])
async def test_a_sticky_run_stays_with_one_of_two_workers(server, start, unique, sticky):
    async with signing_worker(server, unique("sign")), signing_worker(server, unique("sign")):
        run = await start(*chain(unique("sign"), 12), input=[], sticky=sticky, timeout="1m")
        names = await run.result(timeout=30)
    assert names == names[:1] * 12


async def test_a_soft_sticky_run_moves_on_when_its_worker_does_not_take_the_task(server, start, unique):
    first, second = chain(unique("first"), 1)[0], chain(unique("second"), 2)[1]
    async with signing_worker(server, unique("first")), signing_worker(server, unique("second")):
        run = await start(first, second, input=[], sticky="soft")
        assert len(set(await run.result(timeout=30))) == 2


async def test_a_failure_carries_its_traceback(worker, start, unique):
    @worker.task(unique("a"))
    def look_up():
        raise KeyError("sku")

    async with worker:
        with pytest.raises(RunFailed) as failed:
            await (await start({"id": "a", "task": unique("a")})).result(timeout=20)
    assert "in look_up" in failed.value.traceback and "look_up" not in failed.value.error
