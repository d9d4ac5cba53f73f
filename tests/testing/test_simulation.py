import asyncio
import threading
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import pytest

from dagnats import (
    Conflict,
    DagNatsError,
    InvalidDefinition,
    InvalidInput,
    NotFound,
    PermanentError,
    RateLimit,
    Retry,
    RetryAfter,
    RunFailed,
    TaskContext,
    Worker,
    Workflow,
)
from dagnats.testing import Simulation, Stuck

START = datetime(2030, 1, 1, tzinfo=UTC)


@dataclass
class Order:
    id: int


@pytest.fixture
def worker():
    worker = Worker()

    @worker.task
    async def echo(value):
        return value

    @worker.task
    def double(number: int):
        return 2 * number

    @worker.task
    async def refuse():
        raise PermanentError("no")

    return worker


@pytest.fixture
async def sim(worker):
    async with Simulation(worker, now=START) as sim:
        yield sim


@pytest.fixture
def flow():
    return Workflow("flow")


async def start(sim, flow, *input):
    return await sim.start(await sim.register(flow), *input)


async def failure_of(run):
    with pytest.raises(RunFailed) as caught:
        await run.result()
    return caught.value


def elapsed(sim):
    return (sim.now - START).total_seconds()


async def test_async_and_plain_handlers_feed_each_other(sim, flow):
    doubled = flow.map("double", over=flow.step("echo"))
    flow.step("echo", id="join", after=[doubled, flow.step("echo", id="same")])
    run = await start(sim, flow, [1, 2, 3])
    assert await run.result() == {"double": [2, 4, 6], "same": [1, 2, 3]}
    assert (await run.status(), elapsed(sim)) == ("completed", 0)
    types = [event.type async for event in run.events()]
    assert (types[0], types[-1]) == ("workflow.started", "workflow.completed")


async def test_a_month_of_sleep_passes_when_it_is_asked_to(sim, flow):
    flow.step("echo", after=flow.sleep("30d"))
    run = await start(sim, flow, {"id": 7})
    await sim.advance(timedelta(days=29))
    assert (await run.status(), sim.inputs("echo")) == ("running", [])
    with pytest.raises(TimeoutError, match="sleep waits for the end of its sleep at 2030-01-31"):
        await run.result(timeout="1h")
    assert await run.result(type=Order) == Order(7)
    assert sim.now == START + timedelta(days=30)


async def test_retries_wait_as_their_policy_says(sim, flow):
    times = []

    async def flaky(ctx):
        times.append(elapsed(sim))
        if ctx.attempt == 4:
            raise RetryAfter(100)
        if ctx.attempt < 4:
            raise OSError("down")
        return ctx.attempt

    sim.replace("echo", flaky)
    flow.step("echo", retries=Retry(9, delay=10, backoff="exponential", max_delay=30))
    assert await (await start(sim, flow)).result() == 5
    assert times == [0, 10, 30, 60, 160]


async def test_time_stands_still_while_a_handler_works(sim, flow):
    release = threading.Event()
    sim.replace("echo", lambda: release.wait(60))
    flow.step("echo", timeout="1h")
    run = await start(sim, flow)
    asyncio.get_running_loop().call_later(0.05, release.set)
    assert (await run.result(), elapsed(sim)) == (True, 0)


async def test_a_slow_task_times_out_without_its_handler(sim, flow):
    sim.slow_down("refuse", "1h")
    flow.step("refuse", timeout="10m", retries=1)
    assert "step timeout exceeded (10m)" in (await failure_of(await start(sim, flow))).error
    assert elapsed(sim) == 600 + 5 + 600


async def test_a_pause_keeps_its_checkpoint(sim, flow):
    async def poll(ctx: TaskContext):
        polls = await ctx.load_checkpoint() or 0
        await ctx.stream(polls)
        if polls < 3:
            ctx.pause(timedelta(minutes=20), checkpoint=polls + 1)
        return ctx.attempt

    sim.replace("poll", poll)
    flow.step(poll)
    run = await start(sim, flow)
    assert (await run.result(), elapsed(sim)) == (1, 3600)
    assert [(chunk.step_id, chunk.value) for chunk in run.streamed] == [("poll", n) for n in range(4)]


async def test_an_agent_loop_gets_what_it_continued_with(sim, flow):
    def think(goal: int, ctx: TaskContext):
        total = (ctx.previous() or 0) + 1
        return total if total == goal else ctx.continue_loop(total)

    sim.replace(think, think)
    flow.agent_loop(think, max_iterations=5, loop_delay="1m")
    assert (await (await start(sim, flow, 3)).result(), elapsed(sim)) == (3, 120)
    assert "max iterations (5)" in (await failure_of(await sim.start("flow", 6))).error


async def listen(ctx: TaskContext):
    return await ctx.wait_signal("go", timeout=timedelta(days=2))


