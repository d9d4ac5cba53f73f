"""Cancelling, failing, resuming and pausing a function."""

import asyncio

import pytest

from dagnats import Conflict, StepFailed, WorkflowContext
from dagnats.protocol import functions
from tests.functions.simulated import failure, statuses
from tests.support import until


@pytest.fixture
def tidy(scene, effects):
    @scene.workflow(timeout="1d")
    async def tidy(ctx: WorkflowContext):
        await ctx.run(effects.do, "room")
        try:
            await ctx.receive("end")
        finally:
            await ctx.sleep("1h")
            await ctx.run(effects.undo, "room")

    return tidy


async def test_putting_a_function_aside_runs_no_step_of_its_handlers(scene, effects):
    unwound = []

    @scene.workflow
    async def flow(ctx: WorkflowContext):
        try:
            await ctx.receive("end")
        except BaseException as error:
            unwound.append(error)
            await ctx.run(effects.do, "caught")
        finally:
            await ctx.run(effects.do, "finally")

    run = await scene.start(flow)
    await until(lambda: unwound)
    assert not isinstance(unwound[0], Exception | asyncio.CancelledError)
    assert effects == []
    await run.send("end")
    await run.result()
    assert effects == ["finally"]


async def test_a_function_that_swallows_everything_can_still_be_put_aside(scene):
    @scene.workflow
    async def flow(ctx: WorkflowContext):
        while True:
            try:
                return await ctx.receive("end")
            except GeneratorExit:
                raise
            except BaseException:
                continue

    run = await scene.start(flow)
    await run.send("end", 1)
    assert await run.result() == 1


async def test_a_cancel_runs_finally_durably_and_a_second_changes_nothing(scene, effects, tidy):
    run = await scene.start(tidy)
    await run.cancel()
    await scene.sim.advance("30m")
    await run.cancel()
    assert (await run.status(), effects) == ("running", ["room"])
    assert (await failure(run)).status == "cancelled"
    assert effects == ["room", "undo room"]
    with pytest.raises(Conflict):
        await run.resume()


async def test_the_workflows_timeout_runs_finally_and_fails_the_run(scene, effects, tidy):
    failed = await failure(await scene.start(tidy))
    assert failed.status == "failed" and "time" in failed.error
    assert effects == ["room", "undo room"]


@pytest.mark.parametrize("after_cancel", [False, True])
async def test_a_forced_cancel_does_without_the_function(scene, effects, tidy, after_cancel):
    run = await scene.start(tidy)
    if after_cancel:
        await run.cancel()
        await scene.sim.settle()
    await run.cancel(force=True)
    await scene.sim.advance("2h")
    assert (await run.status(), effects) == ("cancelled", ["room"])


@pytest.mark.parametrize("then", ["return", "raise", "restart"])
async def test_a_caught_cancel_still_cancels(scene, effects, then):
    @scene.workflow
    async def flow(ctx: WorkflowContext):
        try:
            await ctx.receive("end")
        except asyncio.CancelledError:
            await ctx.run(effects.do, "caught")
        if then == "restart":
            ctx.restart()
        assert then == "return"

    run = await scene.start(flow)
    await run.cancel()
    assert ((await failure(run)).status, effects) == ("cancelled", ["caught"])


async def test_a_cancel_waits_for_the_running_step(scene, effects):
    begun, gate = asyncio.Event(), asyncio.Event()

    async def charge():
        begun.set()
        await gate.wait()
        effects.append("charged")

    @scene.workflow
    async def flow(ctx: WorkflowContext):
        try:
            await ctx.run(charge)
            await ctx.run(effects.do, "ship")
        finally:
            await ctx.run(effects.undo, "charge")

    run = await (await scene.open()).start(flow)
    await begun.wait()
    await run.cancel()
    gate.set()
    assert (await failure(run)).status == "cancelled"
    assert effects == ["charged", "undo charge"]


