"""A user's workers and clients. The tests run this with the first release."""

import asyncio
import json
import sys

from dagnats import Client, NotFound, TaskContext, Worker


async def work(task, **place):
    """Adds one, and prints each call, until its input is closed."""
    worker = Worker(**place)

    @worker.task(task)
    async def add(number, ctx: TaskContext):
        print(ctx.run_id, ctx.step_id, flush=True)
        return number + 1

    async with worker:
        await asyncio.to_thread(sys.stdin.read)


async def load(url, workflow):
    """Keeps runs going until its input is closed, and prints the id, input and output of each."""
    closed = asyncio.ensure_future(asyncio.to_thread(sys.stdin.read))

    async def user(number):
        while not closed.done():
            run = await client.start(workflow, number)
            print(run.id, number, await run.result(timeout=60), flush=True)
            await asyncio.sleep(0.05)

    async with Client(url) as client:
        await asyncio.gather(*map(user, range(4)))


async def read(url, *run_ids):
    async with Client(url) as client:
        for run_id in run_ids:
            try:
                print(json.dumps(await client.run(run_id).result(timeout=30)))
            except NotFound:
                print("not found")


COMMANDS = {
    "work": lambda url, task: work(task, nats_url=url),
    "work-over-http": lambda url, task: work(task, bridge_url=url),
    "load": load,
    "read": read,
}

if __name__ == "__main__":
    asyncio.run(COMMANDS[sys.argv[1]](*sys.argv[2:]))