def listen_in_a_thread(ctx: TaskContext):
    return ctx.blocking.wait_signal("go", timeout=2 * 86400)


@pytest.mark.parametrize("handler", [listen, listen_in_a_thread])
async def test_signals_and_their_timeouts_are_in_virtual_time(sim, flow, handler):
    sim.replace("listen", handler)
    flow.step("listen")
    heard, unheard = await start(sim, flow), await sim.start("flow")
    await sim.advance("1d")
    await heard.signal("go", [1])
    assert (await heard.result(), elapsed(sim)) == ([1], 86400)
    assert "no signal go within" in (await failure_of(unheard)).error
    assert elapsed(sim) == 2 * 86400


async def test_one_handler_signals_another(sim, flow):
    sim.replace("listen", listen)
    sim.replace("tell", lambda ctx: ctx.blocking.send_signal("go", "now"))
    flow.step("listen")
    flow.step("tell", after=flow.sleep(60))
    assert await (await start(sim, flow)).result() == {"listen": "now", "tell": None}


async def test_cancel_interrupts_a_handler(sim, flow):
    began, ended = asyncio.Event(), []

    async def stay():
        began.set()
        try:
            await asyncio.Event().wait()
        finally:
            ended.append(True)

    sim.replace("stay", stay)
    flow.map("stay")
    run = await start(sim, flow, [1, 2])
    await began.wait()
    await run.cancel()
    await sim.settle()
    assert (await run.status(), ended) == ("cancelled", [True, True])
    with pytest.raises(Conflict):
        await run.cancel()


async def test_a_run_that_cannot_end_says_what_it_waits_for(sim, flow):
    sim.replace("listen", lambda ctx: ctx.blocking.wait_signal("never"))
    flow.step("listen")
    with pytest.raises(Stuck, match="step listen waits for the signal never"):
        await (await start(sim, flow)).result()


async def test_a_missing_handler_is_named_before_any_timeout_passes(sim):
    flow = Workflow("flow", timeout="1h")
    flow.step("echo", group="gpu")
    run = await start(sim, flow, 1)
    with pytest.raises(Stuck, match=r"needs a handler for echo\.gpu"):
        await run.result()
    sim.replace("echo", lambda: "late")
    assert await run.result() == "late"


async def test_an_event_releases_only_its_own_waiter(sim, flow):
    order = flow.step("echo")
    flow.wait_for_event("paid", where="order.id", equals=order.output("id"), timeout="1d", after=order)
    first, second = await start(sim, flow, {"id": 1}), await sim.start("flow", {"id": 2})
    await sim.send_event("paid", {"order": {"id": "1"}})
    assert await first.result() == {"order": {"id": "1"}}
    assert (await second.result(), elapsed(sim)) == ({"timeout": True}, 86400)


@pytest.mark.parametrize(("lookback", "output"), [(None, {"timeout": True}), ("1m", {"id": 1})])
async def test_an_earlier_event_needs_a_lookback(sim, flow, lookback, output):
    await sim.send_event("paid", {"id": 1})
    flow.wait_for_event("paid", where="id", equals=flow.input("id"), timeout="1d", lookback=lookback)
    assert await (await start(sim, flow, {"id": 1})).result() == output


async def test_an_event_cancels_a_run(sim, flow):
    flow.cancel_on("gone", where="id", equals=flow.input("id"))
    flow.sleep("1h")
    runs = [await start(sim, flow, {"id": number}) for number in (1, 2)]
    await sim.send_event("gone", {"id": 2})
    assert [await run.status() for run in runs] == ["running", "cancelled"]


async def test_approvals_are_granted_rejected_or_expire(sim, flow):
    flow.approval("ask.finance", timeout="2d", after=flow.step("echo"))
    granted, rejected, ignored = [await start(sim, flow) for _ in range(3)]
    await granted.approve("approval", body={"by": "finance"})
    await rejected.reject("approval")
    assert await granted.result() == {"by": "finance"}
    assert "approval rejected" in (await failure_of(rejected)).error
    assert "approval timed out" in (await failure_of(ignored)).error
    with pytest.raises(Conflict, match="it is completed"):
        await granted.approve("approval")
    with pytest.raises(NotFound):
        await granted.approve("echo")


async def test_a_saga_undoes_the_last_step_first(sim, flow):
    sim.replace("undo", lambda: None)
    first = flow.step("double", compensate="undo")
    flow.step("refuse", after=flow.step("double", after=first, compensate="undo"))
    assert (await failure_of(await start(sim, flow, 1))).status == "compensated"
    assert [(call["original_step"], call["original_output"]) for call in sim.inputs("undo")] == [
        ("double-2", 4),
        ("double", 2),
    ]


async def test_a_saga_calls_back_a_task_that_no_handler_has(sim, flow):
    first = flow.step("double", compensate="echo")
    flow.step("nobody", after=first)
    flow.step("refuse", after=first)
    assert (await failure_of(await start(sim, flow, 1))).status == "compensated"