async def test_a_cancel_ends_a_wait_for_a_retry(scene, effects):
    @scene.workflow
    async def flow(ctx: WorkflowContext):
        await ctx.run(effects.fail, "ink", retries=5)

    run = await scene.start(flow)
    await run.cancel()
    assert ((await failure(run)).status, effects) == ("cancelled", ["ink"])


async def test_a_cancel_reaches_the_code_of_a_child(scene, effects, tidy):
    @scene.workflow
    async def parent(ctx: WorkflowContext):
        await ctx.child(tidy)

    await (await scene.start(parent)).cancel()
    await scene.sim.advance("2h")
    assert await scene.runs_of("tidy")[0].status() == "cancelled"
    assert effects == ["room", "undo room"]


async def test_a_paused_function_begins_nothing(scene, effects, tidy):
    run = await scene.start(tidy)
    await run.pause()
    await run.send("end")
    await scene.sim.advance("2h")
    assert "sleep" not in await statuses(run)
    await run.unpause()
    await run.result()
    assert effects == ["room", "undo room"]


async def test_a_paused_function_can_be_cancelled(scene, effects, tidy):
    run = await scene.start(tidy)
    await run.pause()
    await run.cancel()
    assert ((await failure(run)).status, effects) == ("cancelled", ["room", "undo room"])


async def test_an_exception_fails_the_run_and_mended_code_resumes_it(scene, effects):
    prices = {}

    @scene.workflow
    async def flow(ctx: WorkflowContext):
        return await ctx.run(effects.do, prices[await ctx.run(effects.do, "pen")])

    run = await scene.start(flow)
    assert "KeyError" in (await failure(run)).error
    assert "prices[await" in (await run.describe())["steps"]["_function"]["traceback"]
    prices["pen"] = 3
    await run.resume()
    assert (await run.result(), effects) == (3, ["pen", 3])


@pytest.mark.parametrize("method", ["run", "call"])
async def test_resume_tries_the_failed_step_again(scene, effects, method):
    @scene.task
    async def charge(_):
        effects.append("charge")
        assert effects.count("charge") > 1

    @scene.workflow
    async def flow(ctx: WorkflowContext):
        await ctx.run(effects.do, "reserve")
        await getattr(ctx, method)(charge, 1)
        await ctx.run(effects.do, "ship")

    run = await scene.start(flow)
    await failure(run)
    await run.resume()
    await run.result()
    assert effects == ["reserve", "charge", "charge", "ship"]


async def test_an_order_that_was_released_is_not_charged_by_a_resume(scene, effects):
    @scene.workflow
    async def flow(ctx: WorkflowContext):
        try:
            await ctx.run(effects.fail, "charge")
        except StepFailed:
            await ctx.run(effects.undo, "reserve")
            raise

    run = await scene.start(flow)
    await failure(run)
    await run.resume()
    await failure(run)
    assert effects == ["charge", "undo reserve"]


@pytest.mark.parametrize("goes_on", [False, True])
async def test_a_resume_must_reach_the_last_step(scene, effects, goes_on):
    changed = False

    @scene.workflow
    async def flow(ctx: WorkflowContext):
        if not changed:
            await ctx.run(effects.undo, "reserve")
            raise ValueError
        if goes_on:
            await ctx.run(effects.do, "charge")

    run = await scene.start(flow)
    await failure(run)
    changed = True
    await run.resume()
    assert "undo" in (await failure(run)).error
    assert effects == ["undo reserve"]


@pytest.mark.parametrize("restarts", [False, True])
async def test_steps_since_the_last_restart_are_limited(scene, effects, monkeypatch, restarts):
    monkeypatch.setattr(functions, "MAX_STEPS", 3)

    @scene.workflow
    async def flow(first: int, ctx: WorkflowContext):
        for number in range(first, 6):
            await ctx.run(effects.do, number)
            if restarts and number == 2:
                ctx.restart(3)

    run = await scene.start(flow, 0)
    if restarts:
        await run.result()
    else:
        assert "ctx.restart" in (await failure(run)).error
    assert effects == list(range(6 if restarts else 3))
