"""The service alone on a store, so that it can be ended at any point."""

import asyncio
import json
import time
from datetime import UTC, datetime

import pytest

from dagnats.client.services import Services
from dagnats.jetstream import api
from dagnats.protocol import names, wire
from dagnats.protocol.times import DAY, HOUR, format_time, parse_time
from dagnats.server.timer.triggers import fire_triggers
from dagnats.store.triggers import last_tick_key
from tests.support import until


class Scene:
    def __init__(self, store, logged):
        self.store, self.logged, self.services = store, logged, Services(store)

    async def create(self, id="t", **fields):
        return await self.services.triggers.create({"id": id, "workflow_id": "w", **fields})

    async def inputs(self, count=0):
        starts = [wire.decode(wire.START, event.payload) for event in await self.logged(count)]
        return [json.loads(bytes(start.input)) for start in starts]

    async def data(self, count=0):
        return [envelope.get("data") for envelope in await self.inputs(count)]

    async def send(self, *bodies):
        for body in bodies:
            await self.services.control.send_event("in", wire.encode(body))

    async def hold(self, trigger, *bodies):
        """As a bridge does with a webhook's body."""
        for body in bodies:
            await self.services.firer.accept(trigger, names.new_id(), time.time_ns(), wire.encode(body))

    async def emptied(self):
        async def is_empty():
            info = await api.request(self.store.connection, "STREAM.INFO.KV_debounce_state")
            return not info["state"]["messages"]

        await until(is_empty, what="no held events")


@pytest.fixture
async def scene(store, logged):
    made = Scene(store, logged)
    await made.services.workflows.register({"name": "w", "steps": [{"id": "a", "task": "a"}]})
    return made


EVENTS = {"subject": "event.in"}


async def test_two_holders_start_one_run_for_a_tick(scene, run_service):
    await scene.create(cron={"expression": "* * * * * *"})
    async with run_service(fire_triggers), run_service(fire_triggers):
        inputs = await scene.inputs(2)
    assert len({each["timestamp"] for each in inputs}) == len(inputs)
    assert inputs[0].keys() == {"trigger", "source", "workflow_id", "timestamp"}
    assert (inputs[0]["trigger"], inputs[0]["source"]) == ("cron", "t")


async def test_backfill_fires_the_oldest_missed_ticks_and_records_that_it_dropped_the_rest(
    scene, run_service
):
    now = time.time_ns()
    since = (now - 5 * DAY) // HOUR * HOUR
    for id, backfill in ("filled", True), ("plain", False):
        await scene.create(id, cron={"expression": "@hourly", "backfill": backfill})
        await scene.store.bucket("trigger_state").put(last_tick_key(id), format_time(since).encode())

    async def errors():
        return [each.error for each in await scene.services.stored_triggers.history("filled") if each.error]

    async with run_service(fire_triggers):
        [reason] = await until(errors)
    assert "backfill stopped after 100 ticks" in reason
    missed = [each for each in await scene.inputs() if parse_time(each["timestamp"]) < now]
    assert {each["source"] for each in missed} == {"filled"}
    assert [parse_time(each["timestamp"]) for each in missed] == [since + n * HOUR for n in range(1, 101)]


async def test_without_backfill_a_tick_that_fell_in_a_restart_still_fires(scene, run_service):
    tick = datetime.fromtimestamp(round(time.time()) + 1, UTC)
    await scene.create(cron={"expression": f"{tick.second} {tick.minute} {tick.hour} * * *"})
    if time.time() >= tick.timestamp():
        pytest.skip("the tick came before the trigger was stored")
    await until(lambda: time.time() > tick.timestamp())
    async with run_service(fire_triggers):
        [envelope] = await scene.inputs(1)
    assert datetime.fromisoformat(envelope["timestamp"]) == tick


async def test_events_fire_once_each_across_crashes_and_outages(scene, run_service):
    await scene.send("before the trigger")
    await scene.create(subject=EVENTS)
    await scene.send(*range(600))
    for count in (1, 300):
        async with run_service(fire_triggers):
            await scene.inputs(count)
    await scene.send("last")
    async with run_service(fire_triggers):
        await scene.inputs(601)
    assert await scene.data() == [*range(600), "last"]


async def test_events_of_a_disabled_time_never_fire(scene, run_service):
    await scene.create(subject=EVENTS)
    async with run_service(fire_triggers):
        await scene.send(1)
        await until(lambda: scene.store.bucket("trigger_state").get("t.last_event"))
    await scene.services.triggers.update("t", {"enabled": False})
    await scene.send(2)
    await scene.services.triggers.update("t", {"enabled": True})
    await scene.send(3)
    async with run_service(fire_triggers):
        assert await scene.data(2) == [1, 3]