async def test_a_failed_run_resumes_at_its_failed_step(sim, flow):
    flow.step("refuse", after=flow.step("double"))
    run = await start(sim, flow, 2)
    await failure_of(run)
    sim.replace("refuse", lambda number: number + 1)
    await run.resume()
    assert (await run.result(), sim.inputs("double")) == (5, [2])


async def test_children_attached_detached_and_unknown(sim, flow):
    child = Workflow("child")
    child.step("double", after=child.sleep("1h"))
    await sim.register(child)
    flow.sub_workflow(child, id="attached")
    flow.sub_workflow(child, id="detached", detach=True)
    flow.sub_workflow("unknown", on_failure="echo")
    output = await (await start(sim, flow, 4)).result()
    assert output["attached"] == await sim.run(output["detached"]["child_run_id"]).result() == 8
    assert "'unknown' not found" in sim.inputs("echo")[0]["error"]


async def test_cancelling_reaches_a_child(sim, flow):
    child = Workflow("child")
    child.sleep("1h")
    await sim.register(child)
    flow.sub_workflow(child)
    run = await start(sim, flow)
    await run.cancel()
    await sim.settle()
    child_id = (await run.describe())["steps"]["child"]["child_run_id"]
    assert await sim.run(child_id).status() == "cancelled"


async def test_a_plan_runs_and_a_response_is_kept(sim, flow):
    sim.replace("plan", lambda: {"steps": [{"id": "a", "task": "answer"}]})
    sim.replace("answer", lambda: {"total": 42})
    flow.respond(status=201, body_from="total", after=flow.planner("plan", max_steps=2))
    run = await start(sim, flow)
    assert await run.result() == 42
    assert (run.response.status, run.response.body) == (201, b"42")


async def test_runs_queue_by_priority_within_each_key(sim, flow):
    flow.concurrency(max_runs=1, key="tenant")
    flow.priority("tier", {"gold": 60})
    flow.step("echo", after=flow.sleep("1m"))
    for number, (tenant, tier) in enumerate([("a", ""), ("a", ""), ("a", "gold"), ("b", "")]):
        await start(sim, flow, {"n": number, "tenant": tenant, "tier": tier})
    await sim.advance("3m")
    assert [call["n"] for call in sim.inputs("echo")] == [0, 3, 2, 1]


@pytest.mark.parametrize(
    ("limit", "seconds"), [({"max_task_concurrency": 2}, 30), ({"rate_limit": RateLimit(2, "1m")}, 130)]
)
async def test_task_limits_hold_map_items_back(sim, flow, limit, seconds):
    sim.slow_down("echo", 10)
    flow.map("echo", **limit)
    assert await (await start(sim, flow, list(range(6)))).result() == sim.inputs("echo") == list(range(6))
    assert elapsed(sim) == seconds


@pytest.mark.parametrize(
    ("mode", "statuses"), [("skip", ["completed", "cancelled"]), ("cancel", ["cancelled", "completed"])]
)
async def test_singletons(sim, flow, mode, statuses):
    flow.singleton(mode)
    flow.sleep("1m")
    runs = [await start(sim, flow) for _ in range(2)]
    await sim.advance("1m")
    assert [await run.status() for run in runs] == statuses


async def test_an_idempotency_key_lasts_a_day(sim):
    flow = Workflow("flow", idempotency_key="id")
    flow.step("echo")
    first = await start(sim, flow, {"id": 1})
    assert (await sim.start("flow", {"id": 1})).id == first.id
    await sim.advance("1d")
    assert (await sim.start("flow", {"id": 1})).id != first.id


async def test_a_run_keeps_the_definition_that_it_started_with(sim, flow):
    slept = flow.sleep("1h")
    old = await start(sim, flow, 1)
    flow.step("double", after=slept)
    new = await start(sim, flow, 1)
    assert (await old.result(), await new.result()) == (1, 2)


async def test_bad_calls_are_refused_as_a_client_refuses_them(sim):
    flow = Workflow("flow", input_schema=Order)
    with pytest.raises(InvalidDefinition):
        await sim.register(flow)
    flow.step("echo")
    with pytest.raises(InvalidInput, match="input validation"):
        await start(sim, flow, {"id": "x"})
    with pytest.raises(NotFound):
        await sim.start("other")
    with pytest.raises(NotFound):
        await sim.run("other").status()
    for duration in (-1, "soon", float("nan")):
        with pytest.raises(InvalidInput):
            await sim.advance(duration)


async def test_it_works_only_inside_its_block(worker):
    sim = Simulation(worker)
    with pytest.raises(DagNatsError, match="has not begun"):
        await sim.settle()
    async with sim:
        pass
    with pytest.raises(DagNatsError, match="has ended"):
        await sim.settle()
