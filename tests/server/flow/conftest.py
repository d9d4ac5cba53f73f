import asyncio
import contextlib

import pytest

from dagnats import Worker
from tests.support import until


class Held:
    """A handler whose tasks stay open until the test ends them, by their input."""

    def __init__(self):
        self.seen, self.open, self.peak = [], {}, 0

    async def handle(self, input):
        key = input["id"] if isinstance(input, dict) else input
        self.seen.append(key)
        self.open[key] = asyncio.get_running_loop().create_future()
        self.peak = max(self.peak, len(self.open))
        return await self.open[key]

    async def has(self, *keys):
        await until(lambda: self.open.keys() >= set(keys), what=f"tasks {keys}")
        assert self.open.keys() == set(keys)

    def end(self, key, error=None):
        task = self.open.pop(key)
        if not task.done():
            task.set_exception(error) if error else task.set_result(key)

    async def drain(self, count, at_once):
        """End `count` tasks, each only once the limit is full."""
        for left in range(count, 0, -1):
            await until(lambda left=left: len(self.open) >= min(left, at_once), what="a full limit")
            self.end(next(iter(self.open)))


@pytest.fixture
def holding(unique):
    @contextlib.asynccontextmanager
    async def start(server):
        held, worker = Held(), Worker(server.nats_url, shutdown_timeout=0)
        worker.task(unique("task"), concurrency=100)(held.handle)
        async with worker:
            yield held

    return start


@pytest.fixture
async def held(server, holding):
    async with holding(server) as held:
        yield held


@pytest.fixture
def define(unique):
    """A workflow of one step with the held handler."""

    def make(step=None, name="flow", **fields):
        return {
            "name": unique(name),
            "steps": [{"id": "a", "task": unique("task"), **(step or {})}],
            **fields,
        }

    return make


@pytest.fixture
def queued():
    """Waits until the gatekeeper has made these runs wait, and not just not answered them yet."""

    async def wait(client, *runs, bucket="concurrency_runs"):
        tickets = client._services.store.bucket(bucket)
        for run in runs:

            async def is_waiting(run=run):
                return [entry async for entry in tickets.scan(f"{run.id}.>") if b'"waiting"' in entry.value]

            await until(is_waiting, what="a waiting ticket")

    return wait
