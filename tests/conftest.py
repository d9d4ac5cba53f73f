import uuid

import pytest

from dagnats.store import resources
from dagnats.store.connection import Connection, NatsOptions
from dagnats.store.store import Store
from tests.support import NatsServer, Server


@pytest.fixture
def nats_server(tmp_path):
    """A bare nats-server of the test's own."""
    server = NatsServer(tmp_path / "nats").start()
    yield server
    server.kill()


@pytest.fixture
async def store(nats_server):
    """A store that is set up, with no engine on it."""
    connection = await Connection.open(NatsOptions(nats_server.url), "test", patience=10)
    store = Store(connection, await resources.set_up(connection))
    yield store
    await store.close()


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    """A running `dagnats serve` that tests share. Keep out of each other's way with `unique`."""
    server = Server(tmp_path_factory.mktemp("server")).start()
    yield server
    server.kill()


@pytest.fixture
def make_server(tmp_path):
    """Makes servers of the test's own, not started yet."""
    made = []

    def make(**settings):
        made.append(Server(tmp_path / f"server{len(made)}", **settings))
        return made[-1]

    yield make
    for server in made:
        server.kill()


@pytest.fixture
def unique():
    """Turns a short name into one that no other test uses."""
    prefix = "t" + uuid.uuid4().hex[:8]
    return lambda name: f"{prefix}-{name}"
