import asyncio

import pytest

from dagnats.jetstream import api
from dagnats.jetstream.connection import REQUEST_TIMEOUT, Connection, NatsOptions
from tests.support.proxy import Proxy


@pytest.mark.slow
async def test_a_page_may_take_longer_to_arrive_than_the_answer_to_a_request(nats_server, unique):
    stream = unique("slow")
    async with Proxy(nats_server.url) as proxy:
        connection = await Connection.open(NatsOptions(proxy.url), "test")
        await api.request(connection, f"STREAM.CREATE.{stream}", {"name": stream, "allow_direct": True})
        await connection.request(stream, b"late")
        proxy.to_client.hold = lambda frame: True
        asyncio.get_running_loop().call_later(REQUEST_TIMEOUT + 1, proxy.to_client.release)
        [stored], _ = await api.read_page(connection, stream, seq=1, next_by_subj=stream)
        assert stored.message.data == b"late"
        await connection.close()
