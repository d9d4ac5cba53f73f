import pytest


@pytest.fixture
def echo(api, unique):
    """Registers a workflow that needs no worker and gives its input, with triggers `t0` and so on."""

    async def register(*triggers, config=None, **fields):
        named = [{"id": unique(f"t{number}"), **trigger} for number, trigger in enumerate(triggers)]
        step = {"id": "out", "type": "respond", "config": config}
        return await api.register(unique("flow"), step, triggers=named, **fields)

    return register
