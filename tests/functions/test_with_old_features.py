"""Functions under limits, singletons and stickiness, in bulk, and with large values."""

import asyncio
import contextlib

import pytest

from dagnats import Conflict, RunFailed, TaskContext, Worker, WorkflowContext
from dagnats.errors import DagNatsError
from tests.support.waiting import until

pytestmark = pytest.mark.slow


@pytest.fixture
def worker(server):
    return Worker(server.nats_url)


async def test_cancel_on_reaches_the_code_and_frees_the_singleton(worker, client, unique):
    released = []

    @worker.workflow(unique("only"))
    async def only(ctx: WorkflowContext):
        try:
            await ctx.set_state("waiting")
            return await ctx.receive("end")
        finally:
            await ctx.run(released.append, 1)

    only.singleton("skip")
    only.cancel_on(unique("stop"))
    async with worker:
        first = await client.start(only)
        await until(first.state)
        await first.send("other")
        await client.send_event(unique("stop"))
        with pytest.raises(RunFailed, match="cancelled"):
            await first.result(timeout=20)
        with pytest.raises(Conflict):
            await first.send("end")
        second = await client.start(only)
        await second.send("end", 2)
        assert await second.result(timeout=20) == 2
    assert released == [1, 1]


async def test_a_run_that_waits_for_its_place_keeps_its_messages(worker, client, unique):
    @worker.workflow(unique("one"))
    async def one(ctx: WorkflowContext):
        return await ctx.receive("end")

    one.concurrency(max_runs=1)
    async with worker:
        runs = [await client.start(one) for _ in range(3)]
        for number, run in reversed(list(enumerate(runs))):
            await run.send("end", number)
        assert [await run.result(timeout=20) for run in runs] == [0, 1, 2]


@pytest.mark.parametrize("sticky", ["soft", "hard"])
async def test_a_sticky_function_calls_one_worker(server, worker, client, unique, sticky):
    others = [Worker(server.nats_url) for _ in range(2)]
    for other in others:

        @other.task(unique("who"))
        async def who(_, ctx: TaskContext):
            return ctx.worker_id

    @worker.workflow(unique("ask"), sticky=sticky, timeout="1m")
    async def ask(seen: list[str], ctx: WorkflowContext):
        seen += [await ctx.call(unique("who")) for _ in range(3)]
        return seen if len(seen) == 9 else ctx.restart(seen)

    async with worker, others[0], others[1]:
        assert len(set(await (await client.start(ask, [])).result(timeout=20))) == 1


@pytest.mark.parametrize("kind", ["call", "run", "child", "sleep"])
async def test_thousands_of_steps_in_one_gather(worker, client, unique, kind):
    @worker.task(unique("same"))
    async def same(value: int) -> int:
        return value

    @worker.workflow(unique("leaf"))
    async def leaf(value: int):
        return value

    @worker.workflow(unique("wide"))
    async def wide(count: int, ctx: WorkflowContext):
        begin = {
            "call": lambda n: ctx.call(unique("same"), n),
            "run": lambda n: ctx.run(same, n),
            "child": lambda n: ctx.child(leaf, n),
            "sleep": lambda n: ctx.sleep("100ms"),
        }[kind]
        return len(await asyncio.gather(*map(begin, range(count))))

    async with worker:
        assert await (await client.start(wide, 3000)).result(timeout=40) == 3000


async def test_a_flood_of_messages_does_not_starve_the_function(worker, client, unique):
    @worker.workflow(unique("sink"))
    async def sink(ctx: WorkflowContext):
        for _ in range(20):
            await ctx.run(int)
        await ctx.set_state("through")
        count = 0
        while await ctx.receive("in") != "end":
            count += 1
        return count

    await client.register(sink.definition())
    run, sent, is_over = await client.start(sink), [], False

    async def flood():
        while not is_over:
            await run.send("in", 1)
            sent.append(1)

    senders = asyncio.gather(*(flood() for _ in range(8)))
    try:
        await until(lambda: len(sent) > 50)
        async with worker:
            await until(run.state, 40)
            is_over = True
            await senders
            await run.send("in", "end")
            assert await run.result(timeout=40) == len(sent)
    finally:
        is_over = True
        await senders


@pytest.mark.parametrize("way", ["result", "call", "state", "restart", "return", "message", "child", "show"])
async def test_a_value_near_the_limit_passes_or_is_refused_by_name(worker, client, unique, way):
    @worker.task(unique("same"))
    async def same(value):
        return value

    @worker.workflow(unique("leaf"))
    async def leaf(value):
        return value

    @worker.workflow(unique("large"))
    async def large(size: int | str, ctx: WorkflowContext):
        if isinstance(size, str):
            return await ctx.run(int)
        value = "x" * size
        match way:
            case "result":
                await ctx.run(lambda: value, name="make")
            case "call":
                await ctx.call(unique("same"), value)
            case "child":
                await ctx.child(leaf, value)
            case "state":
                await ctx.set_state(value)
            case "restart":
                ctx.restart(value)
            case "return":
                return value
            case "message":
                await ctx.receive("in")
            case "show":
                with contextlib.suppress(TimeoutError):
                    await ctx.approval("ask", show=value, timeout="100ms")
        return None

    limit, passed = client._services.store.connection.max_payload, 0
    async with worker:
        for spare in (20_000, 4200, 4000, 500, 330, 200, 100, 0):
            run = await client.start(large, limit - spare)
            try:
                if way == "message":
                    await run.send("in", "x" * (limit - spare))
                await run.result(timeout=10)
                passed += 1
            except DagNatsError as error:
                assert "large" in str(error).replace(unique("large"), "")
    assert 0 < passed < 8
