"""Nodes, workers and clients of the first release beside those of this one."""

import asyncio
import json
import signal

import pytest

from dagnats import Client, NatsOptions
from dagnats.protocol.versions import LATEST_FORMAT, LATEST_RULES
from dagnats.store import snapshots
from dagnats.store.cluster.members import list_members
from dagnats.store.cluster.status import read_status
from dagnats.store.definitions import Definitions
from dagnats.store.runs import Runs
from dagnats.store.store import Store
from tests.support import until
from tests.support.servers import BIN
from tests.upgrade.first import APP, run_script, running

NAP = {"id": "nap", "type": "sleep", "config": {"duration": "20ms"}}


def adding(name, task, other_task):
    steps = [
        {"id": "a", "task": task},
        NAP | {"depends_on": ["a"]},
        {"id": "b", "task": other_task, "depends_on": ["nap"]},
    ]
    return {"name": name, "steps": steps}


async def upgrade(node):
    assert await asyncio.to_thread(node.stop) == 0
    node.program = BIN / "dagnats"
    await asyncio.to_thread(node.start)


async def lines_until_closed(process):
    process.stdin.close()
    lines = (await process.stdout.read()).decode().splitlines()
    assert await process.wait() == 0
    return lines


async def test_two_nodes_are_upgraded_under_load_from_old_workers_and_clients(
    first, nats_server, make_server
):
    url = nats_server.url
    settings = {
        "program": first.program,
        "nats_url": url,
        "orchestrators": 1,
        "shards": 4,
        "upgrade_delay": 0,
    }
    north, south = (make_server(node_name=name, **settings) for name in ("north", "south"))
    await asyncio.to_thread(north.start)
    await asyncio.to_thread(south.start)
    store = await Store.open(NatsOptions(url), "test")
    results = []

    async def more_runs_finish():
        results.extend([(await asyncio.wait_for(load.stdout.readline(), 60)).decode() for _ in range(12)])

    async def rules_of_a_new_run():
        run = await client.start("add", 0)
        assert await run.result(timeout=60) == 2
        assert await run_script(first, APP, "read", url, run.id) == "2\n"
        return (await Runs(store, Definitions(store)).load(run.id)).rules

    async with Client(url) as client:
        await client.register(adding("add", "near", "far"))
        async with (
            running(first, APP, "work", url, "near") as near,
            running(first, APP, "work-over-http", south.http, "far") as far,
            running(first, APP, "load", url, "add") as load,
        ):
            await more_runs_finish()
            await upgrade(north)
            await more_runs_finish()
            assert await rules_of_a_new_run() == 1
            status = json.loads((await asyncio.to_thread(north.cli, "status", "--json")).stdout)
            assert (status["store_format"], status["upgrade_waits_for"][-7:]) == (1, ": south")

            await upgrade(south)
            await until(lambda: store.format == LATEST_FORMAT)
            await more_runs_finish()
            assert await rules_of_a_new_run() == LATEST_RULES
            results += await lines_until_closed(load)
            near_calls, far_calls = await lines_until_closed(near), await lines_until_closed(far)

    outcomes = [line.split() for line in results]
    assert all(int(output) == int(number) + 2 for _, number, output in outcomes)
    assert len(near_calls) == len(set(near_calls)) == len(outcomes) + 2
    assert len(set(far_calls)) == len(near_calls)  # a bridge that stops may hand a task out twice

    await asyncio.to_thread(south.stop)
    south.program = first.program
    (south.dir / "output.log").unlink()
    assert "KV_members" in await asyncio.to_thread(south.refusal)
    await store.close()


@pytest.mark.slow
async def test_an_old_node_that_was_frozen_through_the_switch_owns_nothing(first, nats_server, make_server):
    settings = {"nats_url": nats_server.url, "orchestrators": 1, "shards": 2, "upgrade_delay": 0}
    old = await asyncio.to_thread(make_server(program=first.program, node_name="old", **settings).start)
    new = await asyncio.to_thread(make_server(node_name="new", **settings).start)
    store = await Store.open(NatsOptions(nats_server.url), "test")
    for process in (family := old.family()):
        process.send_signal(signal.SIGSTOP)
    await until(lambda: store.format == LATEST_FORMAT)
    for process in family:
        process.send_signal(signal.SIGCONT)
    await asyncio.to_thread(new.stop)  # which frees every lease
    await until(lambda: old.log.count("NATS refused $KV.members.") >= 3, what="attempts to join")
    assert await list_members(store) == []
    assert {shard.node for shard in (await read_status(store)).shards} == {None}
    assert not old.is_ready()
    await store.close()


async def test_an_old_command_line_neither_misreads_nor_rewrites_a_new_run(first, make_server):
    node = await asyncio.to_thread(make_server(orchestrators=1, shards=1).start)
    store = await Store.open(NatsOptions(node.nats_url), "test")
    runs, bucket = Runs(store, Definitions(store)), store.bucket(snapshots.BUCKET)

    async def is_saved():
        [shard] = (await read_status(store)).shards
        return not (shard.lag or shard.unacked)

    async with Client(node.nats_url) as client:
        await client.register({"name": "nap", "steps": [NAP]})
        light, heavy = [await client.start("nap", value) for value in (1, "x" * snapshots.SIZE_BYTES_MAX)]
        for run in (light, heavy):
            await run.result(timeout=20)
    await until(is_saved)
    assert await run_script(first, APP, "read", node.nats_url, light.id, heavy.id) == "1\nnot found\n"
    assert (await runs.load(heavy.id)).status == "completed"

    await run_script(first, "-m", "dagnats", "rebuild", "--nats-url", node.nats_url)
    assert b'"rules"' not in (await bucket.get(snapshots.key(light.id))).value
    assert [(await runs.load(run.id)).rules for run in (light, heavy)] == [LATEST_RULES] * 2
    await store.close()
