"""A map's items in batches, through a real engine."""

import asyncio
import subprocess
import sys
from collections import Counter

import pytest
from msgspec import Raw

from dagnats import PermanentError, TaskContext, Worker
from dagnats.jetstream import api as nats_api
from dagnats.jetstream import consumers
from dagnats.jetstream.connection import NatsOptions
from dagnats.jetstream.puller import NAK
from dagnats.protocol import batches, events, subjects, wire
from dagnats.store.store import Store
from dagnats.store.tasks import batch_consumer
from tests.support.first_release import FirstRelease
from tests.support.waiting import until

ITEMS = list(range(160))


class Maps:
    def __init__(self, client, unique, url, store):
        self.client, self.url, self.connection = client, url, store.connection
        self.task = unique("item")

    def worker(self, handler, concurrency=200):
        worker = Worker(self.url, shutdown_timeout=0)
        worker.task(self.task, concurrency=concurrency)(handler)
        return worker

    async def start(self, items=ITEMS, **fields):
        step = {"id": "each", "type": "map", "task": self.task, **fields}
        await self.client.register({"name": self.task, "steps": [step]})
        return await self.client.start(self.task, items)

    async def stored(self, stream, subject):
        return [each async for each in nats_api.read(self.connection, stream, subject)]

    async def batches(self, run):
        return await self.stored(subjects.TASKS, batches.subject(self.task, run.id))

    async def kinds(self, run):
        log = await self.stored(subjects.HISTORY, f"history.*.{run.id}")
        return Counter(wire.decode(wire.EVENT, each.message.data).type for each in log)

    async def has_batch_consumer(self):
        info = f"CONSUMER.INFO.{subjects.TASKS}.{batches.consumer(self.task)}"
        return await nats_api.find(self.connection, info) is not None

    async def wait_for_completed(self, run, count):
        async def has_that_many():
            items = (await run.describe())["steps"]["each"].get("map_instances", [])
            return sum(item["status"] == "completed" for item in items) == count

        await until(has_that_many)

    def ask_for_batches(self):
        """As a worker that is gone right after its answer."""
        self.connection.subscribe(batches.offer(self.task), lambda m: self.connection.publish(m.reply, b""))
        return self.connection.flush()


@pytest.fixture
async def maps(client, unique, server):
    store = await Store.open(NatsOptions(server.nats_url), "test")
    yield Maps(client, unique, server.nats_url, store)
    await store.close()


async def echo(value):
    return value


async def test_items_share_events_and_each_shows_in_the_history(maps, api):
    async with maps.worker(echo):
        assert await (await maps.start(ITEMS[:10])).result(timeout=20) == ITEMS[:10]
        assert not await maps.has_batch_consumer()
        run = await maps.start()
        assert await run.result(timeout=20) == ITEMS

    assert (await maps.kinds(run))[events.MAP_BATCH_COMPLETED]
    expected = {f"each.map.{n}": n for n in ITEMS}
    shown = [each async for each in run.events() if each.type == events.MAP_INSTANCE_COMPLETED]
    assert (len(shown), {each.step_id: each.payload for each in shown}) == (len(ITEMS), expected)
    paged = []
    while page := await api.get(f"/runs/{run.id}/events?limit=3&after={paged[-1]['seq'] if paged else 0}"):
        paged += page
    assert {each["step_id"] for each in paged if each["type"] == events.MAP_INSTANCE_COMPLETED} == {*expected}


async def test_each_item_fails_retries_and_times_out_by_itself(maps):
    calls = Counter()

    async def handle(n, ctx: TaskContext):
        calls[n] += 1
        if n == 3:
            raise PermanentError("no")
        if n == 4 and ctx.attempt == 1:
            raise RuntimeError("once")
        if n == 5 and ctx.attempt == 1:
            await asyncio.Event().wait()
        return n

    async with maps.worker(handle):
        retry = {"max_attempts": 1, "initial_delay": "1ms"}
        run = await maps.start(retry=retry, timeout="500ms", config={"errors": "collect"})
        await run.result(timeout=20)

    items = (await run.describe())["steps"]["each"]["map_instances"]
    assert [n for n in ITEMS if items[n]["status"] != "completed"] == [3]
    assert calls == Counter([*ITEMS, 4, 5])


