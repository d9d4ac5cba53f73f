import asyncio

import pytest

_WORKER = """
import sys
from dagnats import Worker

worker = Worker(sys.argv[1])

@worker.task(sys.argv[2])
async def count(ctx):
    for number in range(50):
        await ctx.stream(number)

worker.run()
"""


@pytest.mark.slow
async def test_the_chunks_of_a_worker_of_the_first_release_are_replayed(first, server, client, unique):
    name = unique("count")
    await client.register({"name": name, "steps": [{"id": "a", "task": name}]})
    run = await client.start(name)
    worker = await asyncio.create_subprocess_exec(*first.python, "-c", _WORKER, server.nats_url, name)
    try:
        await run.result(timeout=30)
    finally:
        worker.terminate()
        await worker.wait()
    replayed = [(chunk.attempt, chunk.value) async for chunk in run.stream(replay=True)]
    assert replayed == [(0, number) for number in range(50)]
