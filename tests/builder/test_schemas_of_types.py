import pytest
from pydantic import BaseModel

from dagnats import DagNatsError, InvalidInput, Workflow
from dagnats.testing import Simulation


class Line(BaseModel):
    count: int


async def test_a_list_of_models_is_a_schema():
    flow = Workflow("order", input_schema=list[Line])
    flow.sleep(1)
    async with Simulation() as sim:
        await sim.register(flow)
        await (await sim.start(flow, [Line(count=1)])).result()
        with pytest.raises(DagNatsError, match="count"):
            await (await sim.start(flow, [{"count": "one"}])).result()


def test_a_list_of_another_class_is_refused():
    with pytest.raises(InvalidInput, match="cannot make a JSON Schema"):
        Workflow("order", input_schema=list[Simulation])
