"""A real engine whose own archiver is off. The tests drive one step by step, without its waits."""

import asyncio
import contextlib

import pytest

from dagnats.admin.archiving.archiver import Archiver
from dagnats.admin.archiving.lock import forget_holder
from dagnats.jetstream import api
from dagnats.jetstream.connection import NatsOptions
from dagnats.protocol import subjects
from dagnats.server.index import serve_index
from dagnats.server.timer.matcher import match_events
from dagnats.store import segments, snapshots
from dagnats.store.archive import Archive
from dagnats.store.log_positions import ack_floor
from dagnats.store.store import Store
from tests.support import Server, until
from tests.support.project import Project

WRITES = ("$KV.", "$O.", "history.", "$JS.API.STREAM.PURGE.", "$JS.API.STREAM.MSG.DELETE.")


def archiver_on(store, beyond=0):
    return Archiver(store, beyond, sync_time=0, quiet_time=0)


async def archive_all(store, beyond=0):
    archiver = archiver_on(store, beyond)
    while await archiver.write():
        pass
    while await archiver.purge():
        pass
    await archiver.tidy()


class Site:
    def __init__(self, server, project, store):
        self.server, self.project, self.client, self.store = server, project, project.client, store
        self.segments = segments.Segments(store)

    async def finish(self, workflow, value=1, **options):
        run = await self.client.start(workflow, value, **options)
        await self.ends(run)
        return run

    async def ends(self, run):
        async def ended():
            return (status := await run.status()) not in ("pending", "running") and status

        return await until(ended)

    async def settle(self):
        """Until the engine has saved all that the log has."""

        async def is_acked(shard):
            last = await api.get_message(
                self.store.connection, subjects.HISTORY, last_by_subj=f"history.{shard}.*"
            )
            return not last or await ack_floor(self.store, shard) >= last.seq

        for shard in range(self.store.layout.shards):
            await until(lambda shard=shard: is_acked(shard))

    async def archive(self, *runs):
        async def are_gone():
            await self.settle()
            await archive_all(self.store)
            return not any([await self.traces(run) for run in runs])

        await until(are_gone)
        assert all([await self.is_archived(run) for run in runs])

    async def is_archived(self, run):
        return await self.store.shared(Archive).has(run.id)

    async def in_log(self, run):
        subject = subjects.stored_history(run.id, self.store.layout.shards)
        return [each.seq async for each in api.read(self.store.connection, subjects.HISTORY, subject)]

    async def traces(self, run):
        return await self.in_log(run) or await self.store.bucket(snapshots.BUCKET).get(snapshots.key(run.id))

    async def copies(self, run, *, replaced=False):
        stored = await self.segments.stored()
        return [
            segment
            for segment in (stored if replaced else segments.current(stored))
            if any(entry.summary.run_id == run.id for entry in await self.segments.directory(segment))
        ]

    async def kill_after(self, writes, job):
        """Nothing from `job(store)` reaches NATS after that many writes. False if it ends first."""
        store = await Store.open(NatsOptions(self.server.nats_url), "doomed")
        await store.clock.start()
        publish, killed = store.connection.publish, asyncio.Event()

        def counted(subject, *arguments, **options):
            nonlocal writes
            writes -= subject.startswith(WRITES)
            if writes < 0:
                killed.set()
            else:
                publish(subject, *arguments, **options)

        store.connection.publish = counted
        working, dying = asyncio.ensure_future(job(store)), asyncio.ensure_future(killed.wait())
        await asyncio.wait([working, dying], return_when=asyncio.FIRST_COMPLETED)
        await store.connection.flush()
        if not killed.is_set():
            working.result()
        await store.close()
        for task in (working, dying):
            while not task.done():
                task.cancel()
                await asyncio.wait([task], timeout=0.01)
            task.cancelled() or task.exception()
        await forget_holder(self.store)
        return killed.is_set()


async def picture(run):
    """All that a user can read of it."""
    return await run.describe(), [each async for each in run.events()], [each async for each in run.replay()]


@contextlib.asynccontextmanager
async def site_on(server, unique, *, matcher=True):
    store = await Store.open(NatsOptions(server.nats_url), "test")
    await store.clock.start()
    release = asyncio.Event()
    # A repair needs a matcher, which is in the timer process.
    matching = asyncio.create_task(match_events(store, release) if matcher else release.wait())
    try:
        async with Project(server.nats_url, unique) as project:
            yield Site(server, project, store)
    finally:
        release.set()
        await matching
        await store.close()


def engine(directory, **settings):
    """With no timer process, which would purge segments by itself."""
    return Server(directory, shards=2, orchestrators=1, roles="orchestrator,bridge", **settings)


@pytest.fixture(scope="session")
def shared_engine(tmp_path_factory):
    server = engine(tmp_path_factory.mktemp("archive")).start()
    yield server
    server.kill()


@pytest.fixture
async def site(shared_engine, unique):
    """With an index. The others have none, and find runs in the directories."""
    index = asyncio.create_task(serve_index(NatsOptions(shared_engine.nats_url), shared_engine.dir))
    async with site_on(shared_engine, unique) as site:
        yield site
    index.cancel()
    await asyncio.wait([index])


@pytest.fixture
async def own_site(tmp_path, unique):
    server = await asyncio.to_thread(engine(tmp_path / "own").start)
    try:
        async with site_on(server, unique) as site:
            yield site
    finally:
        server.kill()
