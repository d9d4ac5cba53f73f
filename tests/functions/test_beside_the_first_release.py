import asyncio

import pytest

from dagnats import Conflict, Worker, WorkflowContext
from tests.upgrade.conftest import first, old_store  # noqa: F401
from tests.upgrade.first import run_script

pytestmark = pytest.mark.slow

APP = """
import asyncio, sys
from dagnats import Client, Worker
async def main(url, task, workflow):
    worker = Worker(url)
    @worker.task(task)
    async def double(value: int) -> int:
        return 2 * value
    async with worker, Client(url) as client:
        run = await client.start(workflow, 4)
        print(await run.result(timeout=30))
asyncio.run(main(*sys.argv[1:]))
"""


async def test_its_client_starts_a_function_and_its_worker_serves_a_call(first, server, unique):  # noqa: F811
    worker = Worker(server.nats_url)

    @worker.workflow(unique("twice"))
    async def twice(value: int, ctx: WorkflowContext):
        value = await ctx.call(unique("double"), value)
        await ctx.sleep("500ms")
        return value if value > 10 else ctx.restart(value)

    async with worker:
        output = await run_script(first, "-c", APP, server.nats_url, unique("double"), unique("twice"))
    assert output == "16\n"


async def test_a_store_of_the_first_format_refuses_the_worker(old_store, nats_server):  # noqa: F811
    worker = Worker(nats_server.url)

    @worker.workflow
    async def new():
        pass

    with pytest.raises(Conflict, match=r"the workflow new.* needs store format 2"):
        await asyncio.wait_for(worker.__aenter__(), 20)
