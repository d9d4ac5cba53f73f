"""From a workflow step and from a terminal."""

import asyncio
import json

import pytest

import dagnats
from dagnats.dispatch import Worker, to_capability
from tests.support import until


@pytest.fixture
def url(server):
    return server.nats_url


@pytest.fixture
async def start(url, capability):
    async def start(input, **fields):
        await client.register({"name": capability, "steps": [{"id": "a", "task": capability, **fields}]})
        return await client.start(capability, input)

    async with dagnats.Client(url) as client:
        yield start


def step_worker(capability, **place):
    worker = dagnats.Worker(**place, shutdown_timeout=0)
    worker.task(capability)(to_capability(f"{capability}.go"))
    return worker


async def test_a_step_that_is_delivered_again_waits_for_the_same_task(url, worker, start, capability):
    tasks, finish = [], asyncio.Event()

    @worker.handle(f"{capability}.go")
    async def handle(message):
        tasks.append(message)
        await finish.wait()
        return message.inputs

    run = await start({"file": "é.go", "lines": [1, 2**70]})
    async with step_worker(capability, nats_url=url):
        await until(lambda: tasks)
    finish.set()
    async with step_worker(capability, nats_url=url):
        assert await run.result(timeout=30) == {"file": "é.go", "lines": f"[1,{2**70}]"}
    assert [task.correlation_id for task in tasks] == [run.id]


async def test_a_failure_fails_the_step_and_its_retry_is_a_new_task(url, worker, start, capability):
    tasks = []

    @worker.handle(f"{capability}.go")
    async def handle(message):
        tasks.append(message)
        raise OSError("no compiler")

    async with step_worker(capability, nats_url=url):
        run = await start(7, retry={"max_attempts": 1, "initial_delay": "1ms"})
        with pytest.raises(dagnats.RunFailed, match="no compiler"):
            await run.result(timeout=30)
    assert len({task.id for task in tasks}) == 2 and tasks[0].inputs == {"input": "7"}


async def test_a_worker_on_the_bridge_says_why_it_cannot(server, start, capability):
    async with step_worker(capability, bridge_url=server.http):
        with pytest.raises(dagnats.RunFailed, match="needs a worker on NATS"):
            await (await start(None)).result(timeout=30)


async def test_the_command(server, url, capability):
    def cli(*arguments):
        return asyncio.to_thread(server.cli, "dispatch", *arguments)

    queued = await cli(capability, "text=a=b", "--no-wait")
    async with Worker(url) as worker:
        worker.handle(capability, lambda message: {"got": message.inputs["text"]})
        fetched, failed, refused = await asyncio.gather(
            cli(capability, "--id", queued.stdout.strip()), cli(capability, "--json"), cli("a b")
        )
    assert (fetched.returncode, json.loads(fetched.stdout)) == (0, {"got": "a=b"})
    assert (failed.returncode, json.loads(failed.stdout)["status"]) == (1, "failed")
    assert refused.returncode == 1 and refused.stderr.startswith("error: invalid capability 'a b'")
