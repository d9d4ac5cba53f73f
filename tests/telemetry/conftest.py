import aiohttp
import pytest

from tests.support.http import Api


@pytest.fixture
async def session():
    async with aiohttp.ClientSession() as session:
        yield session


@pytest.fixture
def api(session, server):
    return Api(session, server.http)
