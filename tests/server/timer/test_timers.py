import asyncio
import time

import pytest

from dagnats.errors import Unavailable
from dagnats.jetstream import api
from dagnats.protocol import events, subjects, timers, wire
from dagnats.protocol.times import DAY, MILLISECOND
from dagnats.server import timer
from dagnats.server.process import Process
from dagnats.server.timer import timers as timer_service
from dagnats.server.timer.timers import fire_timers
from tests.support import until


async def arm(store, run_id, delay_ms, action=timers.SLEEP_COMPLETE):
    body = wire.Timer(action, run_id, time.time_ns() + delay_ms * MILLISECOND, "nap", attempt=2)
    return await store.publisher.store(subjects.timer(run_id, "nap"), wire.encode(body))


async def until_open(store, count):
    async def reached():
        info = await api.request(store.connection, f"STREAM.INFO.{subjects.TIMERS}")
        return info["state"]["messages"] == count

    await until(reached, what=f"{count} open timers")


async def test_timers_fire_in_order_never_early_and_leave_the_stream(store, run_service):
    await arm(store, "tomorrow", DAY // MILLISECOND)
    async with run_service(fire_timers):
        await arm(store, "second", 500)
        await arm(store, "first", -10)
        await until_open(store, 1)
    stored = [each async for each in api.read(store.connection, subjects.HISTORY, "history.>")]
    fired = [wire.decode(wire.EVENT, each.message.data) for each in stored]
    assert [(event.type, event.run_id, event.attempt_number) for event in fired] == [
        (events.SLEEP_COMPLETED, "first", 2),
        (events.SLEEP_COMPLETED, "second", 2),
    ]
    assert stored[1].time_ns >= fired[1].due_ns


async def test_a_deleted_timer_does_not_fire(store, run_service, logged):
    async with run_service(fire_timers):
        seq = await arm(store, "disarmed", 700)
        await arm(store, "seen", 0)
        await logged(1)
        api.delete_message(store.connection, subjects.TIMERS, seq)
        await arm(store, "last", 750)
        assert [event.run_id for event in await logged(2)] == ["seen", "last"]


async def test_a_timer_beyond_the_horizon_fires_once(store, run_service, logged, monkeypatch):
    monkeypatch.setattr(timer_service, "HORIZON_NS", 200 * MILLISECOND)
    async with run_service(fire_timers):
        await arm(store, "far", 600)
        await until_open(store, 0)
    assert [event.run_id for event in await logged()] == ["far"]


async def test_a_burst_survives_a_crash_and_a_restart_of_nats(store, nats_server, run_service, logged):
    await asyncio.gather(*(arm(store, f"run{number}", 0) for number in range(1500)))
    async with run_service(fire_timers):
        await logged(1)
    async with run_service(fire_timers):
        await asyncio.to_thread(nats_server.stop)
        await asyncio.to_thread(nats_server.start)
        await until(lambda: store.connection.connected)
        await arm(store, "late", 0)
        await until_open(store, 0)
    assert len({event.run_id for event in await logged()}) == 1501


async def test_unreadable_timers_are_dead_lettered(store, run_service, logged):
    await store.publisher.store("sleep.junk.step", b"not json")
    await store.publisher.store("sleep.odd.step", wire.encode(wire.Timer(timers.SLEEP_COMPLETE, "a b", 0)))
    await arm(store, "unknown", 0, action="dance")
    await arm(store, "good", 0)
    async with run_service(fire_timers):
        await until_open(store, 0)
    dead = [each.message async for each in api.read(store.connection, subjects.DEAD_LETTERS, "dead.>")]
    assert sorted(message.header("Dagnats-Dlq-Run-Id") for message in dead) == ["junk", "odd", "unknown"]
    assert [event.run_id for event in await logged()] == ["good"]


async def test_timers_carry_on_from_another_process(store, logged):
    async def start(slot):
        ready, stopping = asyncio.Event(), asyncio.Event()
        process = Process("timer", slot, slot, 1, store.connection.options, stopping, ready.set, ready.is_set)
        task = asyncio.create_task(timer.run(process))
        await ready.wait()
        return stopping, task

    processes = [await start("north"), await start("south")]
    for number, (stopping, task) in enumerate(processes, 1):
        await arm(store, f"run{number}", 0)
        await logged(number)
        stopping.set()
        await task
    assert [event.run_id for event in await logged()] == ["run1", "run2"]


async def test_a_timer_that_the_leader_does_not_have_yet_is_not_taken_for_disarmed(store):
    await store.clock.start()
    service = timer_service._TimerService(store, 0)
    disarmed = await arm(store, "disarmed", 0)
    await api.remove_message(store.connection, subjects.TIMERS, disarmed)

    assert await service._read(disarmed) is None
    with pytest.raises(Unavailable):
        await service._read(disarmed + 1)  # as if a replica had delivered it
