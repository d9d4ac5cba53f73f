"""Sticky tasks wait for their worker through restarts, and through the move of their stream to disk."""

import asyncio

import pytest

from dagnats import Client, NatsOptions, Worker
from dagnats.errors import Unavailable
from dagnats.protocol import subjects
from dagnats.store import resources
from dagnats.store.store import Store
from tests.support import until
from tests.support.servers import BIN

RUNS = 8
STEPS = [{"id": "load", "task": "load"}, {"id": "use", "task": "use", "depends_on": ["load"]}]


@pytest.mark.parametrize(
    "case", ["restart", pytest.param("upgrade", marks=pytest.mark.slow), "upgrade on your own NATS"]
)
async def test_hard_sticky_tasks_run_once_and_leave_their_stream(
    first, make_server, stream_info, request, case
):
    settings = {"nats_url": request.getfixturevalue("nats_server").url} if "NATS" in case else {}
    program = BIN / "dagnats" if case == "restart" else first.program
    node = make_server(program=program, orchestrators=1, shards=1, upgrade_delay=0, **settings)
    await asyncio.to_thread(node.start)
    store = await Store.open(NatsOptions(node.nats_url), "test")
    worker, go, calls = Worker(node.nats_url, shutdown_timeout=0), asyncio.Event(), []

    @worker.task
    async def load(number):
        return number

    @worker.task(concurrency=1)
    async def use(number):
        calls.append(number)
        await go.wait()
        return number

    async def holds(count, storage="file"):
        info = await stream_info(store, subjects.STICKY)
        is_whole = resources.LACKS_TASKS_KEY not in info["config"].get("metadata", {})
        return is_whole and (info["config"]["storage"], info["state"]["messages"]) == (storage, count)

    async def is_moved():
        try:
            return await holds(RUNS)
        except Unavailable:
            return False

    async with Client(node.nats_url) as client, worker:
        await client.register({"name": "sticky", "steps": STEPS, "sticky": "hard", "timeout": "1h"})
        runs = [await client.start("sticky", number) for number in range(RUNS)]
        await until(lambda: holds(RUNS, "file" if case == "restart" else "memory"))
        await asyncio.to_thread(node.stop)
        node.program = BIN / "dagnats"
        await asyncio.to_thread(node.start)
        await until(is_moved)
        go.set()
        assert [await run.result(timeout=60) for run in runs] == sorted(calls) == list(range(RUNS))
        await until(lambda: holds(0))
    assert (await stream_info(store, subjects.STICKY))["config"]["max_age"] == 0
    await store.close()


async def test_an_old_store_gains_the_buckets_of_the_go_sdk(old_store, stream_info):
    ages = [
        (await stream_info(old_store, name))["config"]["max_age"]
        for name in ("KV_services", "KV_worker_status")
    ]
    assert ages == [0, 120 * 10**9]
