"""The time in which a segment's snapshots are gone, and its events wait in the log for the next segment."""

import asyncio
import itertools
import time

import pytest

from dagnats.admin.archiving import purging
from dagnats.admin.archiving.archiver import Archiver, purged_through
from dagnats.admin.archiving.leftovers import Leftovers
from dagnats.admin.rebuild import rebuild_snapshots
from dagnats.admin.retention import Retention
from dagnats.errors import Unavailable
from dagnats.jetstream import api
from dagnats.protocol import subjects
from dagnats.protocol.records import RunSummary
from dagnats.protocol.times import HOUR, parse_time
from dagnats.store import segments
from dagnats.store.segments import Entry, Record, Segments
from tests.archive.conftest import WRITES, picture
from tests.support.project import APPROVAL


@pytest.fixture(autouse=True)
def few_are_many(monkeypatch):
    monkeypatch.setattr(purging, "BULK_MESSAGES_MIN", 1)


def patient_archiver(store):
    archiver = Archiver(store, 0, sync_time=0, quiet_time=0)
    archiver._leftovers = Leftovers(store, patience=HOUR)
    return archiver


def lose_patience(archiver):
    for each in archiver._leftovers._segments:
        each.due_ns = 0


async def logged(store):
    found = api.read(store.connection, subjects.HISTORY, ">")
    return {each.message.subject.rpartition(".")[2]: each async for each in found}


async def archive(store, run_id):
    stored = (await logged(store))[run_id]
    entry = Entry(RunSummary(run_id, "w", "completed", ""), stored.seq, stored.seq)
    return await Segments(store).write([(entry, [Record(stored.seq, stored.time_ns, "", b"x")])])


async def test_what_waited_in_a_store_that_is_lost_is_not_deleted_from_the_next(store):
    async def log(*run_ids):
        for run_id in run_ids:
            await store.publisher.store(subjects.history(run_id), b"x")

    await store.clock.start()
    archiver = patient_archiver(store)
    await log("open", "old")
    await archive(store, "old")
    await archiver.purge()
    assert list(await logged(store)) == ["open", "old"]
    for stream in (subjects.HISTORY, segments.STREAM):
        info = await api.request(store.connection, f"STREAM.INFO.{stream}")
        await api.request(store.connection, f"STREAM.DELETE.{stream}")
        await api.request(store.connection, f"STREAM.CREATE.{stream}", info["config"])
    await log("finished", "live")
    await archive(store, "finished")
    lose_patience(archiver)
    await archiver.purge()
    assert list(await logged(store)) == ["live"]


@pytest.mark.slow
@pytest.mark.parametrize("meanwhile", ["resume", "rebuild", "removal", "another node"])
async def test_an_error_at_each_write_loses_no_run_and_leaves_none(own_site, monkeypatch, meanwhile):
    site, store = own_site, own_site.store
    live = await site.client.start(await site.project.register("asker", APPROVAL))
    flows = [await site.project.register(name, "echo", name) for name in ("echo", "fragile")]
    publish, countdown = store.connection.publish, 0

    def fail_once(subject, *arguments, **options):
        nonlocal countdown
        is_counted = subject.startswith(WRITES) and not subject.endswith("archive.lock")
        countdown -= is_counted
        if is_counted and not countdown:
            raise Unavailable("planned")
        publish(subject, *arguments, **options)

    async def move(archiver, writes_left):
        nonlocal countdown
        await site.settle()
        countdown = writes_left
        for _ in range(3):
            outcomes = await asyncio.gather(archiver.purge(), archiver.write(), return_exceptions=True)
            assert all(isinstance(each, bool) or str(each) == "planned" for each in outcomes), outcomes
        writes_left, countdown = countdown, 0
        return writes_left

    monkeypatch.setattr(store.connection, "publish", fail_once)
    archiver, kept = patient_archiver(store), 1
    for writes in itertools.count(1, 7):
        site.project.broken = True
        first = await asyncio.gather(*map(site.finish, flows))
        runs = [*first, await site.finish(flows[0])]
        writes = await move(archiver, writes)
        if meanwhile == "resume":
            site.project.broken = False
            await first[1].resume()
            await first[1].result()
        elif meanwhile == "rebuild":
            await rebuild_snapshots(store)
        elif meanwhile == "removal":
            ends = [parse_time((await run.describe())["completed_at"]) for run in first]
            await Retention(store).remove_runs(max(ends))
            runs, kept = runs[2:], 1
        else:
            await move(patient_archiver(store), 0)
        runs.append(await site.finish(flows[0]))
        await site.settle()
        before, kept = [await picture(run) for run in runs], kept + len(runs)
        for _ in range(3):
            writes = await move(archiver, writes)
            lose_patience(archiver)
            assert [await picture(run) for run in runs] == before
            assert await site.client.count_runs() == kept
        assert list(await logged(store)) == [live.id]
        assert not any([await site.traces(run) for run in runs])
        if writes > 0:
            break
    assert await purged_through(store) >= (await site.segments.stored())[-1].info.seq
    assert await Retention(store).remove_runs(time.time_ns()) == kept - 1
