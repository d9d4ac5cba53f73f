"""What lets a run start: max_runs, priority, singletons, idempotency keys and cancel_on."""

import asyncio
import json

import pytest

from dagnats import Client, PermanentError, RunFailed
from tests.support import until


async def results(runs):
    return [await run.result(timeout=30) for run in runs]


async def test_max_runs_is_exact_across_shards(client, held, define):
    runs = await client.start_many(await client.register(define(concurrency={"max_runs": 3})), range(24))
    await held.drain(24, at_once=3)
    assert await results(runs) == list(range(24))
    assert (held.peak, len(held.seen)) == (3, 24)


async def test_waiting_runs_go_by_priority_and_then_in_order(client, held, define, queued):
    priority = {"key": "tier", "rules": {"gold": 300}, "default_offset": -300}
    flow = await client.register(define(concurrency={"max_runs": 1}, priority=priority))
    await client.start(flow, "holder")
    await held.has("holder")
    inputs = [{"id": "free", "tier": "free"}, "no key", {"id": 1, "tier": "gold"}, {"id": 2, "tier": "gold"}]
    runs = [await client.start(flow, input) for input in inputs]
    await queued(client, *runs)
    assert "max_runs (1)" in (await runs[0].describe())["waiting"]
    await held.drain(5, at_once=1)
    assert held.seen == ["holder", 1, 2, "no key", "free"]


async def test_one_keys_backlog_holds_up_no_other(client, held, define, queued):
    flow = await client.register(define(concurrency={"max_runs": 1, "key": "tenant"}))
    await client.start_many(flow, [{"id": "a1", "tenant": 1e6}, {"id": "none1"}])
    await held.has("a1", "none1")
    await queued(client, *await client.start_many(flow, [{"id": "a2", "tenant": "1000000"}, {"id": "none2"}]))
    await client.start(flow, {"id": "b", "tenant": "b.* >"})
    await held.has("a1", "none1", "b")
    held.end("a1")
    await held.has("a2", "none1", "b")


async def test_no_way_of_ending_keeps_a_slot(client, held, define, queued):
    flow = await client.register(define(concurrency={"max_runs": 1}))
    failing = await client.start(flow, "failing")
    await held.has("failing")
    dropped, cancelled, last = [await client.start(flow, name) for name in ("dropped", "cancelled", "last")]
    await queued(client, dropped, cancelled, last)
    await dropped.cancel()
    with pytest.raises(RunFailed):
        await dropped.result(timeout=30)
    held.end("failing", PermanentError("no"))
    await held.has("cancelled")
    held.open.pop("cancelled")
    await cancelled.cancel()
    await held.has("last")
    await failing.resume()
    await queued(client, failing)
    await held.drain(2, at_once=1)
    assert await results([last, failing]) == ["last", "failing"]
    assert held.seen == ["failing", "cancelled", "last", "failing"]


async def test_child_runs_pass_the_same_limit(client, held, define, unique):
    child = await client.register(define(concurrency={"max_runs": 2}))
    step = {"id": "a", "type": "sub_workflow", "config": {"workflow": child}}
    runs = await client.start_many(
        await client.register({"name": unique("parent"), "steps": [step]}), range(6)
    )
    await held.drain(6, at_once=2)
    assert (await results(runs), held.peak) == (list(range(6)), 2)


async def test_a_singleton_skips_until_its_lock_is_free_or_released(server, client, held, define):
    flow = await client.register(define(singleton={"mode": "skip", "key": "user"}))
    first = await client.start(flow, {"id": 1, "user": "a b@c"})
    await held.has(1)
    with pytest.raises(RunFailed, match=f"singleton skip.*{first.id}"):
        await (await client.start(flow, {"id": 2, "user": "a b@c"})).result(timeout=30)
    keyless = await client.start(flow, {"id": 3})
    await held.has(1, 3)
    locks = json.loads(server.cli("singleton", "list", "--workflow", flow, "--json").stdout)
    assert [lock["run_id"] for lock in locks] == [first.id, keyless.id]
    held.end(3)
    assert server.cli("singleton", "release", locks[0]["key"]).returncode == 0

    async def all_free():
        return not await client.list_singletons(workflow=flow)

    await until(all_free)
    await client.start_many(flow, [{"id": 4, "user": "a b@c"}, {"id": 5}])
    await held.has(1, 4, 5)


async def test_of_a_burst_only_the_newest_singleton_survives(client, define):
    flow = await client.register(define(singleton={"mode": "cancel"}))
    *older, newest = await client.start_many(flow, range(20))
    for run in older:
        with pytest.raises(RunFailed, match="cancelled"):
            await run.result(timeout=30)

    async def is_running():
        return await newest.status() == "running"

    await until(is_running)


async def test_one_idempotency_key_makes_one_run(server, client, define):
    flow = await client.register(define(idempotency_key="order.id"))
    async with Client(server.nats_url) as other:
        starts = [
            each.start(flow, {"order": {"id": id}}) for each in (client, other) for id in (7, "7", 7.0) * 4
        ]
        [run_id] = {run.id for run in await asyncio.gather(*starts)}
    assert [event.type async for event in client.run(run_id).events()].count("workflow.started") == 1
    others = [await client.start(flow, input) for input in ({}, {}, {"order": {"id": 8}})]
    assert len({run_id, *(run.id for run in others)}) == 4


async def test_a_key_whose_starter_died_still_gets_its_run(client, define):
    flow, starter = await client.register(define()), client._services.starter
    launch = starter.prepare(await client._services.definitions.latest(flow), b"1", idempotency_key="k")
    await starter.keys.claim(launch.key, "claimed-" + flow)
    run = await client.start(flow, 1, idempotency_key="k")
    assert (run.id, await run.status()) == ("claimed-" + flow, "running")


async def test_cancel_on_ends_running_and_waiting_runs_that_match(client, held, define, queued, unique):
    rule = {"event": unique("refund"), "match": {"left": "order", "op": "eq", "right": "input.id"}}
    flow = await client.register(define(concurrency={"max_runs": 1}, cancel_on=[rule]))
    running = await client.start(flow, {"id": 1})
    await held.has(1)
    waiting, kept = [await client.start(flow, {"id": id}) for id in (2, 3)]
    await queued(client, waiting, kept)
    for order, run in (2, waiting), (1, running):
        await client.send_event(unique("refund"), {"order": order})
        with pytest.raises(RunFailed, match="cancelled"):
            await run.result(timeout=30)
    await held.has(1, 3)
