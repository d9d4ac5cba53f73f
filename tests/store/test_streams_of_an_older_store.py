"""What the first release served beside, or left as its operator set it, goes on working."""

import pytest

from dagnats.admin import backup
from dagnats.jetstream import api
from dagnats.protocol import subjects
from dagnats.protocol.times import HOUR
from dagnats.store import resources


async def config_of(connection, name):
    return (await api.request(connection, f"STREAM.INFO.{name}"))["config"]


async def replace(connection, name, subject, **config):
    await api.request(connection, f"STREAM.DELETE.{name}")
    await api.request(connection, f"STREAM.CREATE.{name}", {"name": name, "subjects": [subject], **config})
    return await config_of(connection, name)


@pytest.fixture
def connection(store):
    return store.connection


@pytest.mark.parametrize("age", [0, HOUR])
async def test_a_foreign_bucket_named_services_is_not_refused_changed_or_copied(
    store, connection, tmp_path, age
):
    before = await replace(connection, "KV_services", "$KV.services.>", max_age=age)
    warnings = []
    await resources.set_up(connection, store_budget=1 << 30, warn=warnings.append)
    assert await config_of(connection, "KV_services") == before
    assert len(warnings) == 1 and "services" in warnings[0]
    assert "KV_services" not in (await backup.back_up(store, tmp_path / "backup.zip")).streams


async def test_a_budget_does_not_make_a_stream_drop_tasks(connection):
    await replace(connection, subjects.TASKS, "task.>", retention="workqueue", discard="old")
    await resources.set_up(connection, store_budget=1 << 30)
    found = await config_of(connection, subjects.TASKS)
    assert found["max_bytes"] > 0 and found["discard"] == "new"


async def test_events_may_be_sourced_from_another_stream(connection):
    sourced = await config_of(connection, subjects.EVENTS) | {"sources": [{"name": "SHOP"}]}
    await api.request(connection, f"STREAM.UPDATE.{subjects.EVENTS}", sourced)
    assert await resources.find_problems(connection) == []


async def test_a_store_goes_on_beside_foreign_telemetry(connection):
    before = await replace(connection, subjects.TELEMETRY, "meters.>")
    warnings = []
    await resources.set_up(connection, warn=warnings.append)
    assert await config_of(connection, subjects.TELEMETRY) == before
    assert len(warnings) == 1 and subjects.TELEMETRY in warnings[0]


async def test_a_restore_takes_a_lower_budget(store, connection, tmp_path):
    await resources.set_up(connection, store_budget=1 << 30)
    manifest = await backup.back_up(store, tmp_path / "backup.zip")
    await api.request(connection, f"STREAM.DELETE.{subjects.HISTORY}")
    await resources.fit_restored(connection, manifest.streams, 1, 100 << 20)
    assert manifest.streams[subjects.HISTORY]["config"]["max_bytes"] == 27 << 20


async def test_a_failed_restore_removes_only_what_it_made(store, connection, tmp_path):
    await backup.back_up(store, tmp_path / "backup.zip")
    await replace(connection, "KV_worker_status", "$KV.worker_status.>")
    for name in set(await names(connection)) - {"KV_worker_status"}:
        await api.request(connection, f"STREAM.DELETE.{name}")
    with backup.open_backup(tmp_path / "backup.zip") as (archive, manifest):
        manifest.streams[subjects.HISTORY]["config"]["no_ack"] = True
        with pytest.raises(resources.UnsuitableSettings, match="no_ack"):
            await backup.restore(connection, archive, manifest, 1)
    assert await names(connection) == ["KV_worker_status"]


async def names(connection):
    return (await api.request(connection, "STREAM.NAMES"))["streams"]
