"""A function's memory is freed as it is left, without the cycle collector."""

import gc
import weakref

import pytest

from dagnats import WorkflowContext
from tests.support.waiting import until


class Local:
    pass


@pytest.fixture
def no_collector():
    gc.disable()
    yield
    gc.enable()


@pytest.mark.parametrize("ending", ["waits", "restarts", "raises"])
async def test_its_local_variables_are_freed(scene, no_collector, ending):
    made = []

    @scene.workflow
    async def flow(is_first: bool, ctx: WorkflowContext):
        local = Local()
        made.append(weakref.ref(local))
        if is_first and ending == "restarts":
            ctx.restart(False)
        if ending == "raises":
            raise ValueError("no")
        await ctx.receive("go")

    await scene.start(flow, True)
    assert made
    await until(lambda: not any(each() for each in made), timeout=2)
