"""A run hears of a slot only once a successor would know that it is taken."""

import asyncio

from dagnats.jetstream.options import NatsOptions
from dagnats.protocol import events, gates, wire
from dagnats.server.timer.limiter import enforce_limits
from dagnats.store.store import Store
from tests.support import until
from tests.support.proxy import Proxy


async def test_a_grant_waits_for_the_cursor_that_covers_it(nats_server, store, logged):
    ticket = gates.Ticket("run", 1, 1, gate="one", limit=1)
    await store.bucket(gates.RUN_TICKETS).put(gates.ticket_key("run", "", 1), wire.encode(ticket))
    async with Proxy(nats_server.url) as proxy:
        sent = proxy.to_server
        sent.hold = lambda frame: frame.startswith((b"PUB $KV.cursors.", b"HPUB $KV.cursors."))
        own, release = await Store.open(NatsOptions(proxy.url), "limiter"), asyncio.Event()
        await own.clock.start()
        keeping = asyncio.create_task(enforce_limits(own, release))
        try:
            await until(lambda: sent.held)
            await own.connection.flush()
            assert [frame for frame in sent.passed if frame.startswith(b"HPUB history.")] == []
            sent.release()
            assert [event.type for event in await logged(1)] == [events.SLOT_GRANTED]
        finally:
            release.set()
            await keeping
            await own.close()
