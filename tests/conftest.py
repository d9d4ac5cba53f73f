import compileall
import uuid

import aiohttp
import pytest

import dagnats
from dagnats import Client
from dagnats.jetstream.connection import Connection, NatsOptions
from dagnats.store import resources
from dagnats.store.store import Store
from tests.support import NatsServer, Server
from tests.support.bare import Bare
from tests.support.http import Api
from tests.support.project import Project


def pytest_configure(config):
    # Under PYTHONDONTWRITEBYTECODE, each of the hundreds of processes that tests start would compile it anew.
    if not hasattr(config, "workerinput"):
        compileall.compile_dir(dagnats.__path__[0], quiet=2)


@pytest.fixture
def nats_server(tmp_path):
    """A bare nats-server of the test's own."""
    server = NatsServer(tmp_path / "nats").start()
    yield server
    server.kill()


@pytest.fixture
async def store(nats_server):
    """A store that is set up, with no engine on it."""
    connection = await Connection.open(NatsOptions(nats_server.url), "test", connect_timeout=10)
    store = Store(connection, await resources.set_up(connection, max_value_bytes=1 << 20))
    yield store
    await store.close()


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    """A running `dagnats serve` that tests share. Keep out of each other's way with `unique`."""
    server = Server(tmp_path_factory.mktemp("server"), max_value_bytes="8MiB").start()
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


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    """A JetStream server with no engine on it."""
    server = NatsServer(tmp_path_factory.mktemp("nats")).start()
    yield server.url
    server.kill()


@pytest.fixture
async def bare(url):
    bare = await Bare.connect(url)
    yield bare
    await bare.nc.close()


@pytest.fixture
async def session():
    async with aiohttp.ClientSession() as session:
        yield session


@pytest.fixture
def api(session, server):
    return Api(session, server.http)


@pytest.fixture
async def client(server):
    async with Client(server.nats_url) as client:
        yield client


@pytest.fixture
async def project(server, unique):
    async with Project(server.nats_url, unique) as project:
        yield project
