import asyncio

import pytest

from dagnats.errors import Conflict
from dagnats.jetstream import api
from dagnats.jetstream.message import expect_header, id_header
from dagnats.jetstream.publisher import Publisher
from dagnats.protocol import subjects
from dagnats.store import resources
from dagnats.store.store import Store


@pytest.fixture
async def grouping(store):
    await resources.set_up(store.connection, group_commit=True)
    return Store(store.connection, await resources.set_up(store.connection))


async def history(store):
    return [stored async for stored in api.read(store.connection, subjects.HISTORY, "history.>")]


async def test_a_burst_is_one_batch_and_a_lone_message_is_not(grouping):
    store = grouping.publisher.store
    sequences = await asyncio.gather(
        *(store(f"history.r{n}", b"%d" % n, expect_header(0)) for n in range(50))
    )
    await store("history.lone", b"50")

    *burst, lone = await history(grouping)
    assert [(stored.seq, int(stored.message.data)) for stored in burst] == list(
        zip(sequences, range(50), strict=True)
    )
    assert len({stored.message.header("Nats-Batch-Id") for stored in burst} - {""}) == 1
    assert not lone.message.header("Nats-Batch-Id")
    # The orchestrator takes this header as proof that a run is new.
    assert burst[0].message.header("Nats-Expected-Last-Subject-Sequence") == "0"


async def test_a_duplicate_or_a_conflict_costs_the_rest_of_its_batch_nothing(grouping):
    store = grouping.publisher.store
    first = await store("history.old", b"old", id_header("old"))

    repeat, conflict, *others = await asyncio.gather(
        store("history.old", b"repeat", id_header("old")),
        store("history.old", b"conflict", expect_header(0)),
        *(store("history.new", b"new", id_header(f"new{n}")) for n in range(30)),
        return_exceptions=True,
    )

    assert (repeat, type(conflict), others) == (first, Conflict, list(range(first + 1, first + 31)))


async def test_a_closed_publisher_sends_nothing_that_had_gathered(grouping):
    closed = Publisher(grouping.connection, grouping.group_commit)
    closed.send("history.r", b"late")
    closed.close()
    await grouping.publisher.store("history.r", b"wanted")

    assert [stored.message.data for stored in await history(grouping)] == [b"wanted"]
