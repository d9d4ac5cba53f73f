"""Triggers after downtime, removed runs, new registrations and unreadable records."""

import time

import pytest

from dagnats.admin.retention import Retention
from dagnats.jetstream import api
from dagnats.protocol import events, subjects, wire
from dagnats.protocol.times import HOUR, MILLISECOND, SECOND
from dagnats.server.timer.triggers import fire_triggers
from tests.server.timer import test_trigger_service
from tests.support import until

scene, EVENTS = test_trigger_service.scene, test_trigger_service.EVENTS
HOOK = {"path": "/hooks/a"}


async def remove_runs(scene, *more_streams):
    """As if long ago: the server no longer knows their starts as duplicates."""
    connection, window = scene.store.connection, 100 * MILLISECOND
    config = (await api.request(connection, f"STREAM.INFO.{subjects.HISTORY}"))["config"]
    await api.request(connection, f"STREAM.UPDATE.{subjects.HISTORY}", config | {"duplicate_window": window})
    await pass_by(2 * window)
    for stream in (subjects.HISTORY, *more_streams):
        await api.request(scene.store.connection, f"STREAM.PURGE.{stream}")


async def pass_by(nanoseconds):
    instant = time.time_ns() + nanoseconds
    await until(lambda: time.time_ns() > instant)


async def register(scene, *triggers):
    steps = [{"id": "a", "task": "a"}]
    await scene.services.workflows.register({"name": "w", "steps": steps, "triggers": list(triggers)})
    return {each.id: each.enabled for each in await scene.services.triggers.all()}


async def test_registering_leaves_what_an_operator_disabled_and_obeys_a_changed_file(scene):
    one, two = {"id": "one", "webhook": HOOK}, {"id": "two", "webhook": {"path": "/hooks/b"}}
    await register(scene, one, two | {"enabled": False})
    await scene.services.triggers.update("one", {"enabled": False})
    assert await register(scene, one, two) == {"one": False, "two": True}
    one["webhook"], two["webhook"] = two["webhook"], one["webhook"]
    assert await register(scene, one, two) == {"one": False, "two": True}
    assert (await scene.services.stored_triggers.on_route("POST /hooks/a")).id == "two"
    await register(scene, one | {"enabled": False}, two | {"enabled": False})
    for enabled in (True, False):
        await scene.services.triggers.update("two", {"enabled": enabled})
    assert await register(scene, one, two) == {"one": True, "two": False}


@pytest.mark.parametrize("lost", ["KV_trigger_state", subjects.TRIGGER_HISTORY])
async def test_a_tick_whose_run_was_removed_does_not_fire_again(scene, run_service, lost):
    await scene.create(cron={"expression": f"{(int(time.time()) + 2) % 60} * * * * *"})
    async with run_service(fire_triggers):
        await until(lambda: scene.store.bucket("trigger_state").get("t.last_run_at"))
    await remove_runs(scene, lost)
    await scene.create("later", cron={"expression": "* * * * * *"})
    async with run_service(fire_triggers):
        await until(lambda: scene.store.bucket("trigger_state").get("later.last_run_at"))
    assert {each["source"] for each in await scene.inputs()} == {"later"}


async def test_an_event_whose_run_was_removed_does_not_fire_again_without_its_cursor(
    scene, run_service, caplog
):
    await scene.create(subject=EVENTS)
    await scene.send(1)
    async with run_service(fire_triggers):
        await until(lambda: scene.store.bucket("trigger_state").get("t.last_event"))
    await scene.store.bucket("trigger_state").put("t.last_event", b"junk")
    await remove_runs(scene)
    await scene.send(2)
    async with run_service(fire_triggers):
        assert await scene.data(1) == [2]
    assert "last event of t is unreadable" in caplog.text


async def test_a_batch_whose_run_was_removed_does_not_fire_again(scene, run_service):
    await scene.hold(await scene.create(webhook=HOOK, batch={"max_size": 1, "timeout": "1h"}), 1)

    async def die(*_):
        raise api.ApiError(0, "the holder dies here")

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("dagnats.store.trigger_events.HeldEvents.drop", die)
        async with run_service(fire_triggers):
            await until(lambda: scene.services.triggers.history("t", 1))
    await remove_runs(scene)
    async with run_service(fire_triggers):
        await scene.emptied()
    assert await scene.data() == []


async def test_removing_a_run_removes_the_schedule_that_would_start_it_again(scene):
    run_id = await scene.services.scheduler.schedule("w", b"1", time.time_ns() + HOUR)
    ended = "Dagnats-Status: completed\r\nDagnats-Completed: 2020-01-01T00:00:00Z\r\n"
    await scene.store.bucket("workflow_runs").put(f"run.{run_id}", b"{}", headers=ended)
    assert await Retention(scene.store).remove_runs(time.time_ns()) == 1
    await scene.services.scheduler.start_due(run_id)
    assert await scene.logged() == []


