import asyncio

import pytest

from dagnats.errors import Conflict, TooLarge, Unavailable
from dagnats.jetstream import api
from dagnats.jetstream.batches import BATCH_MESSAGES
from dagnats.jetstream.message import expect_header, id_header
from dagnats.jetstream.publisher import WINDOW_MESSAGES
from tests.support import until


async def make_stream(store, **config):
    base = {"name": "S", "subjects": ["s.>"], "allow_direct": True, "allow_atomic": True, "discard": "new"}
    await api.request(store.connection, "STREAM.CREATE.S", base | config)


async def contents(store):
    return [stored.message async for stored in api.read(store.connection, "S", "s.>")]


def numbered(count):
    return [("s.a", b"%d" % n, id_header(f"id{n}")) for n in range(count)]


async def test_more_than_a_window_of_messages_is_stored_in_order(store):
    await make_stream(store)
    messages = numbered(WINDOW_MESSAGES + 100)
    for message in messages:
        store.publisher.send(*message)
    assert store.publisher.congested
    await store.publisher.flush()
    assert [message.data for message in await contents(store)] == [data for _, data, _ in messages]


async def test_final_refusals_are_raised(store):
    await make_stream(store, max_msg_size=200)
    assert await store.publisher.store("s.a", b"first", expect_header(0)) == 1
    with pytest.raises(Conflict):
        await store.publisher.store("s.a", b"second", expect_header(0))
    for size in (201, store.connection.max_payload + 1):
        with pytest.raises(TooLarge):
            await store.publisher.store("s.a", b"x" * size)
    assert store.publisher.backlog == 0


async def test_a_full_stream_delays_a_sent_message_and_fails_an_awaited_one(store):
    await make_stream(store, max_msgs=1)
    await store.publisher.store("s.a", b"filler")
    store.publisher.send("s.a", b"patient", id_header("patient"))
    await until(lambda: store.publisher.last_refusal)
    with pytest.raises(Unavailable, match="maximum messages"):
        await store.publisher.store("s.a", b"given up", timeout=0.1)
    await api.request(store.connection, "STREAM.PURGE.S")
    await store.publisher.flush()
    assert [message.data for message in await contents(store)] == [b"patient"]


async def test_what_is_sent_while_the_server_is_away_is_stored_once_it_is_back(store, nats_server):
    await make_stream(store)
    nats_server.stop()
    for message in numbered(3):
        store.publisher.send(*message)
    await asyncio.sleep(0)
    nats_server.start()
    await store.publisher.flush()
    assert [message.data for message in await contents(store)] == [b"0", b"1", b"2"]


async def test_a_large_group_goes_in_several_atomic_batches(store):
    await make_stream(store)
    store.publisher.send_atomic(numbered(BATCH_MESSAGES + 5))
    await store.publisher.flush()
    stored = await contents(store)
    assert len(stored) == BATCH_MESSAGES + 5
    assert len({message.header("Nats-Batch-Id") for message in stored} - {""}) == 2


@pytest.mark.parametrize("allow_atomic", [True, False], ids=["duplicate", "not allowed"])
async def test_a_refused_batch_is_sent_singly(store, allow_atomic):
    await make_stream(store, allow_atomic=allow_atomic)
    messages = numbered(4)
    await store.publisher.store(*messages[2])
    store.publisher.send_atomic(messages)
    await store.publisher.flush()
    assert [message.data for message in await contents(store)] == [b"2", b"0", b"1", b"3"]
