"""Sticky tasks wait for their worker, whatever becomes of their stream."""

import asyncio

import pytest

from dagnats import Client, NatsOptions, Worker
from dagnats.jetstream import api
from dagnats.jetstream.connection import Connection
from dagnats.protocol import subjects
from dagnats.protocol.times import SECOND
from tests.support import until

RUNS = 5
STEPS = [{"id": "load", "task": "load"}, {"id": "use", "task": "use", "depends_on": ["load"]}]


@pytest.mark.parametrize("loss", ["expiry", pytest.param("restart", marks=pytest.mark.slow)])
async def test_hard_sticky_tasks_are_sent_again_and_run_once(make_server, loss):
    node = await asyncio.to_thread(make_server(orchestrators=1, shards=1).start)
    connection = await Connection.open(NatsOptions(node.nats_url), "test")
    worker, go, calls, sent = Worker(node.nats_url, shutdown_timeout=0), asyncio.Event(), [], []
    connection.subscribe("sticky.>", lambda message: sent.append(message.subject.rpartition(".")[2]))

    @worker.task
    async def load(number):
        return number

    @worker.task(concurrency=1)
    async def use(number):
        calls.append(number)
        await go.wait()
        return number

    async def holds(count):
        info = connection.connected and await api.find(connection, f"STREAM.INFO.{subjects.STICKY}")
        return info and info["state"]["messages"] == count

    async def is_running(run):
        return (await run.describe())["steps"].get("use", {}).get("status") == "running"

    async with Client(node.nats_url) as client, worker:
        await client.register({"name": "sticky", "steps": STEPS, "sticky": "hard", "timeout": "1h"})
        runs = [await client.start("sticky", number) for number in range(RUNS)]
        await until(lambda: holds(RUNS))
        running = runs[(await until(lambda: calls))[0]]
        await until(lambda: is_running(running))
        if loss == "restart":
            await asyncio.to_thread(node.stop)
            await asyncio.to_thread(node.start)
            await until(lambda: holds(RUNS))
        else:
            config = (await api.request(connection, f"STREAM.INFO.{subjects.STICKY}"))["config"]
            config |= {"max_age": SECOND, "duplicate_window": SECOND}
            await api.request(connection, f"STREAM.UPDATE.{subjects.STICKY}", config)
            await until(lambda: all(sent.count(run.id) > 1 for run in runs if run is not running))
            assert sent.count(running.id) == 1
        go.set()
        assert [await run.result(timeout=60) for run in runs] == sorted(calls) == list(range(RUNS))
        await until(lambda: holds(0))
    await connection.close()
