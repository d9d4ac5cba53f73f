import os

import pytest

from dagnats.admin import backup
from dagnats.errors import InvalidInput
from dagnats.jetstream import api
from dagnats.jetstream.connection import Connection, NatsOptions
from tests.support.servers import NatsServer


async def test_a_restore_refuses_an_older_nats_and_fits_a_limited_one(store, tmp_path):
    value, file, config = os.urandom(30_000), tmp_path / "backup.zip", tmp_path / "limited.conf"
    for key in "abcd":
        await store.bucket("cursors").put(key, value)
    assert (await backup.back_up(store, file)).nats_version == store.connection.server_version
    config.write_text(
        "max_payload: 64KB\nno_auth_user: u\n"
        "accounts: {A: {jetstream: {max_consumers: 500}, users: [{user: u, password: p}]}}"
    )
    target = NatsServer(tmp_path / "target", "-c", str(config)).start()
    try:
        connection = await Connection.open(NatsOptions(target.url), "test", connect_timeout=10)
        with backup.open_backup(file) as (archive, manifest):
            manifest.nats_version, connection.server_version = "2.15.1", "2.14.0"
            with pytest.raises(InvalidInput, match=r"2\.15\.1.*2\.14\.0"):
                await backup.restore(connection, archive, manifest, 1)
            assert (await api.request(connection, "INFO"))["streams"] == 0
            connection.server_version = "2.15.1"
            await backup.restore(connection, archive, manifest, 1)
        restored = api.read(connection, "KV_cursors", "$KV.cursors.>")
        assert [each.message.data async for each in restored if each.message.data] == [value] * 4
        await connection.close()
    finally:
        target.kill()


async def test_a_restore_keeps_an_operators_limit_on_consumers(store, tmp_path):
    config = (await api.request(store.connection, "STREAM.INFO.EVENTS"))["config"]
    await api.request(store.connection, "STREAM.UPDATE.EVENTS", config | {"max_consumers": 77})
    await backup.back_up(store, tmp_path / "backup.zip")
    target = NatsServer(tmp_path / "target").start()
    try:
        connection = await Connection.open(NatsOptions(target.url), "test", connect_timeout=10)
        with backup.open_backup(tmp_path / "backup.zip") as (archive, manifest):
            await backup.restore(connection, archive, manifest, 1)
        assert (await api.request(connection, "STREAM.INFO.EVENTS"))["config"]["max_consumers"] == 77
        await connection.close()
    finally:
        target.kill()
