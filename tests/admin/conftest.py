"""A power cut is played by putting back a stream's folder as it was at an earlier moment."""

import asyncio
import contextlib
import json
import shutil

import pytest
from msgspec import Raw

from dagnats.client.services import Services
from dagnats.jetstream import api
from dagnats.jetstream.connection import Connection, NatsOptions
from dagnats.jetstream.consumers import ensure_consumer
from dagnats.protocol import events, subjects, wire
from dagnats.server.orchestrator.shard import Shard
from dagnats.server.orchestrator.shard_consumer import ResyncNeeded
from dagnats.server.timer.limiter import enforce_limits
from dagnats.server.timer.matcher import match_events
from dagnats.server.timer.timers import fire_timers
from dagnats.store import resources
from dagnats.store.definitions import Definitions
from dagnats.store.store import Store
from tests.support import NatsServer, until

STREAMS = "jetstream/$G/streams"
DATA = b'{"id":1}'


def after_a_task(step, **fields):
    return {"steps": [{"id": "a", "task": "first"}, {"id": "b", "depends_on": ["a"], **step}], **fields}


def wait_for(event):
    config = {"event": event, "match": {"left": "id", "op": "eq", "right": "input.id"}}
    return {"type": "wait_for_event", "config": config | {"timeout": "1h", "lookback": "1h"}}


WORKFLOWS = {
    "chain": after_a_task({"task": "second"}),
    "gated": after_a_task({"task": "second", "max_task_concurrency": 1}),
    "queued": after_a_task({"task": "second"}, concurrency={"max_runs": 1}),
    "sleeper": after_a_task({"type": "sleep", "config": {"duration": "700ms"}}),
    "waiter": after_a_task(wait_for("late")),
    "matched": {"steps": [{"id": "a", **wait_for("early")}]},
    "asker": after_a_task({"type": "approval", "config": {"subject": "ask", "timeout": "1h"}}),
    "parent": after_a_task({"type": "sub_workflow", "config": {"workflow": "chain"}}),
    "short": {"steps": [{"id": "a", "task": "first"}], "concurrency": {"max_runs": 1}},
    "elder": {"steps": [{"id": "a", "type": "sub_workflow", "config": {"workflow": "short"}}]},
    "doomed": {"steps": [{"id": "doomed", "task": "first"}]},
}


class Engine:
    """One shard's owner and the timer's services, in this process. The test plays the workers."""

    def __init__(self, store):
        self.store, self.connection, self.services = store, store.connection, Services(store)

    async def stored(self, stream, subject=">"):
        return [stored.message async for stored in api.read(self.connection, stream, subject)]

    async def keys(self, bucket):
        return [entry.key async for entry in self.store.bucket(bucket).scan()]

    async def work(self, task_type):
        """Do the tasks that the type's consumer has now."""
        name = subjects.task_consumer(task_type)
        await ensure_consumer(
            self.connection, subjects.TASKS, name, filter_subject=subjects.task(task_type, ">")
        )
        done = 0
        while (await self._info(subjects.TASKS, name))["num_pending"]:
            if not (message := await self._pull(name)).data:
                break
            task = json.loads(message.data)
            event = wire.Event(events.STEP_COMPLETED, task["run_id"], task["step_id"])
            if task["step_id"] == "doomed":
                event.type, event.payload = events.STEP_FAILED, Raw(b'{"failure_type":"non_retriable"}')
            event.attempt_number = task["attempt"]
            await self.store.append(event, events.worker_message_id(event))
            await self.connection.request(message.reply, b"+ACK")
            done += 1
        return done

    async def send_event(self, name):
        if not await self.stored(subjects.EVENTS, f"event.{name}"):
            await self.store.publisher.store(f"event.{name}", DATA)

    async def open_runs(self):
        run_ids = {each.subject.rpartition(".")[2] for each in await self.stored(subjects.HISTORY)}
        runs = [await self.services.runs.load(run_id) for run_id in run_ids]
        return [run for run in runs if run and not run.finished]

    async def move_runs(self):
        """Do all that the world owes them. True once no run is open."""
        await self.work("first")
        await self.work("second")
        await self.send_event("early")
        await self.send_event("late")
        for run in (runs := await self.open_runs()):
            is_asking = run.workflow_id == "asker" and "b" in run.steps
            if is_asking and f"{run.run_id}.b" in await self.keys("approval_tokens"):
                await self.services.approvals.decide(run.run_id, "b", granted=True, token=None)
        return not runs

    async def is_quiet(self):
        """Whether the owner has been sent the whole log."""
        return not (await self._info(subjects.HISTORY, "shard-0"))["num_pending"]

    async def _pull(self, consumer):
        answers, inbox = asyncio.Queue(), self.connection.new_inbox()
        subscription = self.connection.subscribe(inbox, answers.put_nowait)
        pull = f"$JS.API.CONSUMER.MSG.NEXT.{subjects.TASKS}.{consumer}"
        self.connection.publish(pull, b'{"batch":1,"no_wait":true}', inbox)
        answer = await answers.get()
        subscription.cancel()
        return answer

    async def _info(self, stream, consumer):
        return await api.request(self.connection, f"CONSUMER.INFO.{stream}.{consumer}")


