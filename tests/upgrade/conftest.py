import pytest

from dagnats.jetstream import api
from dagnats.jetstream.connection import Connection, NatsOptions
from dagnats.store import resources
from dagnats.store.store import Store
from tests.support.first_release import FirstRelease
from tests.upgrade.first import run_script

SET_UP = """
import asyncio, sys
from dagnats.store import resources
from dagnats.store.connection import Connection, NatsOptions
async def main():
    await resources.set_up(await Connection.open(NatsOptions(sys.argv[1]), "first", patience=10), shards=2)
asyncio.run(main())
"""


@pytest.fixture(scope="session")
def first(tmp_path_factory):
    return FirstRelease(tmp_path_factory.mktemp("first"), "tests")


@pytest.fixture
async def old_store(first, nats_server):
    """Made by the first release, and then set up by this one."""
    await run_script(first, "-c", SET_UP, nats_server.url)
    connection = await Connection.open(NatsOptions(nats_server.url), "test", connect_timeout=10)
    store = Store(connection, await resources.set_up(connection))
    yield store
    await store.close()


@pytest.fixture
def stream_info():
    return lambda store, stream: api.request(store.connection, f"STREAM.INFO.{stream}")
