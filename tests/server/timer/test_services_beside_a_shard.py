"""Whole runs, while a service is away or what it reads is damaged."""

import asyncio

import pytest

from dagnats.client.services import Services
from dagnats.jetstream import api
from dagnats.jetstream.connection import Connection, NatsOptions
from dagnats.protocol import events, gates, subjects, wire
from dagnats.protocol.times import HOUR
from dagnats.server.orchestrator.shard import Shard
from dagnats.server.timer import timers
from dagnats.server.timer.limiter import enforce_limits
from dagnats.server.timer.matcher import match_events
from dagnats.server.timer.timers import fire_timers
from dagnats.store import resources
from dagnats.store.dead_letters import DeadLetterLog
from dagnats.store.definitions import Definitions
from dagnats.store.singletons import list_locks
from dagnats.store.store import Store
from tests.support import until

TASK = {"id": "a", "task": "work"}
URGENT = b'{"urgent":"yes"}'
PRIORITY = {"key": "urgent", "rules": {"yes": 600}}


def wait(timeout, **more):
    match = {"left": "id", "op": "eq", "right": "input.id"}
    config = {"event": "order.paid", "match": match, "timeout": timeout, **more}
    return {"id": "pay.wait", "type": "wait_for_event", "config": config}


@pytest.fixture
async def store(nats_server):
    connection = await Connection.open(NatsOptions(nats_server.url), "test", connect_timeout=10)
    store = Store(connection, await resources.set_up(connection, shards=1))
    await store.clock.start()
    release = asyncio.Event()
    owner = asyncio.create_task(Shard(store, Definitions(store), 0).serve(release))
    yield store
    release.set()
    await owner
    await store.close()


class Flow:
    def __init__(self, store):
        self.store, self.services = store, Services(store)

    async def register(self, step, **settings):
        await self.services.workflows.register({"name": "flow", "steps": [step], **settings})

    async def start(self, data=b'{"id":1}'):
        return await self.services.starter.start("flow", data)

    async def reaches(self, run_id, status):
        async def probe():
            run = await self.services.runs.load(run_id)
            return run if run and run.status == status else None

        return await until(probe, what=status)

    async def entries(self, bucket, count, holding=b""):
        async def probe():
            found = [entry async for entry in self.store.bucket(bucket).scan() if holding in entry.value]
            return len(found) >= count and found

        return await until(probe, what=f"{count} entries of {bucket}")

    async def timers(self):
        return [each async for each in api.read(self.store.connection, subjects.TIMERS, "sleep.>")]

    async def dead_letters(self):
        return [
            (each.run_id, each.error) for each in await DeadLetterLog(self.store.connection).page(limit=9)
        ]


@pytest.fixture
async def flow(store):
    return Flow(store)


async def test_no_other_process_times_out_a_wait_while_the_matcher_is_away(store, flow, run_service):
    await flow.register(wait("1ms", lookback="1h"))
    await store.publisher.store("event.order.paid", b'{"id":1}')
    async with run_service(fire_timers):
        early, late = await flow.start(), await flow.start(b'{"id":2}')

        async def both_are_saved():
            return len(await flow.timers()) == 2

        await until(both_are_saved)
        await store.publisher.store("event.order.paid", b'{"id":2}')
        async with run_service(match_events):
            runs = [await flow.reaches(run_id, "completed") for run_id in (early, late)]

        async def timers_are_gone():
            return not await flow.timers()

        await until(timers_are_gone, timeout=5)
    assert [run.steps["pay.wait"].output for run in runs] == [b'{"id":1}', b'{"timeout":true}']


async def test_an_unreadable_waiter_is_made_anew(store, flow, run_service):
    await flow.register(wait("1h"))
    run_id = await flow.start()
    [entry] = await flow.entries(subjects.WAITERS, 1)
    await store.bucket(subjects.WAITERS).put(entry.key, b"junk")
    await store.publisher.store("event.order.paid", b'{"id":1}')
    async with run_service(match_events):
        await flow.reaches(run_id, "completed")
    [(dead_run, error)] = await flow.dead_letters()
    assert (dead_run, error.partition(":")[0]) == (run_id, "unreadable waiter")