async def test_batches_hold_each_event_once_across_crashes(scene, run_service):
    await scene.create(subject=EVENTS, batch={"max_size": 10, "timeout": "1h"})
    await scene.send(*range(600))
    for count in (1, 15, 35):
        async with run_service(fire_triggers):
            await scene.inputs(count)
    async with run_service(fire_triggers):
        await scene.inputs(60)
        await scene.emptied()
    assert await scene.data() == [list(range(first, first + 10)) for first in range(0, 600, 10)]


async def test_a_batch_is_cut_by_key_by_time_and_by_what_fits_a_message(scene, run_service):
    hook = {"path": "/hooks/a"}
    keyed = await scene.create(webhook=hook, batch={"max_size": 2, "timeout": "1h", "key": "k"})
    await scene.hold(keyed, {"k": 1}, {"other": 1}, {"k": 2}, {"k": "1"}, None)
    sized = await scene.create(webhook=hook, batch={"max_size": 3, "timeout": "1h"})
    await scene.hold(sized, *["x" * (scene.store.connection.max_payload * 2 // 5)] * 3)
    timed = await scene.create(webhook=hook, batch={"max_size": 3, "timeout": "50ms"})
    await scene.hold(timed, "alone")
    async with run_service(fire_triggers):
        found = await scene.data(4)
    assert [{"k": 1}, {"k": "1"}] in found
    assert [{"other": 1}, None] in found
    assert ["alone"] in found
    assert sorted(map(len, found)) == [1, 2, 2, 2]


async def test_debounce_fires_the_last_event_and_keeps_few_of_the_others(scene, run_service):
    hook = {"path": "/hooks/a"}
    await scene.hold(await scene.create(webhook=hook, debounce={"period": "1h"}), *range(300))
    quick = await scene.create(webhook=hook, debounce={"period": "1s", "key": "doc"})
    await asyncio.gather(*(scene.hold(quick, {"doc": n % 2, "n": n}) for n in range(6)))
    async with run_service(fire_triggers):
        assert sorted(each["n"] for each in await scene.data(2)) == [4, 5]

        async def few_are_held():
            return len([entry async for entry in scene.store.bucket("debounce_state").scan()]) <= 256

        await until(few_are_held)


async def test_events_that_never_pause_fire_at_the_debounce_timeout(scene, run_service):
    trigger = await scene.create(
        webhook={"path": "/hooks/a"}, debounce={"period": "600ms", "timeout": "600ms"}
    )
    async with run_service(fire_triggers):

        async def fired():
            await scene.hold(trigger, "again")
            return await scene.data()

        assert await until(fired) == ["again"]


async def test_held_events_of_a_disabled_or_deleted_trigger_are_dropped(scene, run_service):
    for id in ("off", "gone"):
        trigger = await scene.create(id, webhook={"path": f"/hooks/{id}"}, debounce={"period": "1ms"})
        await scene.hold(trigger, 1)
    await scene.services.triggers.update("off", {"enabled": False})
    await scene.services.triggers.delete("gone")
    async with run_service(fire_triggers):
        await scene.emptied()
    [firing] = await scene.services.triggers.history("off", 10)
    assert "disabled" in firing.error
    assert await scene.data() == []


async def test_a_trigger_records_why_it_started_no_run_and_goes_on(scene, run_service):
    await scene.store.bucket("triggers").put("junk", b"{")
    await scene.store.bucket("triggers").put(
        "all", b'{"id":"all","workflow_id":"w","enabled":true,"subject":{"subject":">"}}'
    )
    await scene.create(workflow_id="late", subject=EVENTS)
    schema = {"properties": {"data": {"type": "integer"}}}
    async with run_service(fire_triggers):
        await scene.send(1)
        await until(lambda: scene.services.triggers.history("t", 10))
        steps = [{"id": "a", "task": "a"}]
        await scene.services.workflows.register({"name": "late", "steps": steps, "input_schema": schema})
        await scene.store.publisher.store("event.in", b"not json")
        await scene.send("text", 2)

        async def history():
            found = await scene.services.triggers.history("t", 10)
            return len(found) == 4 and found

        started, *failed = await until(history)
    assert (started.status, await scene.data()) == ("running", [2])
    for firing, cause in zip(failed, ["input validation", "not JSON", "'late' not found"], strict=True):
        assert cause in firing.error
