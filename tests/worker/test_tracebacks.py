import contextlib

import pytest

from dagnats import RunFailed, StepFailed, Worker, Workflow
from dagnats.testing import Simulation
from dagnats.worker.tracebacks import traceback_of


def look_up(value=None):
    password = "".join(["hunter", "2"])
    raise KeyError(len(password))


async def failure(sim, flow, input=None):
    run = await sim.start(flow, input)
    with pytest.raises(RunFailed) as failed:
        await run.result()
    return failed.value, (await run.describe())["steps"]


@pytest.mark.parametrize("items", [3, 101])
async def test_a_failed_map_shows_its_items_traceback(items):
    worker, flow = Worker(), Workflow("flow")
    flow.map(worker.task("a")(lambda n: n or look_up()), id="each")
    async with Simulation(worker) as sim:
        failed, steps = await failure(sim, await sim.register(flow), [*range(items)][::-1])
    assert "in look_up" in failed.traceback and steps["each"]["traceback"] == failed.traceback
    assert "hunter2" not in failed.traceback and "runner.py" not in failed.traceback
    assert ("traceback" in steps["each"]["map_instances"][-1]) == (items == 3)


async def test_a_function_that_lets_a_failure_through_shows_the_steps_frames_too():
    worker = Worker()

    @worker.workflow(retries=0)
    async def careless(ctx):
        with contextlib.suppress(StepFailed):
            await ctx.run(lambda: 1 / 0, name="divide")
        await ctx.run(look_up)

    async with Simulation(worker) as sim:
        failed, _ = await failure(sim, careless)
    assert failed.traceback.index("in look_up") < failed.traceback.index("in careless")
    assert "ZeroDivisionError" not in failed.traceback


async def test_a_long_message_leaves_room_for_the_frames_and_success_drops_them(caplog):
    caplog.set_level("ERROR")  # pytest-xdist crashes on a captured warning with a lone surrogate
    worker, flow = Worker(), Workflow("flow")

    @worker.task
    async def wordy(ctx):
        if ctx.attempt == 1:
            raise ValueError("\udc80" * 100_000)

    flow.step(wordy, retries=1)
    async with Simulation(worker) as sim:
        run = await sim.start(await sim.register(flow))
        await sim.settle()
        traceback = (await run.describe())["steps"]["wordy"]["traceback"]
        assert "in wordy" in traceback and len(traceback) <= 8000
        await run.result()
        assert "traceback" not in (await run.describe())["steps"]["wordy"]


def test_a_long_chain_of_causes_is_cut_to_its_end():
    error = None
    for number in range(50):
        try:
            raise ValueError(f"{'x' * 1000} {number}") from error
        except ValueError as raised:
            error = raised
    text = traceback_of(error)
    assert len(text) == 8000
    assert text.endswith(" 49\n")