async def test_a_wait_whose_waiter_is_lost_still_times_out(store, flow, run_service, monkeypatch):
    monkeypatch.setattr(timers, "_MATCHER_GRACE_NS", 0)
    await flow.register(wait("1ms"))
    run_id = await flow.start()
    [entry] = await flow.entries(subjects.WAITERS, 1)
    await store.bucket(subjects.WAITERS).delete(entry.key)
    async with run_service(match_events), run_service(fire_timers):
        await flow.reaches(run_id, "completed")


async def test_an_unreadable_timer_is_made_anew(store, flow, run_service):
    await flow.register({"id": "nap", "type": "sleep", "config": {"duration": "1h"}})
    await flow.start()
    [stored] = await until(flow.timers)
    await api.remove_message(store.connection, subjects.TIMERS, stored.seq)
    await store.publisher.store(stored.message.subject, b"junk")

    async def is_restored():
        return [each.message.data for each in await flow.timers()] == [stored.message.data]

    async with run_service(fire_timers):
        await until(is_restored)


async def test_a_scheduled_run_whose_timer_is_unreadable_still_starts(store, flow, run_service):
    async def timers():
        return [each async for each in api.read(store.connection, subjects.TIMERS, "scheduled.>")]

    await flow.register(TASK)
    due = await flow.services.scheduler.schedule("flow", b"{}", store.clock.now_ns())
    await flow.services.scheduler.schedule("flow", b"{}", store.clock.now_ns() + HOUR)
    lost, kept = await timers()
    await api.remove_message(store.connection, subjects.TIMERS, lost.seq)
    await store.publisher.store(lost.message.subject, b"junk")

    async def only_the_other_is_left():
        return [each.seq for each in await timers()] == [kept.seq]

    async with run_service(fire_timers):
        await flow.reaches(due, "running")
        await until(only_the_other_is_left)


@pytest.mark.parametrize(
    ("damaged", "value"), [(gates.RUN_TICKETS, b"junk"), ("cursors", b"junk"), ("cursors", None)]
)
async def test_damage_neither_frees_a_slot_nor_strands_a_run(store, flow, run_service, damaged, value):
    await flow.register(TASK, concurrency={"max_runs": 1}, priority=PRIORITY)
    async with run_service(enforce_limits):
        await flow.reaches(holder := await flow.start(), "running")
    waiting = await flow.start(URGENT)
    await flow.entries(gates.RUN_TICKETS, 2)
    for entry in await flow.entries(damaged, 1):
        bucket = store.bucket(damaged)
        await (bucket.put(entry.key, value) if value else bucket.delete(entry.key))
    async with run_service(enforce_limits):
        await flow.services.workflows.register(
            {"name": "marker", "steps": [TASK], "concurrency": {"max_runs": 1}}
        )
        marker = await flow.services.starter.start("marker", b"")
        await flow.reaches(marker, "running")
        await flow.reaches(waiting, "pending")
        await store.append(wire.Event(events.WORKFLOW_CANCELLED, holder), "cancel")
        await flow.reaches(waiting, "running")


async def test_an_unreadable_lock_stays_with_its_run(store, flow, run_service):
    await flow.register(TASK, singleton={"mode": "skip"})
    async with run_service(enforce_limits):
        await flow.reaches(holder := await flow.start(), "running")
    await store.bucket(gates.LOCKS).put("flow", b"junk")
    async with run_service(enforce_limits):
        await flow.reaches(await flow.start(), "cancelled")
    assert [lock.run_id for lock in await list_locks(store)] == [holder]


@pytest.mark.parametrize(
    ("bucket", "limited"),
    [
        (gates.RUN_TICKETS, lambda limit: {"step": TASK, "concurrency": {"max_runs": limit}}),
        (gates.TASK_TICKETS, lambda limit: {"step": TASK | {"max_task_concurrency": limit}}),
        (gates.TASK_TICKETS, lambda limit: {"step": TASK | {"rate_limit": {"limit": limit, "period": "1d"}}}),
    ],
)
async def test_registering_a_higher_limit_lets_waiting_runs_go(store, flow, run_service, bucket, limited):
    async def three_tasks_are_out():
        return (await api.stream_state(store.connection, subjects.TASKS))["messages"] == 3

    await flow.register(**limited(1))
    async with run_service(enforce_limits):
        for _ in range(3):
            await flow.start()
        await flow.entries(bucket, 2, holding=b'"waiting"')
        await flow.register(**limited(3))
        await until(three_tasks_are_out)
