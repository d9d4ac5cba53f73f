"""A backup keeps what is rewritten while NATS copies its bucket."""

import asyncio
import os

import pytest

from dagnats.admin import backup
from dagnats.jetstream import stream_copy
from dagnats.jetstream.connection import Connection, NatsOptions
from dagnats.protocol import subjects, values
from dagnats.store.layout import read_layout
from dagnats.store.objects import Objects
from dagnats.store.store import Store
from dagnats.store.stored_values import StoredValues
from tests.support import until
from tests.support.servers import NatsServer

pytestmark = pytest.mark.slow

MEGABYTES_AHEAD = 32  # well over what NATS sends before the first ack


@pytest.fixture
async def restored_after(store, tmp_path, monkeypatch):
    """Backs up, with `change` made once the copy of `stream` has begun, and gives the restored store."""
    target, save = NatsServer(tmp_path / "target").start(), stream_copy.save
    connection = await Connection.open(NatsOptions(target.url), "test", connect_timeout=10)

    async def run(stream, change):
        async def save_around_change(source, name, file, **options):
            if name != stream:
                return await save(source, name, file, **options)
            held, publish = [], source.publish

            def hold_acks(subject, *rest):
                held.append(subject) if subject.startswith("$JS.SNAPSHOT.ACK") else publish(subject, *rest)

            with monkeypatch.context() as patch:
                patch.setattr(source, "publish", hold_acks)
                saving = asyncio.create_task(save(source, name, file, **options))
                await until(lambda: held)
                await change()
            for subject in held:
                publish(subject)
            return await saving

        monkeypatch.setattr(stream_copy, "save", save_around_change)
        await backup.back_up(store, tmp_path / "backup.zip")
        with backup.open_backup(tmp_path / "backup.zip") as (archive, manifest):
            await backup.restore(connection, archive, manifest, 1)
        return Store(connection, await read_layout(connection))

    yield run
    await connection.close()
    target.kill()


async def test_a_large_value_that_is_passed_on_during_a_backup_is_in_it(store, restored_after):
    stored, objects = StoredValues(store), Objects(store, subjects.VALUES)
    await objects.put("ahead.x", os.urandom(MEGABYTES_AHEAD << 20))
    data = b'"%b"' % (b"x" * 700_000)
    reference = await stored.put("parent", data)
    await stored.holds.take("child", reference, pending=True)

    async def change():
        await stored.holds.confirm("child", reference)
        await objects.put("newer.x", b"its chunk is not in the copy")

    restored = await restored_after(objects.stream, change)
    assert await StoredValues(restored).get(values.stand_in(reference)) == data
    [name] = values.objects_of(reference)
    listed = {info.name async for info in Objects(restored, subjects.VALUES).scan()}
    assert listed == {"ahead.x", name, f"{name}~child"}


async def test_a_key_that_is_written_during_a_backup_is_in_it(store, restored_after):
    bucket = store.bucket("checkpoints")
    for index in range(2 * MEGABYTES_AHEAD):
        await bucket.put(f"ahead{index}", os.urandom(512 << 10))
    await bucket.put("deleted", b"old")
    revision = await bucket.put("changed", b"old")

    async def change():
        await bucket.put("changed", b"new\xff", expect=revision)
        await bucket.delete("deleted")

    restored = (await restored_after(bucket.stream, change)).bucket("checkpoints")
    entry = await restored.get("changed")
    assert (entry.value, entry.revision > revision) == (b"new\xff", True)
    assert await restored.get("deleted") is None
