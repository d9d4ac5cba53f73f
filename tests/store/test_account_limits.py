"""Under each limit of an account or a server, set-up works or names the setting."""

import asyncio

import pytest

from dagnats.channel import jobs
from dagnats.dispatch import layout as dispatch
from dagnats.errors import DagNatsError
from dagnats.jetstream import api
from dagnats.jetstream.connection import Connection, NatsOptions
from dagnats.jetstream.consumers import ensure_consumer
from dagnats.protocol import subjects
from dagnats.store import resources
from dagnats.store.account import Account
from tests.support import NatsServer

GIB = 1 << 30


def account(limits):
    return f"accounts {{A {{{limits}, users: [{{user: a, password: a}}]}}}}\nno_auth_user: a"


@pytest.fixture
async def connect(tmp_path):
    made = []

    async def connect(config):
        (file := tmp_path / f"nats{len(made)}.conf").write_text(config)
        server = NatsServer(tmp_path / f"nats{len(made)}", "-c", str(file)).start()
        made.append((server, await Connection.open(NatsOptions(server.url), "test", connect_timeout=10)))
        return made[-1][1]

    yield connect
    for server, connection in made:
        await connection.close()
        server.kill()


async def sizes(connection):
    listed = (await api.request(connection, "STREAM.LIST"))["streams"]
    return {each["config"]["name"]: each["config"]["max_bytes"] for each in listed}


@pytest.mark.slow
async def test_a_stream_takes_more_than_a_thousand_consumers(store):
    for start in range(0, 1100, 50):
        names = [f"t{n}" for n in range(start, start + 50)]
        await asyncio.gather(
            *(
                ensure_consumer(store.connection, subjects.TASKS, n, filter_subject=f"task.{n}.*")
                for n in names
            )
        )
    assert (await api.stream_state(store.connection, subjects.TASKS))["consumer_count"] == 1100


async def test_a_budget_satisfies_an_account_that_requires_max_bytes(connect):
    connection = await connect(account("jetstream {max_bytes_required: true, max_file: 2GB, max_mem: 64MB}"))
    for attempt in (resources.set_up(connection), resources.ensure_own_streams(connection, dispatch.STREAMS)):
        with pytest.raises(resources.UnsuitableSettings, match="DAGNATS_STORE_BUDGET"):
            await attempt
    with pytest.raises(resources.UnsuitableSettings, match="max_file leaves 2048 MiB"):
        await resources.set_up(connection, store_budget=3 * GIB)
    assert await sizes(connection) == {}

    await resources.set_up(connection, shards=1, store_budget=GIB)
    await resources.ensure_own_streams(connection, (*dispatch.STREAMS, *jobs._STREAMS))
    first = await sizes(connection)
    assert GIB - 100 < sum(first.values()) <= GIB
    await resources.set_up(connection)
    assert await sizes(connection) == first
    await resources.set_up(connection, store_budget=2 * GIB)
    await resources.set_up(connection, store_budget=GIB // 2)
    assert (await sizes(connection))[subjects.HISTORY] == 2 * GIB * 27 // 100


async def test_a_budget_never_drops_what_is_stored(store):
    await store.bucket("signals").put("big", bytes(500_000))
    with pytest.raises(resources.UnsuitableSettings, match="KV_signals holds"):
        await resources.set_up(store.connection, store_budget=64 << 20)
    assert await store.bucket("signals").get("big")


@pytest.mark.parametrize(
    "config",
    [
        account("jetstream {max_mem: 0, max_file: 100MB, max_consumers: 2, disk_max_stream_bytes: 5MB}"),
        "jetstream {max_memory_store: 0, limits {duplicate_window: 30s, max_ack_pending: 5}}",
    ],
    ids=["account", "server"],
)
async def test_set_up_makes_do_with_low_limits(connect, config):
    connection = await connect(config)
    await resources.set_up(connection, shards=2)
    await resources.set_up(connection)
    await resources.ensure_own_streams(connection, dispatch.STREAMS)
    assert await resources.find_problems(connection) == []
    sticky = await api.request(connection, f"STREAM.INFO.{subjects.STICKY}")
    assert sticky["config"]["storage"] == "file"


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        (account("jetstream {max_streams: 10}"), "max_streams 10.* raise it to 35"),
        (account("jetstream {max_consumers: 10}"), "max_consumers 10.* 16 shards"),
        (account("jetstream {max_file: 0, max_mem: 1GB}"), "max_file"),
        (account("jetstream: disabled"), "jetstream: enabled"),
        ("jetstream {limits {duplicate_window: 1s}}", "duplicate_window to 5s"),
    ],
    ids=["streams", "consumers", "storage", "disabled", "window"],
)
async def test_a_limit_that_is_too_low_is_named(connect, config, cause):
    with pytest.raises(DagNatsError, match=cause):
        await resources.set_up(await connect(config))


def test_a_missing_tier_and_a_low_api_level_are_named():
    info = {"api": {"level": 2}, "tiers": {"R3": {"limits": {}}}}
    level, tier = Account(info, 1).problems([])
    assert "API level 2" in level.text and "R3" in tier.text
    assert list(Account(info, 3).problems([])) == [level]
