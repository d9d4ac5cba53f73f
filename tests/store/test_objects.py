import asyncio
import os
import time

import nats
import pytest

from dagnats.errors import Conflict
from dagnats.jetstream import api
from dagnats.protocol.subjects import VALUES
from dagnats.store.objects import LostObject, Objects

DATA = os.urandom(1_300_000)


async def messages(objects, store):
    return (await api.stream_state(store.connection, objects.stream))["messages"]


async def test_an_object_is_read_whole_in_part_and_by_another_client(store, nats_server):
    objects = Objects(store, VALUES)
    await asyncio.gather(*(objects.put("a b.>", DATA) for _ in range(3)))
    assert await messages(objects, store) == 4
    assert await objects.get("a b.>") == DATA
    for offset, length in (0, 1), (524_287, 2), (524_288, 524_288), (1_299_999, 1):
        assert await objects.get("a b.>", offset, length) == DATA[offset : offset + length]
    with pytest.raises(Conflict):
        await objects.put("a b.>", b"other")

    await objects.put("plain", DATA)
    other = await nats.connect(nats_server.url)
    assert (await (await other.jetstream().object_store(VALUES)).get("plain")).data == DATA
    await other.close()


async def test_a_renewed_object_outlives_its_deletion_and_a_broken_upload_is_swept(store):
    objects = Objects(store, VALUES)
    old = await objects.put("a", DATA)
    renewed = await objects.put("a", DATA)
    assert not await objects.delete(old)

    async def broken():
        yield DATA
        raise OSError

    with pytest.raises(OSError):
        await objects.put("b", broken())
    assert await objects.sweep_chunks(0) == 0
    assert await objects.sweep_chunks(time.time_ns()) == 1
    assert await objects.get("a") == DATA

    await api.remove_message(store.connection, objects.stream, 2)
    with pytest.raises(LostObject, match=r"object a .* damaged"):
        await objects.get("a")
    assert await objects.delete(renewed)
    assert await messages(objects, store) == 0
    with pytest.raises(LostObject, match="not in the bucket"):
        await objects.get("a")


async def test_an_object_whose_bytes_do_not_match_its_digest_is_damaged(store):
    objects = Objects(store, VALUES)
    info, other = await objects.put("one", b"abc"), await objects.put("other", b"abd")
    info.digest = other.digest
    await objects._describe(info, info.seq)

    with pytest.raises(LostObject, match="damaged"):
        await objects.get("one")