async def test_a_slow_item_holds_back_no_result(maps):
    calls, release = Counter(), asyncio.Event()

    async def handle(n):
        calls[n] += 1
        if n == 3:
            await release.wait()
        return n

    async with maps.worker(handle):
        run = await maps.start()
        await maps.wait_for_completed(run, len(ITEMS) - 1)

        async def only_one_is_left():
            return len(await maps.batches(run)) == 1

        await until(only_one_is_left)
        release.set()
        assert await run.result(timeout=20) == ITEMS
    assert calls == Counter(ITEMS)


async def test_a_batch_that_comes_again_repeats_no_stored_item(maps):
    connection, name, taken, calls = maps.connection, batches.consumer(maps.task), asyncio.Queue(), Counter()

    async def handle(n):
        calls[n] += 1
        return n

    await consumers.ensure_consumer(connection, subjects.TASKS, name, **batch_consumer.config(maps.task))
    connection.subscribe(inbox := connection.new_inbox(), taken.put_nowait)
    connection.publish(f"$JS.API.CONSUMER.MSG.NEXT.{subjects.TASKS}.{name}", b"1", inbox)
    await maps.ask_for_batches()
    run = await maps.start()
    held = await asyncio.wait_for(taken.get(), 20)
    done = wire.Event(events.MAP_BATCH_COMPLETED, run.id, "each", "", Raw(b"[[0,0],[2,2]]"), 1, 0)
    await connection.request(subjects.history(run.id), wire.encode(done))
    connection.publish(held.reply, NAK)

    async with maps.worker(handle):
        assert await run.result(timeout=20) == ITEMS
    assert calls == Counter({*ITEMS} - {0, 2})


async def test_items_do_not_wait_in_a_full_worker_while_another_is_idle(maps):
    stuck, release = [], asyncio.Event()

    async def block(n):
        stuck.append(n)
        await release.wait()
        return n

    async with maps.worker(block, concurrency=2):
        run = await maps.start()

        async def is_full():
            return len(stuck) == 2

        await until(is_full)
        async with maps.worker(echo):
            await maps.wait_for_completed(run, len(ITEMS) - 2)
        release.set()
        assert await run.result(timeout=20) == ITEMS


async def test_batches_that_no_worker_takes_reach_an_http_worker_as_tasks(maps, api):
    await maps.ask_for_batches()
    run = await maps.start()

    task = await api.take(maps.task)

    assert (task["step_id"], task["input"]) == ("each.map.0", 0)
    assert await maps.has_batch_consumer()
    await run.cancel()


async def test_a_cancel_stops_the_items_and_removes_their_batches(maps):
    running = set()

    async def block(n):
        running.add(n)
        try:
            await asyncio.Event().wait()
        finally:
            running.remove(n)

    async def all_run():
        return len(running) == len(ITEMS)

    async def all_is_gone():
        return not running and not await maps.stored(subjects.TASKS, f"task.{maps.task}.>")

    async with maps.worker(block):
        run = await maps.start()
        await until(all_run)
        assert await maps.batches(run)
        await run.cancel()
        await until(all_is_gone)

        async def no_batch_is_left():
            return not await maps.batches(run)

        await until(no_batch_is_left)


@pytest.mark.slow
@pytest.mark.parametrize("concurrency", [2, 30])
async def test_a_pause_takes_back_the_items_that_have_not_begun(maps, concurrency):
    calls, release = Counter(), asyncio.Event()

    async def only_running_ones_are_out():
        return (await maps.kinds(run))[events.STEP_RECALLED] == len(ITEMS) - concurrency

    async def handle(n, ctx: TaskContext):
        calls[n] += 1
        if n == 0:
            await maps.client.run(ctx.run_id).pause()
        await release.wait()
        return n

    async with maps.worker(handle, concurrency):
        run = await maps.start()
        await until(only_running_ones_are_out)
        release.set()
        await maps.wait_for_completed(run, concurrency)
        assert not await maps.stored(subjects.TASKS, subjects.task(maps.task, run.id))
        await run.unpause()
        assert await run.result(timeout=20) == ITEMS
    assert calls == Counter(ITEMS)


