"""A simulation is worth something only if a server would have done the same."""

import contextlib

from dagnats import Client, PermanentError, RateLimit, Retry, RunFailed, Worker, Workflow
from dagnats.testing import Simulation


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

    for handler in (echo, flaky, count, plan, count_steps, refuse):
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
