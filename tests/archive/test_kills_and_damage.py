import asyncio
import itertools
import time

import pytest

from dagnats.admin.archiving import purging
from dagnats.admin.archiving.leftovers import Leftovers
from dagnats.admin.retention import Retention
from dagnats.errors import NotFound
from dagnats.jetstream import api
from dagnats.protocol import subjects
from dagnats.protocol.records import RunSummary
from dagnats.protocol.times import parse_time
from dagnats.store import segments, snapshots
from dagnats.store.segments import Entry, Record
from tests.archive.conftest import archive_all, archiver_on, engine, picture, site_on
from tests.support.project import APPROVAL


async def logged(store):
    return [each async for each in api.read(store.connection, subjects.HISTORY, ">")]


@pytest.mark.parametrize("kept", [(), (0,), (0, 1, 2, 777, 1500), (1999,)])
async def test_a_purge_takes_what_it_is_given_and_nothing_else(store, kept, monkeypatch):
    monkeypatch.setattr(purging, "BULK_MESSAGES_MIN", 10)
    for number in range(2000):
        store.publisher.send(subjects.history(f"run{number}"), b"x")
    await store.publisher.flush()
    await api.remove_message(store.connection, subjects.HISTORY, 900)
    stored = [each for each in await logged(store) if each.seq - 1 not in kept]
    doomed = {each.seq: int(each.message.subject.split(".")[1]) for each in stored}
    rest = await purging.purge_shard_fronts(store, await purging.purge_front(store, doomed))
    assert len(rest) <= 140 * len(kept)  # each holds up one shard of 16
    await purging.delete_each(store, rest)
    assert [each.seq - 1 for each in await logged(store)] == list(kept)


async def test_the_end_of_a_segment_waits_for_the_next_but_not_for_ever(store, monkeypatch):
    monkeypatch.setattr(purging, "BULK_MESSAGES_MIN", 2)
    for number in range(9):
        await store.publisher.store(subjects.history(f"run{number}"), b"x")
    shards = {each.seq: int(each.message.subject.split(".")[1]) for each in await logged(store)}
    leftovers = Leftovers(store, patience=10)

    async def purge(now_ns):
        leftovers.forget_through(done := await leftovers.purge(now_ns))
        return done, [each.seq for each in await logged(store)]

    leftovers.add(1, {seq: shards[seq] for seq in (1, 3, 4)}, set(), now_ns=0)
    assert await purge(1) == (0, [2, 3, 4, 5, 6, 7, 8, 9])
    leftovers.add(2, {seq: shards[seq] for seq in (2, 5, 7, 8)}, set(), now_ns=2)
    assert await purge(3) == (1, [6, 7, 8, 9])
    assert not leftovers.is_due(11) and leftovers.is_due(12)
    assert await purge(12) == (2, [6, 9])


@pytest.mark.parametrize("kept", [0, 3, None])
async def test_only_the_snapshots_before_one_that_stays_go_without_a_marker(store, kept, monkeypatch):
    monkeypatch.setattr(purging, "BULK_MESSAGES_MIN", 1)
    bucket, entries = store.bucket(snapshots.BUCKET), []
    for number in range(6):
        revision = await bucket.put(snapshots.key(f"run{number}"), b"x")
        if number != kept:
            entries.append(Entry(RunSummary(f"run{number}", "w", "completed", ""), 1, 2, revision))
    await purging.drop_snapshots(store, entries)
    left = [bucket.entry(each) async for each in api.read(store.connection, bucket.stream, ">")]
    assert [(each.key, each.deleted) for each in left] == [
        (snapshots.key(f"run{number}"), number != kept) for number in range(6 if kept is None else kept, 6)
    ]


async def test_a_snapshot_that_has_taken_an_archived_ones_revision_stays(store, monkeypatch):
    monkeypatch.setattr(purging, "BULK_MESSAGES_MIN", 1)
    bucket = store.bucket(snapshots.BUCKET)
    revision = await bucket.put(snapshots.key("new"), b"x")
    await purging.drop_snapshots(store, [Entry(RunSummary("old", "w", "completed", ""), 1, 2, revision)])
    assert await bucket.get(snapshots.key("new"))


async def test_sequences_that_a_power_cut_gave_to_other_messages_are_not_purged(store):
    for run_id in ("old", "new"):
        await store.publisher.store(subjects.history(run_id), b"x")
    first, _ = await logged(store)
    records = [Record(1, first.time_ns, "", b"x"), Record(2, first.time_ns + 1, "", b"x")]
    entry = Entry(RunSummary("old", "w", "completed", ""), 1, 2)
    assert list(await purging.in_stream(store, [(entry, records)])) == [1]


async def some_runs(site):
    flows = [await site.project.register(name, "echo", name) for name in ("echo", "fragile")]
    runs = await asyncio.gather(*map(site.finish, flows))
    await site.settle()
    return runs


