"""When a store changes its format, and who is refused then."""

import asyncio
import contextlib
import logging

import pytest
from msgspec import Raw

from dagnats import Client
from dagnats.admin.backup import back_up, open_backup
from dagnats.errors import Conflict, InvalidInput, Unavailable
from dagnats.jetstream import api
from dagnats.protocol import events, subjects, wire
from dagnats.protocol.versions import LATEST_FORMAT, LATEST_RULES
from dagnats.store.cluster import members, upgrades
from dagnats.store.cluster.members import Member, list_members
from dagnats.store.cluster.status import read_status
from dagnats.store.layout import IncompatibleStore, admit_from, record_format
from dagnats.store.store import Store
from tests.support import until
from tests.upgrade.first import run_script

OLD_RECORD = b'{"id":"1","role":"timer","node":"north","slot":"old","pid":1}'


@pytest.fixture(autouse=True)
def quick_checks(monkeypatch):
    monkeypatch.setattr(upgrades, "_CHECK_INTERVAL_SECONDS", 0.01)


@contextlib.asynccontextmanager
async def new_node(store, delay):
    """Gives a function that waits until the node has looked at the members some more times."""
    own = await Store.open(store.connection.options, "node")
    member = await Member.join(own, role="timer", node="south", slot="new")
    looks = []
    own.connection.subscribe("$JS.API.STREAM.INFO.KV_members", looks.append)
    upgrading = asyncio.create_task(upgrades.keep_upgraded(own, delay))

    async def has_looked():
        enough = len(looks) + 4
        await until(lambda: len(looks) >= enough)

    try:
        yield has_looked
    finally:
        upgrading.cancel()
        await member.leave()
        await own.close()


async def renew_old_member(store):
    await store.publisher.store("$KV.members.old", OLD_RECORD, timeout=0.2)


async def test_the_switch_waits_for_an_old_node_and_reaches_open_clients(old_store, caplog):
    caplog.set_level(logging.INFO)
    await renew_old_member(old_store)
    async with new_node(old_store, 0) as has_looked:
        await has_looked()
        with pytest.raises(Conflict, match="a label cannot be used until every node is upgraded"):
            await old_store.require_format(2, "a label")
        assert old_store.stamp(wire.Start("flow", "1")) == wire.Start("flow", "1")
        assert (await read_status(old_store)).upgrade_waits_for == "the upgrade of these nodes: north"
        assert "waits for the upgrade of these nodes: north" in caplog.text

        await old_store.bucket(members.BUCKET).delete("old")
        await until(lambda: old_store.rules == LATEST_RULES)
        await old_store.require_format(2, "a label")
        assert old_store.stamp(wire.Start("flow", "1")).rules == LATEST_RULES
        await until(lambda: f"now has format {LATEST_FORMAT}" in caplog.text)
        with pytest.raises(Unavailable):
            await renew_old_member(old_store)
        assert [member.slot for member in await list_members(old_store)] == ["new"]


@pytest.mark.parametrize("delay", [3600, None])
async def test_an_old_node_may_return_during_the_delay(old_store, delay):
    async with new_node(old_store, delay) as has_looked:
        await has_looked()
        await renew_old_member(old_store)
    assert await old_store.refresh_format() == 1


async def test_an_old_node_that_slipped_in_is_waited_out(old_store):
    await renew_old_member(old_store)
    await admit_from(old_store.connection, LATEST_FORMAT)  # by a node that then died
    async with new_node(old_store, None) as has_looked:
        await has_looked()
        assert await old_store.refresh_format() == 1
        await api.request(old_store.connection, "STREAM.UPDATE.KV_members", await short_lived(old_store))
        await until(lambda: old_store.format == LATEST_FORMAT)


async def short_lived(store):
    config = (await api.request(store.connection, "STREAM.INFO.KV_members"))["config"]
    return config | {"max_age": 10**8, "duplicate_window": 10**8}


