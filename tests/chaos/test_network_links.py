import asyncio

import pytest

from bench.lab import HOST
from tests.chaos.network import Link

GREETING = b'CONNECT {"name": "tester"}\r\n'


@pytest.fixture
async def linked():
    """A link, and both ends of a connection through it."""
    accepted = asyncio.Queue()
    server = await asyncio.start_server(lambda *ends: accepted.put_nowait(ends), HOST, 0)
    link = Link("worker-1", "nats-1", server.sockets[0].getsockname()[1])
    await link.open()
    near = await asyncio.open_connection(HOST, link.port)
    near[1].write(GREETING)
    far = await accepted.get()
    assert await far[0].readline() == GREETING
    yield link, near, far
    for each in (near[1], far[1], server):
        each.close()
    await link.close()


async def test_a_cut_ends_connections_and_refuses_new_ones(linked):
    link, (near, _), (far, _) = linked
    with link.cut():
        reader, writer = await asyncio.open_connection(HOST, link.port)
        assert [await each.read() for each in (near, far, reader)] == [b""] * 3
        writer.close()


async def test_a_black_hole_holds_even_a_close_until_it_ends(linked):
    link, (_, near), (far, _) = linked
    [session] = link.sessions
    assert (session.process, session.name, session.closed_ns) == ("worker-1", "tester", None)
    with link.black_hole():
        near.write(b"late")
        near.close()
        reading = asyncio.create_task(far.read())
        while session.closed_ns is None:
            await asyncio.wait([reading], timeout=0.05)
        assert not reading.done()
    assert await reading == b"late"