async def is_gone(run):
    try:
        await run.describe()
    except NotFound:
        return True
    return False


@pytest.mark.slow
@pytest.mark.parametrize("has_live_run", [False, True])
async def test_the_archiver_is_killed_between_each_two_writes(own_site, has_live_run):
    site = own_site
    live = has_live_run and await site.client.start(await site.project.register("asker", APPROVAL))
    for writes in itertools.count():
        runs = await some_runs(site)
        before = [await picture(run) for run in runs]
        was_killed = await site.kill_after(writes, archive_all)
        assert [await picture(run) for run in runs] == before
        await site.archive(*runs)
        assert [await picture(run) for run in runs] == before
        assert [len(await site.copies(run)) for run in runs] == [1, 1]
        if not was_killed:
            break
    assert writes > 10
    assert {each.message.subject.rpartition(".")[2] for each in await logged(site.store)} == (
        {live.id} if live else set()
    )


@pytest.mark.slow
@pytest.mark.parametrize("is_purged", [True, False])
async def test_a_removal_is_killed_between_each_two_writes(own_site, is_purged):
    site = own_site
    for writes in itertools.count():
        old = await some_runs(site)
        ended_by = max([parse_time((await run.describe())["completed_at"]) for run in old])
        young = await some_runs(site)
        before = [await picture(run) for run in young]
        await (site.archive(*old, *young) if is_purged else archiver_on(site.store).write())
        was_killed = await site.kill_after(
            writes, lambda store, by=ended_by: Retention(store).remove_runs(by)
        )
        await Retention(site.store).remove_runs(ended_by)
        await site.archive(*young)
        assert [await picture(run) for run in young] == before
        for run in old:
            assert await is_gone(run)
            assert not await site.copies(run, replaced=True)
            assert not await site.client.list_dead_letters(run_id=run.id)
        assert await Retention(site.store).remove_runs(time.time_ns()) == 2
        assert not await logged(site.store)
        if not was_killed:
            break
    assert writes > 5


@pytest.mark.slow
async def test_a_removal_spares_a_resumed_run_and_the_child_of_a_live_one(own_site):
    site, project = own_site, own_site.project
    child = {"type": "sub_workflow", "config": {"workflow": await project.register("child", "echo")}}
    parent = await site.client.start(await project.register("parent", child, APPROVAL))
    resumed = await site.finish(await project.register("flow", "fragile", APPROVAL))
    plain = await site.finish(project.unique("child"))
    await site.archive(resumed, plain)
    project.broken = False
    await resumed.resume()
    retention = Retention(site.store)
    assert await retention.remove_runs(time.time_ns(), dry_run=True) == 1
    assert await retention.remove_runs(time.time_ns()) == 1
    assert await is_gone(plain)
    for run in (parent, resumed):
        await run.cancel()
    await site.settle()
    assert await retention.end_of_newest(2)
    assert not await retention.end_of_newest(3)
    assert await retention.remove_runs(time.time_ns(), dry_run=True) == 3
    assert await retention.remove_runs(time.time_ns()) == 3
    assert not await logged(site.store)
    assert not await site.segments.stored()


@pytest.mark.slow
async def test_small_segments_are_merged(own_site):
    site, runs = own_site, []
    flow = await site.project.register("flow", "echo")
    for number in range(16):
        runs.append(await site.finish(flow, number))
        await site.archive(runs[-1])
    await archive_all(site.store)
    assert len(await site.segments.stored()) == 1
    assert [await run.result() for run in runs] == list(range(16))


@pytest.mark.slow
async def test_a_backup_beside_the_archiver_has_every_run(own_site, tmp_path, unique):
    site = own_site
    flow = await site.project.register("flow", "echo", "echo")
    await site.archive(*(early := await some_runs(site)))
    runs = [await site.finish(flow, number) for number in range(20)]
    await site.settle()
    before = [await picture(run) for run in (*early, *runs)]
    backup = asyncio.create_task(asyncio.to_thread(site.server.cli, "backup", tmp_path / "copy.zip"))
    while not backup.done():
        await site.finish(flow)
        await archive_all(site.store, beyond=10)
        await asyncio.sleep(0.06)
    assert backup.result().returncode == 0, backup.result().stderr
    server = engine(tmp_path / "restored")
    assert (
        await asyncio.to_thread(
            server.cli, "restore", tmp_path / "copy.zip", "--data-dir", server.dir / "data"
        )
    ).returncode == 0
    await asyncio.to_thread(server.start)
    try:
        async with site_on(server, unique) as restored:
            assert segments.current(await restored.segments.stored())
            copies = [restored.client.run(run.id) for run in (*early, *runs)]
            await restored.archive(*copies)
            assert [await picture(run) for run in copies] == before
            restored.project.broken = False
            await copies[1].resume()
            assert await copies[1].result() == 1
    finally:
        server.kill()
