"""The worker process: `python -m bench.worker NATS_URL [TYPE]...`. With types, it serves only those."""

import asyncio
import sys

import uvloop

from bench.workloads import REAL_IN_FLIGHT, Item, slow_work, work
from dagnats import Worker

CONCURRENCY = 1000


async def handle(item: Item) -> Item:
    return work(item)


async def serve(url: str, task_types: list[str]) -> None:
    worker = Worker(url)
    for task_type in task_types or ["work"]:
        if task_type == "slow":
            worker.task(task_type, concurrency=REAL_IN_FLIGHT)(slow_work)
        else:
            worker.task(task_type, concurrency=CONCURRENCY)(handle)
    async with worker:
        print("ready", flush=True)
        await asyncio.Event().wait()


if __name__ == "__main__":
    uvloop.run(serve(sys.argv[1], sys.argv[2:]))
