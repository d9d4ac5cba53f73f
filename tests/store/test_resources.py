import pytest

from dagnats.errors import Unavailable
from dagnats.jetstream import api
from dagnats.jetstream.connection import Connection, NatsOptions
from dagnats.protocol import subjects
from dagnats.store import resources
from dagnats.store.layout import FORMAT_VERSION, IncompatibleStore, Layout, read_layout


@pytest.fixture
async def bare(nats_server):
    connection = await Connection.open(NatsOptions(nats_server.url), "test", connect_timeout=10)
    yield connection
    await connection.close()


async def config_of(connection, stream):
    return (await api.request(connection, f"STREAM.INFO.{stream}"))["config"]


async def test_a_store_keeps_the_shards_that_it_was_made_with(bare):
    with pytest.raises(Unavailable, match="not set up"):
        await read_layout(bare)
    made = await resources.set_up(bare, shards=3)
    assert made == await resources.set_up(bare) == await read_layout(bare) == Layout(3, 1)
    with pytest.raises(IncompatibleStore, match="3 shards"):
        await resources.set_up(bare, shards=4)


async def test_the_server_puts_a_run_in_the_shard_that_we_compute(store):
    for run_id in (f"run{n}" for n in range(40)):
        seq = await store.publisher.store(subjects.history(run_id), b"{}")
        stored = await api.get_message(store.connection, subjects.HISTORY, seq=seq)
        assert stored.message.subject == f"history.{subjects.shard_of(run_id, 16)}.{run_id}"


async def test_an_existing_stream_gains_features_and_keeps_its_limits(bare):
    theirs = {"name": subjects.TASKS, "subjects": ["task.>"], "retention": "workqueue", "max_msgs": 77}
    await api.request(bare, f"STREAM.CREATE.{subjects.TASKS}", theirs)
    await resources.set_up(bare)
    config = await config_of(bare, subjects.TASKS)
    assert (config["allow_atomic"], config["max_msgs"]) == (True, 77)


@pytest.mark.parametrize(
    ("metadata", "cause"),
    [({}, "made by another program"), ({"dagnats.format": str(FORMAT_VERSION + 1)}, "upgrade")],
)
async def test_a_foreign_or_newer_history_is_refused_and_left_untouched(bare, metadata, cause):
    theirs = {"name": subjects.HISTORY, "subjects": ["history.>"], "metadata": metadata}
    await api.request(bare, f"STREAM.CREATE.{subjects.HISTORY}", theirs)
    before = await config_of(bare, subjects.HISTORY)
    for attempt in (resources.set_up, read_layout):
        with pytest.raises(IncompatibleStore, match=cause):
            await attempt(bare)
    assert await config_of(bare, subjects.HISTORY) == before
    assert (await api.request(bare, "STREAM.NAMES"))["streams"] == [subjects.HISTORY]


async def test_an_old_server_is_refused(bare):
    bare.server_version = "2.9.25"
    with pytest.raises(IncompatibleStore, match=r"2\.9\.25; DagNats needs 2\.14"):
        await resources.set_up(bare)
