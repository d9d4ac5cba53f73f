"""The worker process with workflow functions too: `python -m bench.function_worker NATS_URL`."""

import asyncio
import logging
import sys
from typing import Any

from bench.worker import CONCURRENCY, handle
from bench.workloads import REAL_IN_FLIGHT, REAL_RETRIES, REAL_TIMEOUT_SECONDS, Item, slow_work
from dagnats import Worker, WorkflowContext


async def steps(request: dict[str, Any], ctx: WorkflowContext) -> Item:
    item: Item = request["item"]
    for _ in range(request["steps"]):
        item = await ctx.run(handle, item)
    return item


async def real(request: dict[str, Any], ctx: WorkflowContext) -> Item:
    item: Item = request["item"]
    for _ in range(request["steps"]):
        item = await ctx.run(slow_work, item, retries=REAL_RETRIES, timeout=REAL_TIMEOUT_SECONDS)
    return item


async def gathered(items: list[Item], ctx: WorkflowContext) -> list[Item]:
    return await asyncio.gather(*(ctx.run(handle, item) for item in items))


async def waiting(item: Item, ctx: WorkflowContext) -> Item:
    item = await ctx.run(handle, item)
    await ctx.receive("go", timeout="1h")
    return item


if __name__ == "__main__":
    logging.basicConfig(level=logging.INFO)
    worker = Worker(sys.argv[1])
    worker.task("work", concurrency=CONCURRENCY)(handle)
    for function in (steps, gathered):
        worker.workflow(concurrency=CONCURRENCY)(function)
    worker.workflow(concurrency=REAL_IN_FLIGHT)(real)
    worker.workflow(waiting)
    worker.run()
