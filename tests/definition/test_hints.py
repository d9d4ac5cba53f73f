import pytest

from dagnats import InvalidDefinition
from dagnats.testing import Simulation


async def test_a_key_that_is_near_none_gets_no_guess():
    async with Simulation() as sim:
        with pytest.raises(InvalidDefinition, match="errors: unknown key; the keys here are name, "):
            await sim.register({"name": "flow", "errors": "collect", "steps": [{"id": "a", "task": "a"}]})
