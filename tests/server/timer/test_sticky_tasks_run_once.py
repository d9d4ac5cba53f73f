"""A sticky task that is sent again, because NATS lost it, repeats no work."""

import asyncio
import time

import pytest

from dagnats import Client, NatsOptions, Worker
from dagnats.core.steps.tasks import SOFT_STICKY_WAIT
from dagnats.jetstream import api
from dagnats.jetstream.connection import Connection
from dagnats.protocol import events, subjects
from dagnats.store.definitions import Definitions
from dagnats.store.runs import Runs
from dagnats.store.store import Store
from tests.support import until
from tests.support.proxy import Proxy

STEPS = [{"id": "load", "task": "load"}, {"id": "use", "task": "use", "depends_on": ["load"]}]


def is_ack(frame):
    return frame.startswith(b"PUB $JS.ACK.STICKY") and b"+WPI" not in frame


async def lose_sticky_stream(connection):
    config = (await api.request(connection, f"STREAM.INFO.{subjects.STICKY}"))["config"]
    await api.request(connection, f"STREAM.DELETE.{subjects.STICKY}")
    await api.request(connection, f"STREAM.CREATE.{subjects.STICKY}", config)


async def test_a_second_copy_that_crosses_the_result_is_dropped(make_server):
    node = await asyncio.to_thread(make_server(orchestrators=1, shards=1).start)
    connection = await Connection.open(NatsOptions(node.nats_url), "test")
    go, calls = asyncio.Event(), []

    async with Client(node.nats_url) as client, Proxy(node.nats_url) as proxy:
        worker = Worker(proxy.url, shutdown_timeout=0)

        @worker.task
        async def load(number):
            return number

        @worker.task(concurrency=1)
        async def use(number):
            calls.append(number)
            await go.wait()
            return number

        await client.register({"name": "sticky", "steps": STEPS, "sticky": "hard", "timeout": "1h"})
        async with worker:
            run = await client.start("sticky", 1)
            await until(lambda: calls)
            proxy.to_client.hold = lambda frame: frame.startswith(b"HMSG sticky.")
            await lose_sticky_stream(connection)
            [(_, copy)] = await until(lambda: proxy.to_client.held[:1])
            go.set()
            await until(lambda: any(map(is_ack, proxy.to_server.passed)))
            proxy.to_client.release()
            assert await run.result(timeout=30) == 1
            assert await (await client.start("sticky", 2)).result(timeout=30) == 2
    assert calls == [1, 2]
    assert b'"resumed":true' in copy  # so a worker that has restarted as well loads its checkpoint
    await connection.close()


@pytest.mark.slow
async def test_a_soft_sticky_worker_has_time_to_come_back_from_an_outage(make_server):
    node = await asyncio.to_thread(make_server(orchestrators=1, shards=1).start)
    worker, go, calls = Worker(node.nats_url, shutdown_timeout=0), asyncio.Event(), []

    @worker.task
    async def load(number):
        return number

    @worker.task
    async def use(number):
        calls.append(number)
        await go.wait()
        return number

    async def check_times():
        log = Runs(store, Definitions(store)).events(run.id)
        return [logged.time_ns async for logged in log if logged.event.type == events.STICKY_DUE]

    async with Client(node.nats_url) as client, worker:
        await client.register({"name": "sticky", "steps": STEPS, "sticky": "soft"})
        run = await client.start("sticky", 1)
        await until(lambda: calls)
        await asyncio.to_thread(node.stop)
        stopped_ns = time.time_ns()
        await asyncio.to_thread(node.start)
        store = await Store.open(NatsOptions(node.nats_url), "test")
        checked_ns = (await until(check_times))[-1]
        await store.close()
        go.set()
        assert await run.result(timeout=30) == 1
    assert (calls, checked_ns > stopped_ns + SOFT_STICKY_WAIT) == ([1], True)