async def test_a_stale_set_up_cannot_undo_the_switch(old_store, stream_info):
    connection = old_store.connection
    stale = {
        name: (await stream_info(old_store, name))["config"] for name in ("KV_members", subjects.HISTORY)
    }
    async with new_node(old_store, 0):
        await until(lambda: old_store.format == LATEST_FORMAT)
    with pytest.raises(api.ApiError):
        await api.request(connection, "STREAM.UPDATE.KV_members", stale["KV_members"])
    await api.request(connection, f"STREAM.UPDATE.{subjects.HISTORY}", stale[subjects.HISTORY])

    async def is_recorded_again():
        return await old_store.refresh_format() == LATEST_FORMAT

    async with new_node(old_store, None):
        await until(is_recorded_again)


async def test_a_new_store_has_the_latest_format_and_no_room_for_an_old_node(first, store, make_server):
    assert (store.format, store.rules) == (LATEST_FORMAT, LATEST_RULES)
    old = make_server(program=first.program, nats_url=store.connection.options.public_url)
    assert "purge permission (STREAM.UPDATE.KV_members)" in await asyncio.to_thread(old.refusal)


@pytest.mark.slow
async def test_a_node_stops_when_the_store_moves_past_it(store, make_server):
    node = make_server(nats_url=store.connection.options.public_url, orchestrators=1)
    await asyncio.to_thread(node.start)
    await record_format(store.connection, LATEST_FORMAT + 1)
    await until(lambda: not node.alive)
    assert "upgrade DagNats; stopping this node" in node.log


async def test_a_newer_store_is_neither_served_nor_restored(first, store, make_server, tmp_path):
    url = store.connection.options.public_url
    await record_format(store.connection, LATEST_FORMAT + 1)
    assert f"has format {LATEST_FORMAT + 1}, newer" in await asyncio.to_thread(
        make_server(nats_url=url).refusal
    )

    await back_up(store, tmp_path / "new.zip")
    await run_script(first, "-m", "dagnats", "backup", "--nats-url", url, tmp_path / "mislabelled.zip")
    for name in ("new.zip", "mislabelled.zip"):
        with pytest.raises(InvalidInput, match="newer release"), open_backup(tmp_path / name):
            pass


async def start_with_rules(store, client, name, rules):
    """Returns the run's handle."""
    await client.register(
        {"name": name, "steps": [{"id": "nap", "type": "sleep", "config": {"duration": "1ms"}}]}
    )
    start = wire.Start(name, (await client._services.definitions.latest(name)).revision, rules=rules)
    await store.append(wire.Event(events.WORKFLOW_STARTED, name, payload=Raw(wire.encode(start))), name)
    return client.run(name)


async def test_a_client_refuses_a_run_of_a_newer_release_and_starts_its_own(store):
    async with Client(nats=store.connection.options) as client:
        await record_format(store.connection, LATEST_FORMAT + 1)
        newer = await start_with_rules(store, client, "newer", LATEST_RULES + 1)
        with pytest.raises(IncompatibleStore, match="upgrade DagNats"):
            await newer.status()
        assert await (await client.start("newer")).status() == "running"


async def test_impossible_rules_fail_only_their_run(server, client, unique):
    store = await Store.open(client._options, "test")
    for rules in (-1, 0, LATEST_RULES + 1):
        run = await start_with_rules(store, client, unique(f"r{rules}"), rules)
        described = await run.describe()
        assert (described["status"], f"version {rules} of the rules" in described["error"]) == (
            "failed",
            True,
        )
    assert await (await client.start(run.id, 1)).result(timeout=20) == 1
    await store.close()


async def test_an_old_store_gains_the_buckets_of_the_go_sdk(old_store, stream_info):
    configs = [
        (await stream_info(old_store, f"KV_{name}"))["config"] for name in ("services", "worker_status")
    ]
    assert [config["max_age"] for config in configs] == [0, 120 * 10**9]
