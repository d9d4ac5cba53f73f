"""Stored data keeps opening. If this fails, the change needs a new format version, not a new backup."""

import asyncio
import time
from pathlib import Path

import pytest

from dagnats import Client, NatsOptions
from dagnats.admin.backup import open_backup, restore
from dagnats.client.services import Services
from dagnats.jetstream.connection import Connection
from dagnats.protocol.times import parse_time
from dagnats.store.store import Store
from tests.stored import scene
from tests.support import until

KEPT_FORMATS = sorted(int(file.stem.split("-")[1]) for file in Path(__file__).parent.glob("format-*.zip"))


@pytest.fixture(params=KEPT_FORMATS, ids="format-{}".format)
async def manifest(request, nats_server):
    """Of the backup that was restored to `nats_server`."""
    connection = await Connection.open(NatsOptions(nats_server.url), "test", connect_timeout=10)
    with open_backup(Path(__file__).with_name(f"format-{request.param}.zip")) as (archive, manifest):
        await restore(connection, archive, manifest, replicas=1)
    await connection.close()
    assert manifest.format == request.param
    return manifest


@pytest.fixture
async def client(nats_server, manifest):
    async with Client(nats_server.url) as client:
        yield client


@pytest.fixture
async def runs(client, manifest):
    """A start with a key that is in the store gives the run that it gave then."""
    return {
        key: await client.start(expected.workflow, expected.input, idempotency_key=key)
        for key, expected in scene.runs_of(manifest.format).items()
    }


async def test_it_reads_as_it_was_written(nats_server, manifest, client, runs):
    assert {key: await run.status() for key, run in runs.items()} == {
        key: expected.status for key, expected in scene.runs_of(manifest.format).items()
    }
    listed = (await client.list_runs()).runs
    assert len(listed) == len(runs) + 2 + ("children" in runs)  # these have a child
    services = Services(await Store.open(NatsOptions(nats_server.url), "test"))
    differences = [await services.runs.snapshot_difference(summary.run_id) for summary in listed]
    await services.close()
    assert differences == [""] * len(listed)

    [letter], [approval] = await client.list_dead_letters(), await client.list_approvals()
    assert (letter.run_id, letter.step_id, letter.error) == (runs["failed"].id, "s1", "broken")
    assert approval.run_id == runs["approval"].id
    assert [lock["run_id"] for lock in await client.list_singletons()] == [runs["locked"].id]
    assert [trigger["id"] for trigger in await client.list_triggers()] == ["on-sale"]
    assert len(await client.list_workflows()) == len(scene.definitions_of(manifest.format))


async def test_its_open_runs_finish(nats_server, make_server, manifest, client, runs):
    if time.time_ns() < parse_time(manifest.created_at):
        pytest.skip("this machine's clock is earlier than the backup")
    await asyncio.to_thread(make_server(nats_url=nats_server.url, orchestrators=1).start)
    async with scene.make_worker(NatsOptions(nats_server.url), is_mended=True):
        [letter] = await client.list_dead_letters()
        await client.replay_dead_letter(letter.sequence)
        await client.send_event("paid", {"id": 1})
        await client.send_event("sale", 5)
        for key, expected in scene.runs_of(manifest.format).items():
            if expected.paused:
                assert (await runs[key].describe())["paused"]
                await runs[key].unpause()
            if expected.status not in ("compensated", "cancelled"):
                assert await runs[key].result(timeout=40) == expected.output, key
        assert (await runs["approval"].describe())["steps"]["s0"]["error"] == "approval timed out"
        [firing] = await until(lambda: client.trigger_history("on-sale"), what="a firing")
        assert (await client.run(firing["run_id"]).result(timeout=40))["data"] == 5
