"""What lets a task start: max_steps, max_task_concurrency and rate limits."""

import asyncio
import time

from dagnats import PermanentError, Worker
from tests.support import until

TASKS = "concurrency_tasks"


async def test_max_steps_holds_steps_back_in_their_order(client, unique):
    worker, seen, running = Worker(client._options.url), [], set()

    @worker.task(unique("task"))
    async def step(_, ctx):
        running.add(ctx.step_id)
        seen.append((ctx.step_id, len(running)))
        await until(lambda: len(seen) >= 2)
        running.remove(ctx.step_id)

    steps = [{"id": f"s{number}", "task": unique("task")} for number in range(6)]
    flow = await client.register({"name": unique("flow"), "steps": steps, "concurrency": {"max_steps": 2}})
    async with worker:
        await (await client.start(flow)).result(timeout=30)
    assert [step_id for step_id, _ in seen] == [step["id"] for step in steps]
    assert max(count for _, count in seen) == 2


async def test_map_items_and_other_workflows_share_a_task_types_slots(client, held, define):
    limit = {"max_task_concurrency": 3}
    mapping = await client.register(define({"type": "map", **limit}, "mapping"))
    mapped = await client.start(mapping, list(range(12)))
    plain = await client.start_many(await client.register(define(limit)), range(12, 18))
    await held.drain(18, at_once=3)
    assert await mapped.result(timeout=30) == list(range(12))
    assert [await run.result(timeout=30) for run in plain] == list(range(12, 18))
    assert (held.peak, len(held.seen)) == (3, 18)


async def test_a_retry_queues_again_and_a_failed_map_frees_its_slots(client, held, define, queued):
    limit = {"max_task_concurrency": 1}
    flow = await client.register(define(limit | {"retry": {"max_attempts": 1}}))
    retried = await client.start(flow, "retried")
    await held.has("retried")
    mapped = await client.start(await client.register(define({"type": "map", **limit}, "mapping")), [0, 1, 2])
    await queued(client, mapped, bucket=TASKS)
    held.end("retried", OSError("once"))
    await held.has(0)
    await queued(client, retried, bucket=TASKS)
    assert "max_task_concurrency (1)" in (await retried.describe())["steps"]["a"]["waiting"]
    held.end(0, PermanentError("no"))
    await until(lambda: "retried" in held.open)
    held.open.clear()
    await retried.cancel()
    await client.start(flow, "last")
    await held.has("last")
    assert held.seen == ["retried", 0, "retried", "last"]


async def test_a_rate_limit_spaces_out_tasks_retries_and_iterations(client, define, unique):
    worker, times = Worker(client._options.url), []

    @worker.task(unique("task"))
    async def step(_, ctx):
        times.append(time.monotonic())
        if ctx.attempt == 1:
            raise OSError("once")
        if not ctx.iteration:
            ctx.continue_loop("again")

    loop = {"type": "agent_loop", "config": {"max_iterations": 3}, "retry": {"max_attempts": 1}}
    flow = await client.register(define(loop | {"rate_limit": {"limit": 2, "period": "100ms"}}))
    async with worker:
        began = time.monotonic()
        await asyncio.gather(*(run.result(timeout=30) for run in await client.start_many(flow, range(4))))
    assert len(times) == 12
    assert all(at - began >= (number - 1) * 0.05 - 0.01 for number, at in enumerate(times))


async def test_a_keyed_rate_limit_charges_each_key_its_units(client, held, define, queued):
    rate = {"key": "user", "limit": 5, "period": "1h", "units": 2}
    flow = await client.register(define({"keyed_rate_limit": rate}))
    await client.start_many(flow, [{"id": 1, "user": "a"}, {"id": 2, "user": "a"}, {"id": 3}, {"id": 4}])
    await held.has(1, 2, 3, 4)
    over = await client.start_many(flow, [{"id": 5, "user": "a"}, {"id": 6}])
    await queued(client, *over, bucket=TASKS)
    assert "the rate limit (5 per 1h)" in (await over[0].describe())["steps"]["a"]["waiting"]
    await client.start(flow, {"id": 7, "user": "b"})
    await held.has(1, 2, 3, 4, 7)
