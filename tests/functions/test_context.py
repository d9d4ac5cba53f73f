"""Each method of `WorkflowContext`."""

import asyncio
import logging
import threading
from datetime import timedelta
from functools import partial

import pytest

from dagnats import (
    Conflict,
    PermanentError,
    Rejected,
    Retry,
    StepFailed,
    TaskContext,
    Workflow,
    WorkflowContext,
)
from tests.functions.simulated import START, Order, failure, statuses


async def caught(step):
    try:
        await step
    except StepFailed as error:
        return [error.step_id, error.error_type, error.error]


async def test_run_takes_any_callable_and_names_its_step(scene, effects):
    def on_main_thread():
        return threading.current_thread() is threading.main_thread()

    @scene.workflow
    async def flow(ctx: WorkflowContext):
        return [
            await ctx.run(effects.do, "a"),
            await ctx.run(effects.do, "a"),
            await ctx.run(partial(effects.do, what="b")),
            await ctx.run(lambda: 4, name="four"),
            await ctx.run(on_main_thread),
        ]

    run = await scene.start(flow)
    assert await run.result() == ["a", "a", "b", 4, False]
    assert list(await statuses(run)) == ["do", "do-2", "do-3", "four", "on_main_thread"]
    assert effects == ["a", "a", "b"]


async def test_a_result_is_decoded_the_first_time_as_on_a_replay(scene):
    seen = []

    async def typed(item) -> Order:
        return {"item": item}

    async def untyped(order):
        return order, 2

    @scene.workflow
    async def flow(order: Order, ctx: WorkflowContext):
        seen.append(await asyncio.gather(ctx.run(typed, order.item), ctx.run(untyped, order)))
        await ctx.sleep(1)

    await scene.result(flow, Order("pen"))
    assert len(seen) > 1
    assert seen == [[Order("pen"), [{"item": "pen", "total": 1}, 2]]] * len(seen)


async def test_a_result_that_cannot_be_stored_or_decoded_fails_its_step(scene):
    async def mistyped() -> int:
        return "seven"

    @scene.workflow
    async def flow(ctx: WorkflowContext):
        return await caught(ctx.run(mistyped)), await caught(ctx.run(lambda: object(), name="opaque"))

    first, second = await scene.result(flow)
    assert "return type" in first[2]
    assert second[0] == "opaque"


async def test_a_step_gets_a_task_context_and_not_the_functions(scene):
    async def who(prefix, ctx: TaskContext):
        return [prefix, ctx.run_id, ctx.step_id]

    @scene.workflow
    async def flow(ctx: WorkflowContext):
        async def nested():
            await ctx.sleep(1)

        failures = [await caught(ctx.run(nested)), await caught(ctx.run(lambda: ctx.now(), name="thread"))]
        return await ctx.run(who, "x"), [each[1] for each in failures]

    run = await scene.start(flow)
    assert await run.result() == [["x", run.id, "who"], ["RuntimeError"] * 2]


async def test_retries_wait_and_are_counted(scene):
    async def flaky(ctx: TaskContext):
        if ctx.attempt < 3:
            raise OSError("busy")
        return ctx.attempt

    @scene.workflow
    async def flow(ctx: WorkflowContext):
        return await ctx.run(flaky, retries=Retry(5, delay="1m"))

    run = await scene.start(flow)
    assert await run.result() == 3
    assert scene.sim.now - START == timedelta(minutes=2)
    assert (await run.describe())["steps"]["flaky"]["attempts"] == 3


async def test_a_workflows_retries_are_for_its_steps(scene, effects):
    async def hopeless():
        effects.append("hopeless")
        raise PermanentError("never")

    @scene.workflow(retries=2)
    async def flow(ctx: WorkflowContext):
        await caught(ctx.run(effects.fail, "default"))
        await caught(ctx.run(effects.fail, "own", retries=0))
        await caught(ctx.run(hopeless))
        raise KeyError("the function")

    run = await scene.start(flow)
    await failure(run)
    assert effects == ["default"] * 3 + ["own", "hopeless"]
    assert [each.type async for each in run.events()].count("function.raised") == 1