async def test_a_map_that_a_saga_may_recall_travels_item_by_item(maps):
    async with maps.worker(echo):
        steps = [
            {"id": "each", "type": "map", "task": maps.task, "compensate": "undo"},
            {"id": "undo", "task": maps.task},
        ]
        await maps.client.register({"name": maps.task, "steps": steps})
        assert await (await maps.client.start(maps.task, ITEMS)).result(timeout=20) == ITEMS
    assert not await maps.has_batch_consumer()


WORKER = """
import os, sys
from dagnats import Worker

worker = Worker(sys.argv[1])

@worker.task(sys.argv[2], concurrency=200)
async def handle(n):
    if n == int(sys.argv[3]):
        os._exit(1)
    return n

worker.run()
"""


@pytest.mark.slow
async def test_a_worker_of_the_first_release_finishes_a_map_that_was_batched(maps, tmp_path):
    await maps.ask_for_batches()
    run = await maps.start()
    old = subprocess.Popen([*FirstRelease(tmp_path).python, "-c", WORKER, maps.url, maps.task, "-1"])
    try:
        assert await run.result(timeout=30) == ITEMS
    finally:
        old.kill()
        old.wait()
    assert await maps.has_batch_consumer()


@pytest.mark.slow
async def test_an_item_that_kills_its_workers_fails_alone(maps):
    ordinary = {"filter_subject": subjects.task(maps.task, ">"), "ack_wait": 10**9}
    for name, config in (
        (subjects.task_consumer(maps.task), ordinary),
        (batches.consumer(maps.task), batch_consumer.config(maps.task) | {"ack_wait": 10**9}),
    ):
        await consumers.ensure_consumer(maps.connection, subjects.TASKS, name, **config)

    async def keep_a_worker_running():
        while True:
            worker = await asyncio.create_subprocess_exec(
                sys.executable, "-c", WORKER, maps.url, maps.task, "33"
            )
            try:
                await worker.wait()
            finally:
                if worker.returncode is None:
                    worker.kill()
                    await worker.wait()

    async def has_a_worker():
        return any(maps.task in each["task_types"] for each in await maps.client.list_workers())

    restarts = asyncio.create_task(keep_a_worker_running())
    try:
        await until(has_a_worker)
        await maps.ask_for_batches()
        run = await maps.start(config={"errors": "collect"})
        await run.result(timeout=90)
    finally:
        restarts.cancel()
        await asyncio.wait([restarts])
    items = (await run.describe())["steps"]["each"]["map_instances"]
    assert [n for n in ITEMS if items[n]["status"] != "completed"] == [33]
    assert "keep dying" in items[33]["error"]


@pytest.mark.slow
async def test_a_repair_leaves_held_batches_alone_and_restores_a_lost_one(maps, server):
    calls, release = Counter(), asyncio.Event()

    async def handle(n):
        calls[n] += 1
        await release.wait()
        return n

    async def repaired_tasks():
        await asyncio.to_thread(server.cli, "repair")
        return await maps.stored(subjects.TASKS, subjects.task(maps.task, run.id))

    async with maps.worker(handle):
        run = await maps.start()
        await until(lambda: len(calls) == len(ITEMS))
        assert not await repaired_tasks()
        lost = (await maps.batches(run))[0]
        await nats_api.remove_message(maps.connection, subjects.TASKS, lost.seq)
        assert len(await repaired_tasks()) == len(wire.decode(batches.BATCH, lost.message.data).items)
        release.set()
        assert await run.result(timeout=20) == ITEMS
