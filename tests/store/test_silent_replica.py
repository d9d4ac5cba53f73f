from dagnats.jetstream import api
from dagnats.jetstream.connection import Connection
from dagnats.jetstream.options import NatsOptions
from dagnats.protocol import subjects
from tests.support.proxy import Proxy


async def test_the_leader_answers_a_read_that_no_replica_does(store, nats_server):
    for data in (b"1", b"2"):
        await store.publisher.store("event.paid", data)
    async with Proxy(nats_server.url) as proxy:
        proxy.to_server.hold = lambda frame: frame.startswith(b"PUB $JS.API.DIRECT.GET.")
        connection = await Connection.open(NatsOptions(proxy.url), "reader")
        try:
            read = [each.message.data async for each in api.read(connection, subjects.EVENTS, "event.paid")]
        finally:
            await connection.close()
    assert proxy.to_server.held
    assert read == [b"1", b"2"]
