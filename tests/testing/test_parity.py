"""A simulation is worth something only if a server would have done the same."""

import contextlib

import pytest

from dagnats import Client, PermanentError, RateLimit, Retry, RunFailed, Worker, Workflow
from dagnats.testing import Simulation, Stuck
from tests.support import until

HOUR = {"timeout": "1h"}


def add_handlers(worker, unique):
    async def echo(value):
        return value

    def flaky(number: int, ctx):
        if ctx.attempt == 1 and number == 2:
            raise OSError("down")
        return number * 10

    async def count(ctx):
        if await ctx.load_checkpoint() is None:
            ctx.pause(0.01, checkpoint=True)
        return ctx.previous() if ctx.iteration == 2 else ctx.continue_loop(ctx.iteration)

    async def plan():
        return {"steps": [{"id": "only", "task": unique("count-steps")}]}

    async def count_steps(plan):
        return len(plan["steps"])

    async def refuse():
        raise PermanentError("no")

    async def invert(number: int):
        if not number:
            raise PermanentError("zero")
        return -number

    for handler in (echo, flaky, count, plan, count_steps, refuse, invert):
        worker.task(unique(handler.__name__.replace("_", "-")))(handler)


def workflows(unique):
    echo, refuse = unique("echo"), unique("refuse")
    child = Workflow(unique("child"))
    child.map(
        unique("flaky"), retries=Retry(1, delay=0.01), max_task_concurrency=1, rate_limit=RateLimit(50, 1)
    )
    flow = Workflow(unique("flow"))
    flow.concurrency(max_runs=1)
    flow.sub_workflow(child, after=flow.sleep(0.01))
    flow.agent_loop(unique("count"), max_iterations=3)
    planned = flow.planner(unique("plan"), max_steps=1)
    recovered = flow.step(refuse, on_failure=echo)
    flow.step(echo, after=recovered)
    flow.respond(after=planned)
    saga = Workflow(unique("saga"))
    saga.step(refuse, after=saga.step(echo, compensate=echo))
    return child, flow, saga


async def outcomes(client, unique):
    found = []
    for flow in workflows(unique):
        run = await client.start(await client.register(flow), [1, 2, 3])
        with contextlib.suppress(RunFailed):
            await run.result(timeout=60)
        described = await run.describe()
        parts = [described, *described["steps"].values()]
        found.append([[part.get(key) for key in ("status", "attempts", "output", "error")] for part in parts])
    return found


async def test_a_simulation_and_a_server_agree(server, unique):
    worker = Worker(server.nats_url)
    add_handlers(worker, unique)
    async with Simulation(worker) as sim:
        simulated = await outcomes(sim, unique)
    async with worker, Client(server.nats_url) as client:
        assert await outcomes(client, unique) == simulated
    assert [run[0][0] for run in simulated] == ["completed", "completed", "compensated"]


def graphs(unique):
    """Two children, and then the workflows to run."""
    echo, invert, big = unique("echo"), unique("invert"), {"left": "input.sum", "op": ">", "value": 500}

    def flow(name, *steps, **fields):
        return {"name": unique(name), "steps": list(steps), **fields}

    def each(id, items, input, **config):
        task = {} if "workflow" in config else {"task": invert}
        return {"id": id, "type": "map", "input": input, "config": {"items": items, **config}, **task}

    booked = [
        {"id": "book", "task": echo, "compensate": "undo"},
        {"id": "undo", "task": echo, "input": "input"},
    ]
    return [
        flow("item", *booked, {"id": "invert", "task": invert, "input": "step.book.output.n"}),
        flow(
            "asker", *booked, {"id": "ask", "type": "approval", "input": "step.book.output", "config": HOUR}
        ),
        flow(
            "branches",
            {"id": "yes", "task": echo, "when": big, "input": {"Sum": "input.sum", "unit": {"value": "EUR"}}},
            {"id": "no", "task": echo, "when": {"not": big}},
            {"id": "after-no", "task": echo, "depends_on": ["no"]},
            each("none", "step.no.output", "item"),
            {"id": "join", "task": echo, "input": ["step.no.output", "step.yes.output"]},
            output={"joined": "step.join.output", "skipped": "step.no.output"},
        ),
        flow(
            "maps",
            each("tasks", "input.list", "item", errors="collect", concurrency=2),
            each(
                "children",
                "input.list",
                {"n": "item"},
                errors="collect",
                workflow=unique("item"),
                concurrency=1,
            ),
        ),
        flow(
            "failing-map",
            each("children", "input.list", {"n": "item"}, workflow=unique("item"), concurrency=1),
        ),
        flow("missing", *booked, {"id": "pay", "task": echo, "input": "step.book.output.iban"}),
        flow("in-doubt", {"id": "pay", "task": echo, "when": big | {"value": "500"}}),
        flow(
            "controlled",
            each("children", "input.list", "item", workflow=unique("asker"), concurrency=1),
            cancel_on=[{"event": unique("left"), "compensate": True}],
        ),
    ]


