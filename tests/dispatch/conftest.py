import pytest

from dagnats.dispatch import Dispatcher, Worker
from tests.support import NatsServer
from tests.support.bare import Bare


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
async def dispatcher(url):
    async with Dispatcher(url) as dispatcher:
        yield dispatcher


@pytest.fixture
async def worker(url):
    async with Worker(url, agent="tester", shutdown_timeout=0) as worker:
        yield worker


@pytest.fixture
def capability(unique):
    return unique("code")