async def test_every_kind_of_failure_is_a_step_failed(scene, effects):
    scene.task("remote")(effects.fail)

    @scene.workflow
    async def broken():
        raise LookupError("no child")

    @scene.workflow
    async def flow(ctx: WorkflowContext):
        steps = (
            ctx.run(effects.fail, "ink"),
            ctx.call("remote", "paper"),
            ctx.child(broken),
            ctx.child("absent"),
        )
        return await asyncio.gather(*map(caught, steps))

    inline, queued, child, absent = await scene.result(flow)
    assert inline[:2] == ["fail", "ValueError"] and "no ink" in inline[2]
    assert queued[:2] == ["remote", "ValueError"] and "no paper" in queued[2]
    assert child[:2] == ["broken", "LookupError"] and "no child" in child[2]
    assert "absent" in absent[2]


async def test_call_queues_a_task_with_a_graph_steps_options(scene):
    @scene.task
    async def price(order: Order, ctx: TaskContext) -> Order:
        if ctx.attempt == 1:
            raise OSError("busy")
        return Order(order.item, 9)

    @scene.workflow
    async def flow(ctx: WorkflowContext):
        annotated = await ctx.call(price, Order("a"), retries=1)
        typed = await ctx.call("price", Order("b"), type=Order, retries=1, name="again")
        scene.sim.slow_down(price, "1h")
        return annotated.total, typed.item, (await caught(ctx.call(price, Order("c"), timeout="1m")))[0]

    assert await scene.result(flow) == [9, "b", "price-2"]


async def test_a_child_is_a_function_or_a_graph_and_may_be_detached(scene):
    @scene.task
    async def double(number):
        return 2 * number

    graph = Workflow("graph")
    graph.step(double)

    @scene.workflow
    async def pack(item: str, ctx: WorkflowContext) -> Order:
        await ctx.sleep("1h")
        return Order(item)

    @scene.workflow
    async def flow(ctx: WorkflowContext):
        order = await ctx.child(pack, "pen")
        return order.item, await ctx.child(graph, 4), await ctx.child(pack, "ink", detach=True)

    await (await scene.open()).register(graph)
    item, doubled, detached = await scene.result(flow)
    assert (item, doubled) == ("pen", 8)
    child = scene.sim.run(detached["child_run_id"])
    assert await child.status() == "running"
    assert await child.result(type=Order) == Order("ink")


async def test_sleep_moves_now(scene):
    @scene.workflow
    async def flow(ctx: WorkflowContext):
        times = [ctx.now()]
        for options in ({"duration": "2h"}, {"until": START + timedelta(days=1)}, {"until": START}):
            await ctx.sleep(**options)
            times.append(ctx.now())
        return [round((each - START).total_seconds() / 3600, 2) for each in times]

    assert await scene.result(flow) == [0, 2, 24, 24]


async def test_wait_for_event_matches_and_looks_back(scene):
    @scene.workflow
    async def flow(item: str, ctx: WorkflowContext):
        early = await ctx.wait_for_event("opened", lookback="1h")
        paid = await ctx.wait_for_event("paid", where="item", equals=item, type=Order)
        return early, paid.total

    await (await scene.open()).send_event("opened", {"at": 9})
    run = await scene.start(flow, "pen")
    await scene.sim.send_event("paid", Order("ink", 1))
    await scene.sim.send_event("paid", Order("pen", 2))
    assert await run.result() == [{"at": 9}, 2]


async def test_an_approval_is_listed_and_decided(scene):
    @scene.workflow
    async def flow(ctx: WorkflowContext):
        granted = await ctx.approval("review", show=Order("pen"), description="Too dear?")
        try:
            await ctx.approval("review")
        except Rejected as rejected:
            return granted, rejected.body

    run = await scene.start(flow)
    [pending] = await scene.sim.list_approvals()
    assert (pending.step_id, pending.description) == ("review", "Too dear?")
    assert pending.input == {"item": "pen", "total": 1}
    await run.approve("review", body={"by": "a"})
    await run.reject("review-2", body={"why": "b"})
    assert await run.result() == [{"by": "a"}, {"why": "b"}]


