import pytest

from dagnats.admin.old_events import default_age, remove_events
from dagnats.client.services import Services
from dagnats.jetstream import api
from dagnats.protocol import subjects, wire
from dagnats.protocol.times import DAY, HOUR
from dagnats.store import event_cursor, resources
from dagnats.store.triggers import last_event_key
from tests.support import until
from tests.support.project import Project, wait_for


async def test_events_stay_from_the_first_that_is_needed(store):
    await store.clock.start()
    services = Services(store)

    async def send(*names):
        return [await services.control.send_event(name, b"{}") for name in names][-1]

    async def left_after_removal():
        await remove_events(store, 0)
        return [each.message.subject[6:] async for each in api.read(store.connection, "EVENTS", "event.>")]

    await services.workflows.register({"name": "w", "steps": [{"id": "a", "task": "a"}]})
    await send("order.early")
    await services.triggers.create({"id": "t", "workflow_id": "w", "subject": {"subject": "event.order.>"}})
    first = await send("order", "order.a.b")
    await send("other", "order.c")
    assert await remove_events(store, HOUR) == 0
    assert await remove_events(store, 0, dry_run=True) == 2
    assert await left_after_removal() == ["order.a.b", "other", "order.c"]
    await store.bucket("trigger_state").put(last_event_key("t"), b"%d" % first)
    assert await left_after_removal() == ["order.c"]
    await services.triggers.update("t", {"enabled": False})

    waiter = wire.Waiter("run", "step", "paid", since_ns=0)
    revision = await store.bucket(subjects.WAITERS).put(waiter.key, wire.encode(waiter))
    seen = await send("paid")
    await send("other", "paid")
    assert await left_after_removal() == ["paid", "other", "paid"]
    await store.bucket("cursors").put(event_cursor.KEY, wire.encode(event_cursor.Cursor(seen, 0, revision)))
    assert await left_after_removal() == ["paid"]
    await store.bucket(subjects.WAITERS).delete(waiter.key)

    await services.starter.start("w")  # which no orchestrator has seen, and which may wait for anything
    await send("late")
    assert await left_after_removal() == ["late"]


async def test_only_a_new_store_has_an_age(store):
    assert await default_age(store) == 7 * DAY
    config = (await api.request(store.connection, "STREAM.INFO.EVENTS"))["config"]
    await api.request(store.connection, "STREAM.UPDATE.EVENTS", config | {"metadata": {}})
    await resources.set_up(store.connection)
    assert await default_age(store) == 0


@pytest.mark.slow
async def test_a_node_removes_old_events_and_waits_go_on(make_server, unique):
    server = make_server(events_max_age="1s").start()
    async with Project(server.nats_url, unique) as project:
        client = project.client
        run = await client.start(await project.register("w", wait_for("paid")), {"id": 1})
        await client.send_event("paid", {"id": 2})

        async def is_empty():
            return not (await api.stream_state(client._services.store.connection, "EVENTS"))["messages"]

        await until(is_empty)
        server.stop()
        server.start()
        await until(lambda: client.list_workflows())
        await client.send_event("paid", {"id": 1})
        assert await run.result(timeout=30) == {"id": 1}
        assert "events" in server.cli("clean", "--type", "events", "--all", "--force").stdout


async def test_a_wait_that_an_outage_holds_up_can_still_look_back(store, monkeypatch):
    await store.clock.start()
    services, later_ns = Services(store), store.clock.now_ns() + DAY
    await services.workflows.register({"name": "w", "steps": [{"id": "a", "task": "a"}]})
    await services.control.send_event("paid", b"{}")
    await services.starter.start("w")  # which no orchestrator has seen
    monkeypatch.setattr(store.clock, "now_ns", lambda: later_ns)
    assert await remove_events(store, HOUR) == 0
    await api.request(store.connection, f"STREAM.PURGE.{subjects.HISTORY}")
    assert await remove_events(store, HOUR) == 1
