import pytest

from dagnats.dispatch import Dispatcher, Worker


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
