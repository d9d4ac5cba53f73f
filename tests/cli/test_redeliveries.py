import asyncio
import sys

import pytest

_WORKER = """
import asyncio, os, sys
from dagnats import Worker

worker = Worker(sys.argv[1])
worker.task(sys.argv[2])(lambda: os._exit(0) if sys.argv[3] == "dies" else 1)
worker.run()
"""


@pytest.mark.slow
@pytest.mark.timeout(120)
async def test_inspect_shows_an_attempt_that_outlived_its_worker(cli, server, client, unique):
    name = unique("flow")
    await client.register({"name": name, "steps": [{"id": "a", "task": name}]})
    run, command = await client.start(name), (sys.executable, "-c", _WORKER, server.nats_url, name)
    await (await asyncio.create_subprocess_exec(*command, "dies")).wait()
    second = await asyncio.create_subprocess_exec(*command, "lives")
    try:
        await run.result()
    finally:
        second.terminate()
        await second.wait()
    [found] = (await cli.json("run", "inspect", run.id))["redelivered"]
    assert (found["step_id"], found["attempt"], found["deliveries"]) == ("a", 1, 2)
    assert "REDELIVERED" in (await cli("run", "inspect", run.id)).stdout