@pytest.mark.slow
async def test_a_removed_runs_events_are_no_duplicates_for_a_run_that_takes_its_id(scene):
    store, event = scene.store, wire.Event(events.WORKFLOW_REMOVED, "again")
    await store.bucket("idempotency_keys").put("key", b"again")
    await store.append(event, "again.last")
    ended = "Dagnats-Status: completed\r\nDagnats-Completed: 2020-01-01T00:00:00Z\r\n"
    await store.bucket("workflow_runs").put("run.again", b"{}", headers=ended)
    assert await Retention(store).remove_runs(time.time_ns()) == 1
    await pass_by(SECOND)  # the server forgets ids on a timer
    await store.append(event, "again.last")
    assert len(await scene.logged()) == 1


async def test_a_debounce_ends_at_its_timeout_without_a_further_event(scene, run_service):
    trigger = await scene.create(webhook=HOOK, debounce={"period": "1h", "timeout": "1h"})
    rule = type(trigger.debounce)(period=HOUR, timeout=SECOND // 5)  # only the timeout can end this one
    await scene.hold(type(trigger)("t", "w", True, webhook=trigger.webhook, debounce=rule), "last")
    async with run_service(fire_triggers):
        assert await scene.data(1) == ["last"]


async def test_events_of_an_outage_are_grouped_by_when_they_were_stored(scene, run_service):
    await scene.create(subject=EVENTS, batch={"max_size": 9, "timeout": "1500ms"})
    held = scene.store.bucket("trigger_state")
    async with run_service(fire_triggers):
        await scene.send(1)
        await until(lambda: held.get("t.last_event"))
    await scene.send(2)
    await pass_by(1500 * MILLISECOND)
    await scene.send(3)
    first, second = [await api.get_message(scene.store.connection, subjects.EVENTS, seq=n) for n in (1, 2)]
    in_time = second.time_ns - first.time_ns < 1500 * MILLISECOND
    async with run_service(fire_triggers):
        assert (await scene.data(1))[0] == ([1, 2] if in_time else [1])


async def test_events_with_an_empty_key_share_the_window_of_those_without(scene, run_service):
    trigger = await scene.create(webhook=HOOK, batch={"max_size": 3, "timeout": "1h", "key": "k"})
    await scene.hold(trigger, {}, {"k": "null"}, {"k": 0}, {"k": None}, {"k": ""})
    async with run_service(fire_triggers):
        assert await scene.data(1) == [[{}, {"k": None}, {"k": ""}]]


async def test_an_unreadable_held_event_is_reported_and_holds_up_no_other(scene, run_service, caplog):
    await scene.hold(await scene.create(webhook=HOOK, debounce={"period": "1ms"}), 1)
    bucket = scene.store.bucket("debounce_state")
    [entry] = [entry async for entry in bucket.scan()]
    await bucket.put(f"{entry.key}x", b"{")
    async with run_service(fire_triggers):
        assert await scene.data(1) == [1]
    assert f"{entry.key}x is unreadable" in caplog.text


async def test_held_events_outlast_an_unreadable_trigger(scene, run_service, caplog):
    await scene.hold(await scene.create(webhook=HOOK, debounce={"period": "1ms"}), 1)
    await scene.store.bucket("triggers").put("t", b"{")
    async with run_service(fire_triggers):
        await until(lambda: "will be tried again" in caplog.text)
    await scene.create(webhook=HOOK)
    async with run_service(fire_triggers):
        assert await scene.data(1) == [1]


async def test_unreadable_records_block_no_list_and_no_registration(scene):
    scheduler = scene.services.scheduler
    good = await scheduler.schedule("w", b"1", time.time_ns() + HOUR)
    await scene.store.bucket("scheduled_runs").put("bad", b"{")
    assert [each.run_id for each in await scheduler.all()] == [good]
    await scheduler.start_due("bad")
    [event] = await scene.logged(1)
    assert "unreadable" in wire.decode(wire.START, event.payload).error

    await register(scene, {"id": "old", "webhook": HOOK})
    await scene.store.bucket("trigger_state").put("w.inline", b"{")
    assert await register(scene, {"id": "new", "webhook": HOOK}) == {"new": True}


async def test_a_missing_stream_is_logged_with_its_cause(scene, run_service, caplog):
    await scene.create(subject=EVENTS)
    await api.request(scene.store.connection, f"STREAM.DELETE.{subjects.EVENTS}")
    async with run_service(fire_triggers):
        await until(lambda: any("stream not found" in each.message for each in caplog.records))
