"""Mistakes get an error that names them."""

from datetime import datetime

import pytest

from dagnats import DagNatsError, InvalidInput, Worker, Workflow, WorkflowContext
from tests.functions.simulated import START, Order, failure, statuses


async def echo(value=None):
    return value


def numbers():
    yield 1


CALLS = {
    "name=": lambda ctx: ctx.run(lambda: 1),
    "takes a function": lambda ctx: ctx.run(7),
    "generator": lambda ctx: ctx.run(numbers),
    "step name": lambda ctx: ctx.run(echo, name="two words"),
    "retries": lambda ctx: ctx.run(echo, retries=-1),
    "timeout": lambda ctx: ctx.run(echo, timeout="soon"),
    "colour": lambda ctx: ctx.call("echo", colour="red"),
    "task.>": lambda ctx: ctx.call("task.>"),
    "ctx.child": lambda ctx: ctx.call(Workflow("graph")),
    "not JSON": lambda ctx: ctx.call("echo", object()),
    "too large": lambda ctx: ctx.set_state("x" * (9 << 20)),
    "a/b c": lambda ctx: ctx.child("a/b c"),
    "duration or until": lambda ctx: ctx.sleep(),
    "not both": lambda ctx: ctx.sleep(1, until=START),
    "time zone": lambda ctx: ctx.sleep(until=datetime.fromisoformat("2031-01-01")),
    "duration": lambda ctx: ctx.sleep("400d"),
    "where and equals": lambda ctx: ctx.wait_for_event("paid", where="id"),
    "event name": lambda ctx: ctx.wait_for_event("*"),
    "topic": lambda ctx: ctx.receive(""),
    "patch id": lambda ctx: ctx.patched("a b"),
}


@pytest.mark.parametrize("cause", CALLS)
async def test_a_bad_call_raises_in_the_function_and_makes_no_step(scene, cause):
    @scene.workflow
    async def flow(ctx: WorkflowContext):
        try:
            await CALLS[cause](ctx)
        except (DagNatsError, TypeError) as error:
            return str(error)

    run = await scene.start(flow)
    assert cause in await run.result()
    assert await statuses(run) == {}


@pytest.mark.parametrize(("input", "cause"), [({"item": 1}, "$.item"), ({"item": "pen"}, "invalid output")])
async def test_an_input_or_output_that_does_not_fit_fails_the_run(scene, input, cause):
    @scene.workflow
    async def flow(order: Order):
        return object()

    assert cause in (await failure(await scene.start(flow, input))).error


async def test_a_step_may_have_the_name_of_another_steps_id(scene):
    names = ["a", "a", "a-2", "a-3", "a", "_function"]

    @scene.workflow
    async def flow(ctx: WorkflowContext):
        return [await ctx.run(echo, number, name=name) for number, name in enumerate(names)]

    run = await scene.start(flow)
    assert await run.result() == list(range(6))
    assert len(await statuses(run)) == 6


async def test_bad_messages_are_refused(scene):
    @scene.workflow
    async def flow(ctx: WorkflowContext):
        return await ctx.receive("chat")

    graph = Workflow("graph")
    graph.sleep("1h")
    run = await scene.start(flow)
    await scene.sim.register(graph)
    with pytest.raises(DagNatsError, match="function"):
        await (await scene.start(graph)).send("chat")
    with pytest.raises(InvalidInput, match="topic"):
        await run.send("a b")
    with pytest.raises(InvalidInput, match="not JSON"):
        await run.send("chat", object())
    await run.send("chat", 1)
    assert await run.result() == 1


def test_bad_declarations_are_refused():
    worker = Worker()
    worker.workflow(echo)
    for declare, cause in [
        (lambda: worker.workflow(echo), "already"),
        (lambda: worker.workflow("plain")(lambda: 1), "async"),
        (lambda: worker.workflow("a b")(echo), "workflow name"),
        (lambda: worker.workflow("idle", concurrency=0)(echo), "concurrency"),
        (lambda: worker.workflow("red", colour="red")(echo), "colour"),
    ]:
        with pytest.raises((InvalidInput, TypeError), match=cause):
            declare()


async def test_a_worker_on_the_bridge_refuses_functions(server):
    worker = Worker(bridge_url=server.http)
    worker.workflow(echo)
    with pytest.raises(InvalidInput, match="echo needs NATS"):
        await worker.__aenter__()
