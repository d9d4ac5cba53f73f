import asyncio
import subprocess

import pytest

from dagnats.server.timer.archiving import DEFAULT_BEYOND, _beyond
from dagnats.store import resources
from tests.archive.conftest import picture, site_on
from tests.support import until
from tests.support.first_release import FirstRelease

OLD_CLIENT = """
import asyncio, sys
from dagnats import Client, NotFound

async def main(url, workflow):
    async with Client(url) as client:
        run = await client.start(workflow, 1, idempotency_key="k")
        for _ in range(500):  # until the engine has dropped that start
            try:
                await run.describe()
            except NotFound:
                return print(run.id)
            await asyncio.sleep(0.02)

asyncio.run(main(*sys.argv[1:]))
"""


async def test_a_new_store_archives_unless_it_is_told_not_to(store):
    assert [await _beyond(setting, store) for setting in ("", "off", "0")] == [DEFAULT_BEYOND, None, 0]


@pytest.mark.slow
async def test_a_store_of_the_first_release_archives_only_if_it_is_told_to(
    nats_server, make_server, tmp_path, unique
):
    old = make_server(nats_url=nats_server.url, program=FirstRelease(tmp_path).program, orchestrators=1)
    await asyncio.to_thread(old.start)
    old.stop()
    new = make_server(nats_url=nats_server.url, orchestrators=1, upgrade_delay="0s")
    async with site_on(await asyncio.to_thread(new.start), unique, matcher=False) as site:
        await until(lambda: site.store.format == 2)
        await resources.set_up(site.store.connection)
        assert [await _beyond(setting, site.store) for setting in ("", "5")] == [None, 5]


@pytest.mark.slow
async def test_two_nodes_archive_through_a_kill(make_server, tmp_path, unique):
    settings = {"archive_beyond": 1, "orchestrators": 1, "shards": 2}
    first = await asyncio.to_thread(make_server(roles="bridge", fsync="always", shards=2).start)
    nodes = [make_server(nats_url=first.nats_url, fsync="always", **settings) for _ in range(2)]
    for node in nodes:
        await asyncio.to_thread(node.start)
    async with site_on(first, unique, matcher=False) as site:
        flow = await site.project.register("flow", "echo")
        runs = [await site.finish(flow, idempotency_key=key) for key in ("k", "l", "m")]
        await site.settle()
        before = [await picture(run) for run in runs]
        newest = await site.finish(flow)
        await until(lambda: site.is_archived(runs[0]), 40)
        nodes[0].kill()

        async def have_left():
            return not any([await site.traces(run) for run in runs])

        await until(have_left, 90)
        assert await site.traces(newest)
        assert [await picture(run) for run in runs] == before
        assert await site.client.count_runs(workflow=flow) == 4

        command = [*FirstRelease(tmp_path).python, "-c", OLD_CLIENT, first.nats_url, flow]
        repeated = await asyncio.to_thread(
            subprocess.run, command, capture_output=True, text=True, timeout=60
        )
        assert repeated.stdout.strip() == runs[0].id, repeated.stderr
        assert await have_left()
        assert len(site.project.calls) == 4
