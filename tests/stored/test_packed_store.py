"""Stored data keeps opening. If this fails, the change needs a new format version, not a new backup."""

import asyncio
from collections import Counter

from dagnats import Client, NatsOptions
from dagnats.admin.backup import open_backup, restore
from dagnats.jetstream.connection import Connection
from tests.stored import packed_scene as scene


async def test_functions_chains_batches_large_values_and_segments_open_and_go_on(nats_server, make_server):
    options, calls = NatsOptions(nats_server.url), Counter()
    connection = await Connection.open(options, "test", connect_timeout=10)
    with open_backup(scene.FILE) as (archive, manifest):
        await restore(connection, archive, manifest, replicas=1)
    await connection.close()
    await asyncio.to_thread(make_server(nats_url=nats_server.url, orchestrators=1).start)

    async with Client(nats=options) as client:
        runs = await scene.start(client, scene.ARCHIVED | scene.OPEN)  # their keys give the stored ones
        listed = (await client.list_runs(labels=scene.LABELS)).runs
        assert {each.run_id: each.status for each in listed} == {
            run.id: key if key in scene.ARCHIVED else "running" for key, run in runs.items()
        }
        async with scene.make_worker(options, calls, is_restored=True):
            await runs["failed"].resume()
            await runs["function"].send("more", 1)
            await client.send_event("paid", {"id": 1})
            outputs = {key: await run.result(timeout=40) for key, run in runs.items()}

    inputs = {key: value for key, (_, value) in (scene.ARCHIVED | scene.OPEN).items()}
    assert outputs == inputs | {"function": 14}
    assert calls == {"echo": 1, "held": 1 + len(scene.ITEMS), "double": 1}
