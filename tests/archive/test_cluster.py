"""On three servers with three replicas, while the leader of a stream is killed just as it gets a write."""

import asyncio
import contextlib
import time

import pytest

from dagnats.admin.retention import Retention
from dagnats.errors import NotFound, Unavailable
from dagnats.jetstream import api
from dagnats.protocol import subjects
from dagnats.protocol.times import parse_time
from dagnats.store import segments
from tests.archive.conftest import archive_all, archiver_on, engine, picture, site_on
from tests.support import NatsServer, until
from tests.support.servers import free_port

pytestmark = [pytest.mark.slow, pytest.mark.timeout(400)]

DESCRIPTION = segments.STREAM, f"$O.{subjects.ARCHIVE}.M."
CLAIM = subjects.HISTORY, "history."
LOG_PURGE = subjects.HISTORY, f"$JS.API.STREAM.PURGE.{subjects.HISTORY}"


@pytest.fixture
def cluster(tmp_path):
    routes, servers = [f"nats://127.0.0.1:{free_port()}" for _ in range(3)], {}
    try:
        for number, route in enumerate(routes):
            name, peers = f"n{number}", ("--cluster", route, "--routes", ",".join(routes))
            servers[name] = NatsServer(
                tmp_path / name, "--name", name, "--cluster_name", "test", *peers
            ).start()
        yield servers
    finally:
        for server in servers.values():
            server.kill()


@pytest.fixture
async def site(cluster, tmp_path, unique):
    urls = ",".join(server.url for server in cluster.values())
    server = await asyncio.to_thread(engine(tmp_path / "node", nats_url=urls, replicas=3).start)
    try:
        async with site_on(server, unique, matcher=False) as site:
            yield site
    finally:
        server.kill()


async def patiently(job):
    async def attempt():
        with contextlib.suppress(Unavailable):
            return [await job()]

    return (await until(attempt, timeout=120))[0]


async def leader_with_current_replicas(site, stream):
    with contextlib.suppress(Unavailable):
        group = (await api.request(site.store.connection, f"STREAM.INFO.{stream}"))["cluster"]
        return [each["current"] for each in group.get("replicas", ())] == [True, True] and group["leader"]


async def with_leader_killed(site, cluster, at, job):
    stream, prefix = at
    victim = cluster[await until(lambda: leader_with_current_replicas(site, stream), timeout=60)]
    connection = site.store.connection
    publish = connection.publish

    def kill_after(subject, *arguments, **options):
        publish(subject, *arguments, **options)
        if subject.startswith(prefix):
            connection.publish = publish
            asyncio.get_running_loop().call_later(0.0005, victim.kill)

    connection.publish = kill_after
    await patiently(job)
    await until(lambda: not victim.alive, what="the kill")
    await asyncio.to_thread(victim.start)
    for each in (segments.STREAM, subjects.HISTORY):
        await until(lambda each=each: leader_with_current_replicas(site, each), timeout=60)


async def some_runs(site, key):
    flows = [await site.project.register(name, "echo", name) for name in ("echo", "fragile")]
    runs = [await site.finish(flows[n % 2], n, idempotency_key=f"{key}{n}") for n in range(10)]
    await site.settle()
    return runs


async def pictures(runs):
    return [await patiently(lambda run=run: picture(run)) for run in runs]


@pytest.mark.parametrize("at", [DESCRIPTION, LOG_PURGE], ids=["archive", "history"])
async def test_a_leader_is_killed_while_runs_move(site, cluster, at):
    runs = await some_runs(site, "key")
    before = await pictures(runs)
    await with_leader_killed(site, cluster, at, lambda: archive_all(site.store))
    assert await pictures(runs) == before
    await patiently(lambda: site.archive(*runs))
    assert await pictures(runs) == before
    assert [len(await site.copies(run)) for run in runs] == [1] * len(runs)
    again = await patiently(lambda: site.client.start(site.project.unique("echo"), 0, idempotency_key="key0"))
    await patiently(lambda: site.archive(again))
    assert await pictures([again]) == before[:1]
    site.project.broken = False
    await patiently(runs[1].resume)
    assert await runs[1].result() == 1


@pytest.mark.parametrize("at", [DESCRIPTION, CLAIM], ids=["archive", "history"])
async def test_a_leader_is_killed_while_runs_are_removed(site, cluster, at):
    old = await some_runs(site, "old")
    ended_by = max([parse_time((await run.describe())["completed_at"]) for run in old])
    young = await some_runs(site, "young")
    before = await pictures(young)
    await site.archive(*old, *young)
    await with_leader_killed(site, cluster, at, lambda: Retention(site.store).remove_runs(ended_by))
    await patiently(archiver_on(site.store).tidy)
    assert await pictures(young) == before
    for run in old:
        with pytest.raises(NotFound):
            await patiently(run.describe)
        assert not await site.copies(run, replaced=True)
    assert await patiently(lambda: Retention(site.store).remove_runs(time.time_ns())) == len(young)
    assert not await site.segments.stored()
    assert not any([await site.in_log(run) for run in (*old, *young)])