def comparable(shown):
    """Without ids and times."""
    kept = {key: shown.get(key) for key in ("status", "attempts", "output", "error", "reason", "paused")}
    return kept | {
        "steps": {id: comparable(step) for id, step in shown.get("steps", {}).items()},
        "items": [comparable(item) for item in shown.get("map_instances", ())],
    }


async def ending(run):
    with contextlib.suppress(RunFailed):
        await run.result(timeout=60)
    return comparable(await run.describe())


async def graph_outcomes(client, unique):
    _, asker, *plain, controlled = [await client.register(each) for each in graphs(unique)]
    data = {"sum": 950, "list": [1, 0, 3]}
    found = [await ending(run) for run in [await client.start(name, data) for name in plain]]

    async def asking():
        async def listed():
            return [each for each in await client.list_approvals() if each.workflow == asker]

        [asked] = await until(listed)
        found.append(asked.input)
        return client.run(asked.run_id)

    async def is_paused():
        return (await child.describe()).get("paused")

    async def between_items():
        shown = comparable(await run.describe())
        return shown["steps"]["children"]["items"][0]["status"] == "completed" and shown

    async def is_done():
        return not [each for each in await client.list_approvals() if each.workflow == asker]

    run = await client.start(controlled, data)
    child = await asking()
    await run.pause()
    await until(is_paused)
    await child.approve("ask", body="fine")
    await until(is_done)
    found.append(await until(between_items))
    await run.unpause()
    child = await asking()
    await run.cancel(compensate=True)
    found += [await ending(run), await ending(child)]

    await until(is_done)
    run = await client.start(controlled, data)
    child = await asking()
    await client.send_event(unique("left"), {"error": "from outside"})
    return [*found, await ending(run), await ending(child)]


async def test_they_agree_on_sources_branches_maps_pauses_and_cancels(server, unique):
    worker = Worker(server.nats_url)
    add_handlers(worker, unique)
    async with Simulation(worker) as sim:
        simulated = await graph_outcomes(sim, unique)
    async with worker, Client(server.nats_url) as client:
        assert await graph_outcomes(client, unique) == simulated
    assert [each["status"] if isinstance(each, dict) else each for each in simulated] == [
        *("completed", "completed", "failed", "compensated", "failed"),
        *(1, "running", 0, "cancelled", "cancelled"),
        *(1, "cancelled", "cancelled"),
    ]
    assert simulated[0]["output"] == {"joined": {"Sum": 950, "unit": "EUR"}, "skipped": None}
    assert [item["status"] for item in simulated[6]["steps"]["children"]["items"][1:]] == ["pending"] * 2
    assert simulated[-1]["steps"]["undo"]["status"] == simulated[-4]["steps"]["undo"]["status"] == "completed"


async def test_a_paused_simulation_says_why_it_is_stuck():
    flow = Workflow("flow")
    flow.sleep("1h", after=flow.sleep("1h"))
    async with Simulation() as sim:
        run = await sim.start(await sim.register(flow))
        await run.pause()
        with pytest.raises(Stuck, match="it is paused"):
            await run.result()
        await run.unpause()
        await run.result()
