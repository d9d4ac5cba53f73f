"""The worker process with workflow functions too: `python -m bench.function_worker NATS_URL`."""

import asyncio
import sys
from typing import Any

import uvloop

from bench.worker import CONCURRENCY, handle, serve
from bench.workloads import Item
from dagnats import Worker, WorkflowContext


async def steps(request: dict[str, Any], ctx: WorkflowContext) -> Item:
    item: Item = request["item"]
    for _ in range(request["steps"]):
        item = await ctx.run(handle, item)
    return item


async def gathered(items: list[Item], ctx: WorkflowContext) -> list[Item]:
    return await asyncio.gather(*(ctx.run(handle, item) for item in items))


async def waiting(item: Item, ctx: WorkflowContext) -> Item:
    item = await ctx.run(handle, item)
    await ctx.receive("go", timeout="1h")
    return item


if __name__ == "__main__":
    worker = Worker(sys.argv[1])
    for function in (steps, gathered, waiting):
        worker.workflow(concurrency=CONCURRENCY)(function)
    uvloop.run(serve(worker))
