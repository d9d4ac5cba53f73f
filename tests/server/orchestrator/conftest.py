import asyncio
import json

import pytest
from msgspec import Raw

from dagnats.client.services import Services
from dagnats.core.view import view
from dagnats.jetstream import api
from dagnats.jetstream.connection import Connection, NatsOptions
from dagnats.protocol import subjects, wire
from dagnats.protocol.names import new_id
from dagnats.server.orchestrator import committer
from dagnats.server.orchestrator.shard import Shard
from dagnats.store import resources
from dagnats.store.definitions import Definitions
from dagnats.store.store import Store
from tests.support import NatsServer, until


class Bench:
    """A store of one shard, whose owner the test starts and kills, and whose workers it plays by hand."""

    def __init__(self, store):
        self.store, self.connection, self.services = store, store.connection, Services(store)
        self._serving = self._release = None

    async def start_owner(self):
        self.shard = Shard(self.store, Definitions(self.store), 0)
        self._release = asyncio.Event()
        self._serving = asyncio.create_task(self.shard.serve(self._release))

    async def kill_owner(self):
        if self._serving:
            self._serving.cancel()
            await asyncio.gather(self._serving, return_exceptions=True)

    async def release_owner(self):
        self._release.set()
        await self._serving

    async def owner_ends(self):
        await asyncio.wait_for(self._serving, 20)

    async def start(self, steps, input=None, name="flow", **fields):
        await self.services.workflows.register({"name": name, "steps": steps, **fields})
        return await self.services.starter.start(name, json.dumps(input).encode())

    async def stored(self, stream, subject):
        return [stored.message async for stored in api.read(self.connection, stream, subject)]

    async def tasks(self, run_id):
        return [json.loads(each.data) for each in await self.stored(subjects.TASKS, f"task.*.{run_id}")]

    async def types(self, run_id):
        return [logged.event.type async for logged in self.services.runs.events(run_id)]

    async def take(self, run_id, step_id):
        """Wait for a step's task, and remove it from its queue."""

        async def find():
            async for stored in api.read(self.connection, subjects.TASKS, f"task.*.{run_id}"):
                if (task := json.loads(stored.message.data))["step_id"] == step_id:
                    await api.remove_message(self.connection, subjects.TASKS, stored.seq)
                    return task
            return None

        return await until(find, what=f"the task of {step_id}")

    async def report(self, run_id, step_id, payload, type="step.completed", attempt=1):
        event = wire.Event(type, run_id, step_id, payload=Raw(wire.encode(payload)), attempt_number=attempt)
        await self.store.append(event, new_id())

    async def complete(self, run_id, step_id, output=None):
        task = await self.take(run_id, step_id)
        await self.report(run_id, step_id, output, attempt=task["attempt"])

    async def ended(self, run_id):
        async def finished():
            run = await self.services.runs.load(run_id)
            return run and run.finished and json.loads(wire.encode(view(run, outputs_as_json=True)))

        return await until(finished, what="the run's end")

    async def acked(self):
        async def nothing_open():
            info = await api.request(self.connection, f"CONSUMER.INFO.{subjects.HISTORY}.shard-0")
            return not info["num_pending"] and not info["num_ack_pending"]

        await until(nothing_open, what="the ack")


@pytest.fixture(scope="module")
def small_server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("nats")
    (folder / "nats.conf").write_text("max_payload: 65536\n")
    server = NatsServer(folder, "-c", str(folder / "nats.conf")).start()
    yield server
    server.kill()


@pytest.fixture
async def bench(small_server, monkeypatch):
    monkeypatch.setattr(committer, "UNSAVED_SECONDS_MAX", 0.3)
    connection = await Connection.open(NatsOptions(small_server.url), "test", connect_timeout=10)
    bench = Bench(Store(connection, await resources.set_up(connection, shards=1, max_value_bytes=65536)))
    await bench.store.clock.start()
    await bench.start_owner()
    await bench.acked()  # what an earlier test left open
    yield bench
    await bench.kill_owner()
    await bench.services.close()
