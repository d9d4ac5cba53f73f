"""What a connection must not keep: a socket after it is closed, or bytes for a fetch that gets nothing."""

import asyncio
import time

from dagnats.jetstream import _nats, api, puller
from dagnats.jetstream.connection import Connection, NatsOptions
from dagnats.jetstream.consumers import ensure_consumer
from dagnats.jetstream.pull_budget import budget_of
from tests.support import until


async def test_a_login_that_is_cancelled_at_any_moment_ends(nats_server):
    for turns in range(40):
        login = asyncio.create_task(_nats.Socket.open(nats_server.url, "test", {}))
        for _ in range(turns):
            await asyncio.sleep(0)
            time.sleep(0.001)  # so that the server's answer is there at the next turn
        was_running = login.cancel()
        await asyncio.wait((login,))
        if not login.cancelled():
            await login.result().close(0)
        assert login.cancelled() == was_running


async def test_a_fetch_at_max_ack_pending_gives_its_bytes_back(nats_server, unique, monkeypatch):
    monkeypatch.setattr(puller, "_GRACE", 600)  # the server has to end it
    monkeypatch.setattr(puller, "_FETCH_BYTES", 100)
    connection = await Connection.open(NatsOptions(nats_server.url), "test")
    stream, received, budget = unique("full"), [], budget_of(connection)
    await api.request(connection, f"STREAM.CREATE.{stream}", {"name": stream, "storage": "memory"})
    await ensure_consumer(connection, stream, "c", max_ack_pending=1)
    for _ in range(2):
        await connection.request(stream, b"x" * 10_000)
    budget.pullers += 10_000  # so that the share of a waiting pull is too small
    reader = puller.Puller(connection, stream, "c", received.append, lambda: 4)
    await until(lambda: received)
    await until(lambda: budget.waiting and not budget.fetching, 5)
    connection.publish(received[0].reply, puller.ACK)
    await until(lambda: len(received) == 2)
    reader.stop()
    await api.request(connection, f"STREAM.DELETE.{stream}")
    await connection.close()
