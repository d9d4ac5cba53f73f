"""Other programs' streams are left alone, and harmful changes to ours are named."""

import pytest

from dagnats.admin.retention import trim_stream
from dagnats.dispatch import layout as dispatch
from dagnats.jetstream import api
from dagnats.jetstream.connection import Connection, NatsOptions
from dagnats.protocol import subjects
from dagnats.protocol.times import HOUR
from dagnats.store import resources, stream_checks
from dagnats.store.layout import IncompatibleStore, Layout, stream_configs


@pytest.fixture
async def empty(url):
    connection = await Connection.open(NatsOptions(url), "test", connect_timeout=10)
    yield connection
    for name in await configs(connection):
        await api.request(connection, f"STREAM.DELETE.{name}")
    await connection.close()


async def configs(connection):
    listed = (await api.request(connection, "STREAM.LIST"))["streams"]
    return {each["config"]["name"]: each["config"] for each in listed}


async def create(connection, name, subject, **config):
    await api.request(connection, f"STREAM.CREATE.{name}", {"name": name, "subjects": [subject], **config})


@pytest.mark.parametrize(
    ("name", "subject"),
    [
        ("EVENTS", "shop.>"),
        ("EVENTS", "event.>"),
        ("TELEMETRY", "telemetry.>"),
        ("KV_signals", "$KV.signals.>"),
        ("KV_members", "$KV.members.>"),
        ("CHORES", "task.garden.*"),
    ],
)
async def test_nothing_is_made_or_changed_beside_a_foreign_stream(empty, name, subject):
    await create(empty, name, subject)
    before = await configs(empty)
    [problem] = await resources.find_problems(empty)
    assert problem.fatal and name in problem.text
    with pytest.raises(IncompatibleStore, match=name):
        await resources.set_up(empty)
    assert await configs(empty) == before


@pytest.mark.parametrize(("name", "subject"), [("TASKS", "todo.>"), ("REPORTS", "done.reports")])
async def test_the_dispatcher_refuses_a_foreign_stream(empty, name, subject):
    await create(empty, name, subject)
    before = await configs(empty)
    with pytest.raises(IncompatibleStore, match=name):
        await resources.ensure_own_streams(empty, dispatch.STREAMS)
    assert await configs(empty) == before


async def test_an_unfinished_set_up_of_the_first_release_is_completed(empty):
    for config in stream_configs(Layout(2, 1, format=1))[:-1]:
        limit = {"max_consumers": 7} if config["name"] == subjects.EVENTS else {}
        await api.request(empty, f"STREAM.CREATE.{config['name']}", config | limit)
    await resources.set_up(empty, shards=2)
    assert await resources.find_problems(empty) == []
    found = await configs(empty)
    assert found[subjects.TASKS]["max_consumers"] > 50_000
    assert found[subjects.EVENTS]["max_consumers"] == 7


async def test_clean_spares_a_stream_that_the_first_release_adopted(store):
    await api.request(store.connection, f"STREAM.DELETE.{subjects.TELEMETRY}")
    await create(store.connection, subjects.TELEMETRY, "meters.>")
    await store.publisher.store("meters.gas", b"1")
    with pytest.raises(IncompatibleStore, match="TELEMETRY"):
        await trim_stream(store, subjects.TELEMETRY, stored_by_ns=1 << 62, keep=0, dry_run=False)
    assert (await api.stream_state(store.connection, subjects.TELEMETRY))["messages"] == 1


async def test_harmful_changes_are_named(empty):
    await resources.set_up(empty, shards=1)
    log = (await configs(empty))[subjects.HISTORY]
    for change, fatal in [
        ({"subject_transform": None}, True),
        ({"sources": [{"name": "EVENTS"}]}, True),
        ({"retention": "interest"}, True),
        ({"no_ack": True}, True),
        ({"max_age": HOUR}, False),
        ({"max_msgs": 9, "discard": "old"}, False),
        ({"max_msgs_per_subject": 9}, False),
        ({"max_msg_size": 999}, False),
        ({"deny_delete": True}, False),
        ({"sealed": True, "deny_delete": True}, True),
    ]:
        await api.request(empty, f"STREAM.UPDATE.{subjects.HISTORY}", log | change)
        problem = (await resources.find_problems(empty))[0]
        assert subjects.HISTORY in problem.text and next(iter(change)) in problem.text
        assert problem.fatal == fatal
    with pytest.raises(resources.UnsuitableSettings, match="sealed"):
        await resources.set_up(empty)
    [problem] = stream_checks.harmful_settings(log, log | {"persist_mode": "async"}, 0)
    assert "persist_mode" in problem.text