async def own_shard(store, release):
    while not release.is_set():
        with contextlib.suppress(ResyncNeeded):
            await Shard(store, Definitions(store), 0).serve(release)


@contextlib.asynccontextmanager
async def engine_on(folder):
    server = NatsServer(folder).start()
    async with contextlib.AsyncExitStack() as stack:
        stack.callback(server.stop)
        connection = await Connection.open(NatsOptions(server.url), "test", connect_timeout=10)
        store = Store(connection, await resources.set_up(connection, shards=1))
        stack.push_async_callback(store.close)
        await store.clock.start()
        release = asyncio.Event()
        jobs = [service(store, release) for service in (fire_timers, match_events, enforce_limits)]
        running = asyncio.gather(own_shard(store, release), *jobs)
        try:
            yield Engine(store)
        finally:
            release.set()
            await running


async def record_moments(folder):
    """Two copies of a store. Between them the runs do a first step, and others start."""

    async def start(engine, *workflows):
        for name in workflows:
            await engine.services.starter.start(name, DATA)

    async def has(engine, **counts):
        return all([len(await engine.keys(bucket)) >= count for bucket, count in counts.items()])

    async with engine_on(folder / "later") as engine:
        for name, definition in WORKFLOWS.items():
            await engine.services.workflows.register({"name": name, **definition})
        await engine.work("first")
        await start(engine, *WORKFLOWS, "gated", "queued")
        await until(lambda: has(engine, concurrency_runs=4, event_waiters=1))
        await until(engine.is_quiet)
    shutil.copytree(folder / "later", folder / "earlier")
    async with engine_on(folder / "later") as engine:
        await engine.send_event("early")
        await start(engine, "chain", "gated", "queued", "short", "waiter")

        async def first_steps_are_done():
            await engine.work("first")
            waiting = {run.workflow_id for run in await engine.open_runs() if "b" not in run.steps}
            return waiting == {"queued"} and await has(engine, approval_tokens=1, concurrency_tasks=3)

        await until(first_steps_are_done)
        await until(engine.is_quiet)
    return folder


@pytest.fixture(scope="module")
def moments(tmp_path_factory):
    return asyncio.run(record_moments(tmp_path_factory.mktemp("moments")))


@pytest.fixture
def after_cut(moments, tmp_path):
    """An engine on the later store, in which these paths under its streams are as they were earlier."""

    def cut(*lost):
        shutil.copytree(moments / "later", tmp_path / "cut")
        for path in lost:
            shutil.rmtree(tmp_path / "cut" / STREAMS / path)
            shutil.copytree(moments / "earlier" / STREAMS / path, tmp_path / "cut" / STREAMS / path)
        return engine_on(tmp_path / "cut")

    return cut
