from dagnats import Worker, WorkflowContext
from tests.functions.simulated import statuses
from tests.support import until


async def test_what_the_function_never_reached_is_not_silenced(server, client, unique, effects, caplog):
    worker, item = Worker(server.nats_url, shutdown_timeout=10), "pen"

    @worker.workflow(unique("flow"))
    async def flow(ctx: WorkflowContext):
        await ctx.run(effects.do, item)
        ctx.logger.warning("got %s", await ctx.receive("end"))

    async def is_waiting():
        return "end" in await statuses(run)

    async def is_paused():
        return (await run.describe()).get("paused")

    async with worker:
        run = await client.start(flow)
        await until(is_waiting)
    item = "ink"
    async with worker:
        await run.send("end", "news")
        await until(is_paused)
        item = "pen"
        await run.unpause()
        await run.result(timeout=20)
    assert caplog.text.count("got news") == 1
