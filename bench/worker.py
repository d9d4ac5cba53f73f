"""The worker process: `python -m bench.worker NATS_URL`."""

import asyncio
import sys

import uvloop

from bench.workloads import Item, work
from dagnats import Worker

CONCURRENCY = 1000


async def handle(item: Item) -> Item:
    return work(item)


async def serve(url: str) -> None:
    worker = Worker(url)
    worker.task("work", concurrency=CONCURRENCY)(handle)
    async with worker:
        print("ready", flush=True)
        await asyncio.Event().wait()


if __name__ == "__main__":
    uvloop.run(serve(sys.argv[1]))
