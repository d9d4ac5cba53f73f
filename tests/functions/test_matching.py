"""Code that changes under an open run, and the checks of a simulation's replays."""

import asyncio
import itertools
from functools import partial

import pytest

from dagnats import TaskContext, WorkflowContext
from tests.functions.simulated import Order, failure


@pytest.fixture
def change(scene):
    """Runs `old` and then a wait, and puts `new` in its place during that wait."""

    async def change(old, new):
        body = old

        @scene.workflow
        async def flow(ctx: WorkflowContext):
            result = await body(ctx)
            await ctx.receive("end")
            return result

        run = await scene.start(flow)
        body = new
        await run.send("end")
        return run

    return change


def in_turn(*calls):
    """A body of calls of `ctx.run`, each a function and its arguments."""

    async def body(ctx):
        return [await ctx.run(*call) for call in calls]

    return body


async def test_steps_may_change_places(change, effects):
    a, b = (effects.do, "a"), (effects.do, "b")
    run = await change(in_turn(a, b), in_turn(b, a))
    assert (await run.result(), effects) == (["b", "a"], ["a", "b"])


async def test_a_step_may_be_added_and_another_removed(change, effects):
    run = await change(
        in_turn((effects.do, "a"), (effects.do, "b")), in_turn((effects.undo, "c"), (effects.do, "b"))
    )
    assert (await run.result(), effects) == ([None, "b"], ["a", "b", "undo c"])


async def test_repeats_claim_the_oldest_first(change):
    counter = itertools.count()

    async def draw():
        return next(counter)

    run = await change(in_turn([draw], [draw]), in_turn([draw], [draw], [draw]))
    assert await run.result() == [0, 1, 2]


async def test_only_canonical_json_is_compared(change, effects):
    class Shop:
        async def buy(self, *_):
            effects.append("buy")

    run = await change(
        lambda ctx: ctx.run(Shop().buy, {"total": 1, "item": "pen"}, object(), retries=1),
        lambda ctx: ctx.run(Shop().buy, Order("pen"), object(), timeout="1m"),
    )
    await run.result()
    assert effects == ["buy"]


@pytest.mark.parametrize("method", ["run", "call", "child"])
async def test_with_a_name_nothing_is_compared(scene, change, effects, method):
    scene.task("do")(effects.do)

    @scene.workflow
    async def do(value):
        return value

    target = effects.do if method == "run" else "do"

    def body(value):
        return lambda ctx: getattr(ctx, method)(target, value, name="fixed")

    assert await (await change(body("old"), body("new"))).result() == "old"


async def test_a_call_with_no_match_waits_for_the_rest_of_the_replay(change, effects):
    async def new(ctx):
        return await asyncio.gather(
            ctx.run(effects.do, "c"), in_turn((effects.do, "a"), (effects.do, "b"))(ctx)
        )

    run = await change(in_turn((effects.do, "a"), (effects.do, "b")), new)
    assert (await run.result(), effects) == (["c", ["a", "b"]], ["a", "b", "c"])


async def echo(value=None):
    return value


@pytest.mark.parametrize(
    "call",
    [
        lambda ctx, value: ctx.run(echo, value),
        lambda ctx, value: ctx.run(partial(echo, value=value)),
        lambda ctx, value: ctx.call("echo", value),
        lambda ctx, value: ctx.child("echo", value),
        lambda ctx, value: ctx.approval("echo", show=value),
        lambda ctx, value: ctx.wait_for_event("echo", where="id", equals=value),
    ],
    ids=["arguments", "keywords", "call", "child", "show", "equals"],
)
async def test_other_arguments_are_a_mismatch_that_cannot_be_caught(scene, effects, call):
    scene.task(echo)
    scene.workflow(echo)
    value = 1

    @scene.workflow
    async def flow(ctx: WorkflowContext):
        try:
            await asyncio.gather(call(ctx, value), ctx.receive("end"))
        except Exception:
            await ctx.run(effects.do, "refund")

    run = await scene.start(flow)
    value = 2
    await run.send("end")
    assert "stored step echo" in (await failure(run)).error
    assert effects == []


async def test_a_result_that_no_longer_decodes_is_a_mismatch(change):
    async def typed(value) -> Order:
        raise AssertionError

    run = await change(lambda ctx: ctx.run(echo, 1, name="load"), lambda ctx: ctx.run(typed, 1, name="load"))
    assert "step load does not decode" in (await failure(run)).error


async def test_a_task_id_does_not_depend_on_the_order_of_calls(scene):
    async def task_id(_, ctx: TaskContext):
        return ctx.task_id

    @scene.workflow
    async def flow(values: list[str], ctx: WorkflowContext):
        return [(await ctx.run(task_id, each)).replace(ctx.run_id, "RUN") for each in values]

    a, b, again = await scene.result(flow, ["a", "b", "a"])
    assert len({a, b, again}) == 3 and "RUN" in a
    assert await scene.result(flow, ["b", "a", "a"]) == [b, a, again]


async def test_patched_guards_a_step_that_is_added_to_a_loop(scene, effects):
    deployed = False

    @scene.workflow
    async def flow(ctx: WorkflowContext):
        for _ in range(4):
            number = await ctx.receive("next")
            if deployed and await ctx.patched("audit"):
                await ctx.run(effects.undo, number)
            await ctx.run(effects.do, number)

    run = await scene.start(flow)
    for number in range(4):
        deployed = number >= 2
        await run.send("next", number)
        await scene.sim.settle()
    await run.result()
    assert effects == [0, 1, "undo 2", 2, "undo 3", 3]


async def test_a_simulation_catches_a_value_that_differs_on_a_replay(scene):
    counter = itertools.count()

    @scene.workflow
    async def flow(ctx: WorkflowContext):
        await ctx.run(echo, next(counter))

    assert "stored step echo" in (await failure(await scene.start(flow))).error


async def within_timeout(ctx):
    async with asyncio.timeout(60):
        await ctx.receive("never")


@pytest.mark.parametrize(
    "body",
    [lambda _: asyncio.sleep(60), lambda ctx: asyncio.wait_for(ctx.receive("never"), 60), within_timeout],
    ids=["sleep", "wait_for", "timeout"],
)
async def test_a_simulation_catches_asyncios_timers_outside_steps(scene, effects, body):
    @scene.workflow
    async def flow(ctx: WorkflowContext):
        await ctx.run(asyncio.sleep, 0.001)
        await ctx.run(effects.do, "slept")
        await body(ctx)

    assert "race ctx.sleep" in (await failure(await scene.start(flow))).error
    assert effects == ["slept"]