@pytest.mark.parametrize("method", ["wait_for_event", "approval", "receive"])
@pytest.mark.parametrize("seconds", [0, 90])
async def test_a_wait_that_runs_out_raises_timeout_error(scene, method, seconds):
    @scene.workflow
    async def flow(ctx: WorkflowContext):
        try:
            await getattr(ctx, method)("never", timeout=seconds)
        except TimeoutError:
            return round((ctx.now() - START).total_seconds())

    assert await scene.result(flow) == seconds


async def test_messages_are_received_once_and_in_order(scene):
    @scene.workflow
    async def flow(ctx: WorkflowContext):
        order = await ctx.receive("go", type=Order)
        return [order.item] + [await ctx.receive("chat") for _ in range(3)]

    run = await scene.start(flow)
    await run.send("chat", 1, idempotency_key="k")
    await run.send("chat", 2)
    await run.send("go", Order("pen"))
    await scene.sim.advance("30d")
    await run.send("chat", "repeated", idempotency_key="k")
    await run.send("chat", None)
    assert await run.result() == ["pen", 1, 2, None]
    with pytest.raises(Conflict):
        await run.send("chat", 4)


async def test_state_is_the_last_that_was_set(scene):
    @scene.workflow
    async def flow(ctx: WorkflowContext):
        for _ in range(2):
            await ctx.set_state(Order(await ctx.receive("item")))

    run = await scene.start(flow)
    assert await run.state() is None
    await run.send("item", "pen")
    assert await run.state(type=Order) == Order("pen")
    await run.send("item", "ink")
    await run.result()
    assert (await run.describe())["state"] == {"item": "ink", "total": 1}


async def test_time_and_chance_repeat_on_a_replay_but_not_between_runs(scene):
    seen = {}

    @scene.workflow
    async def flow(ctx: WorkflowContext):
        seen.setdefault(ctx.run_id, []).append((ctx.now(), ctx.random.random(), ctx.uuid(), ctx.uuid()))
        await ctx.sleep("1h")

    for run in [await scene.start(flow), await scene.start(flow)]:
        await run.result()
    one, other = seen.values()
    assert len(one) > 1 and len(set(one)) == 1
    assert len({*one[0][1:], *other[0][1:]}) == 6


async def test_stream_and_logger_are_silent_on_a_replay(scene, effects, caplog):
    caplog.set_level(logging.INFO, "dagnats.task")

    @scene.workflow
    async def flow(ctx: WorkflowContext):
        for number, step in enumerate([partial(ctx.run, effects.do, 1), partial(ctx.sleep, 1)] * 2):
            await ctx.stream(number)
            ctx.logger.info("line %d", number)
            await step()
        await ctx.stream(4)

    run = await scene.start(flow)
    await run.result()
    assert [chunk.data for chunk in run.streamed] == [b"%d" % number for number in range(5)]
    assert [each.args for each in caplog.records if each.msg.endswith("line %d")] == [(0,), (1,), (2,), (3,)]


async def test_restart_keeps_state_and_messages_and_repeats_no_id(scene, effects):
    ids = []

    async def note(uuid, ctx: TaskContext):
        ids.extend([uuid, ctx.task_id, ctx.step_id])

    @scene.workflow
    async def child(ctx: WorkflowContext):
        await ctx.run(lambda run_id: ids.append(run_id), ctx.run_id, name="note")

    @scene.workflow
    async def flow(heard: list[int], ctx: WorkflowContext):
        if len(heard) == 3:
            return heard
        try:
            await ctx.run(note, ctx.uuid(), name="note")
            await ctx.child(child)
            heard = [*heard, await ctx.receive("chat")]
            await ctx.set_state(heard)
            ctx.restart(heard)
        except Exception:
            await ctx.run(effects.do, "caught")
        finally:
            await ctx.run(effects.do, "finally")

    run = await scene.start(flow, [])
    await run.send("chat", 1, idempotency_key="k")
    await run.send("chat", 2)
    assert await run.state() == [1, 2]
    assert list(await statuses(run)) == ["note-3", "child-3", "chat-3"]
    await run.send("chat", 1, idempotency_key="k")
    await run.send("chat", 3)
    assert await run.result() == [1, 2, 3]
    assert len(set(ids)) == len(ids) == 12
    assert effects == ["finally"] * 3
