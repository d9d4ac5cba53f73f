"""The functions of docs/functions.md do what the page says."""

from types import SimpleNamespace

import pytest

from dagnats import RunFailed
from dagnats.testing import Simulation
from tests.manual.pages import ROOT, blocks


@pytest.fixture
def page():
    scope = {"__name__": __name__}
    for _, text in blocks(ROOT / "docs/functions.md"):
        exec(text, scope)
    return SimpleNamespace(**scope)


@pytest.fixture
async def sim(page):
    async with Simulation(page.worker) as sim:
        yield sim


async def steps_run(run):
    return [event.step_id async for event in run.events() if event.type == "function.step.completed"]


async def test_a_large_order_is_charged_after_approval(page, sim):
    run = await sim.start(page.checkout, page.Order("desk", 600))
    await run.approve("review")
    assert await run.result() == "paid 600"
    assert await steps_run(run) == ["reserve", "charge"]


async def test_a_released_order_is_not_charged_by_a_resume(page, sim):
    run = await sim.start(page.checkout, page.Order("desk", 600))
    await run.reject("review")
    with pytest.raises(RunFailed, match="rejected"):
        await run.result()
    await run.resume()
    with pytest.raises(RunFailed):
        await run.result()
    assert await steps_run(run) == ["reserve", "release"]


async def test_a_ticket_is_overdue_until_its_reply(page, sim):
    run = await sim.start(page.ticket)
    assert await run.state() is None
    await sim.advance("3d")
    assert await run.state() == "overdue"
    await run.send("reply", "fixed")
    assert await run.result() == "fixed"


@pytest.mark.parametrize(("force", "steps"), [(False, ["reserve", "release"]), (True, ["reserve"])])
async def test_a_cancelled_hold_is_released_unless_forced(page, sim, force, steps):
    run = await sim.start(page.hold, page.Order("lamp", 30))
    await sim.advance("1d")
    await run.cancel(force=force)
    await sim.settle()
    assert (await run.status(), await steps_run(run)) == ("cancelled", steps)
