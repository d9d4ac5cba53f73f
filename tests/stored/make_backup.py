"""Makes the backup of the present stored format: `python -m tests.stored.make_backup`.

Run it once for each new format. A backup that exists stands for users' stores, and is never made again.
"""

import asyncio
from pathlib import Path

from dagnats import Client, NatsOptions, RunFailed
from dagnats.admin.backup import back_up
from dagnats.jetstream import api
from dagnats.protocol import subjects
from dagnats.protocol.versions import LATEST_FORMAT
from dagnats.store.cluster.status import read_shard
from dagnats.store.store import Store
from dagnats.testing import TemporaryServer
from tests.stored import scene
from tests.support import until


async def make(nats_url, file):
    options = NatsOptions(nats_url)
    store = await Store.open(options, "make-backup")
    try:
        await keep_for_ever(store, subjects.DEAD_LETTERS, "KV_approval_tokens", "KV_idempotency_keys")
        async with Client(nats=options) as client, scene.make_worker(options, is_mended=False):
            await start_runs(client)
            await until(lambda: is_saved(store), what="every snapshot")
            await back_up(store, file)
    finally:
        await store.close()


async def keep_for_ever(store, *streams):
    """Or a restore would find less in them the older the backup is."""
    for stream in streams:
        config = (await api.request(store.connection, f"STREAM.INFO.{stream}"))["config"]
        await api.request(store.connection, f"STREAM.UPDATE.{stream}", config | {"max_age": 0})


async def start_runs(client):
    for definition in scene.definitions_of(LATEST_FORMAT):
        await client.register(definition)
    for name, expected in scene.runs_of(LATEST_FORMAT).items():
        run = await client.start(expected.workflow, expected.input, idempotency_key=name)
        if expected.status in ("pending", "running"):
            await until(lambda run=run, expected=expected: is_at_rest(run, expected), what=name)
            if expected.paused:
                await run.pause()
        else:
            try:
                await run.result(timeout=20)
            except RunFailed as failure:
                assert failure.status == expected.status, failure


async def is_at_rest(run, expected):
    described = await run.describe()
    return any(
        expected.waits_for in part.get("waiting", "") for part in (described, *described["steps"].values())
    )


async def is_saved(store):
    shards = [await read_shard(store, shard) for shard in range(store.layout.shards)]
    return not any(shard.lag or shard.unacked for shard in shards)


if __name__ == "__main__":
    with TemporaryServer(orchestrators=1, shards=2, metrics_interval="off") as server:
        asyncio.run(make(server.nats_url, Path(__file__).with_name(f"format-{LATEST_FORMAT}.zip")))
