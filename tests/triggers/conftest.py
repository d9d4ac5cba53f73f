import aiohttp
import pytest

from dagnats import Client
from tests.support.http import Api


@pytest.fixture
async def api(server):
    async with aiohttp.ClientSession() as session:
        yield Api(session, server.http)


@pytest.fixture
async def client(server):
    async with Client(server.nats_url) as client:
        yield client


@pytest.fixture
def echo(api, unique):
    """Registers a workflow that needs no worker and gives its input, with triggers `t0` and so on."""

    async def register(*triggers, config=None, **fields):
        named = [{"id": unique(f"t{number}"), **trigger} for number, trigger in enumerate(triggers)]
        step = {"id": "out", "type": "respond", "config": config}
        return await api.register(unique("flow"), step, triggers=named, **fields)

    return register
