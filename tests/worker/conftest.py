import pytest

from dagnats import Worker
from tests.support.tasks import Engine


@pytest.fixture
def engine(store):
    return Engine(store)


@pytest.fixture
def worker(nats_server):
    return Worker(nats_server.url, shutdown_timeout=0)
