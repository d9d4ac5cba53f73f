"""What leaves the log, and when: beside unsaved runs, late events, failed purges and a frozen archiver."""

import asyncio
import time

import pytest
from msgspec import Raw

from dagnats.admin.archiving import lock, purging
from dagnats.admin.retention import Retention
from dagnats.errors import NotFound, Unavailable
from dagnats.jetstream import api
from dagnats.protocol import events, subjects, wire
from dagnats.store import run_logs
from dagnats.store.objects import Objects
from tests.archive.conftest import archive_all, archiver_on, picture
from tests.support import until
from tests.support.project import APPROVAL

pytestmark = pytest.mark.slow


async def unsaved_neighbour(site, run):
    """A run in the same shard that waits for a worker, and so is not saved for some seconds."""
    flow, shards = await site.project.register("waiting", "unserved"), site.store.layout.shards
    while True:
        other = await site.client.start(flow)
        if subjects.shard_of(other.id, shards) == subjects.shard_of(run.id, shards):
            return other


@pytest.mark.parametrize("cause", ["late event", "removal", "removal from the archive"])
async def test_a_deletion_does_not_ack_the_events_of_a_run_that_is_not_saved(own_site, cause):
    """NATS takes the deletion of a delivered event for an ack, which covers all before it in the shard."""
    site = own_site
    run = await site.finish(await site.project.register("flow", "fragile"))
    await (site.settle() if cause == "removal" else site.archive(run))
    other = await unsaved_neighbour(site, run)
    if cause == "late event":
        late = wire.Event(events.STEP_COMPLETED, run.id, "s0", payload=Raw(b"1"), attempt_number=1)
        await site.store.append(late, "late")
    else:
        assert await Retention(site.store).remove_runs(time.time_ns()) == 1

    async def is_deleted():
        return not await site.in_log(run)

    await until(is_deleted, timeout=30)
    assert await site.client._services.runs.saved_status(other.id)


async def test_a_late_note_is_swept_but_not_the_events_of_a_resumed_run(own_site):
    site = own_site
    flow = await site.project.register("flow", "fragile", APPROVAL)
    run, resumed = await site.finish(flow), await site.finish(flow)
    await site.archive(run, resumed)
    before = await picture(run)
    await site.store.append(wire.Event(events.STEP_STARTED, run.id, "s0", attempt_number=1), "late")
    await resumed.resume()
    await site.ends(resumed)
    await site.settle()
    tail, snapshots = await site.in_log(resumed), site.store.bucket("workflow_runs")
    for each in (run, resumed):  # as when the archiver's markers have lapsed, or the bucket was deleted
        await api.request(
            site.store.connection,
            f"STREAM.PURGE.{snapshots.stream}",
            {"filter": f"{snapshots.prefix}run.{each.id}"},
        )
    await archiver_on(site.store).sweep()
    assert not await site.in_log(run)
    assert await picture(run) == before
    assert await site.in_log(resumed) == tail


async def test_a_run_that_is_resumed_after_a_failed_purge_is_archived_whole(own_site, monkeypatch):
    site, remove = own_site, api.remove_message
    waiting = await site.project.register("waiting", APPROVAL)
    await site.client.start(waiting)  # in the way of a purge of the log's front
    run = await site.finish(await site.project.register("flow", "echo", "fragile"))
    await site.settle()
    start, *_ = await site.in_log(run)
    await asyncio.sleep(run_logs._RECENT / 1e9)  # readers take a younger log for whole

    async def lose_one_request(connection, stream, seq):
        if seq != start:
            await remove(connection, stream, seq)

    async def delete_each(store, seqs, delete=purging.delete_each):
        await delete(store, seqs)
        if start in seqs:
            raise Unavailable("NATS did not answer")

    archiver = archiver_on(site.store)
    with monkeypatch.context() as patch:
        patch.setattr(api, "remove_message", lose_one_request)
        patch.setattr(purging, "delete_each", delete_each)
        await archiver.write()
        await archiver.purge()
        with pytest.raises(Unavailable):
            await archiver.purge()
    site.project.broken = False
    await run.resume()
    await run.result()
    await site.settle()
    before = await picture(run)
    await archiver.write()
    await archive_all(site.store)
    assert not await site.in_log(run)
    assert await picture(run) == before


async def test_a_result_that_comes_too_late_for_an_archived_saga_is_reported(own_site):
    site, unique = own_site, own_site.project.unique
    steps = [
        {"id": "charge", "task": unique("unserved"), "compensate": "refund", "timeout": "200ms"},
        {"id": "refund", "task": unique("echo")},
    ]
    run = await site.client.start(await site.client.register({"name": unique("saga"), "steps": steps}))
    await site.store.append(wire.Event(events.STEP_STARTED, run.id, "charge", attempt_number=1), "begun")
    await site.ends(run)
    await site.archive(run)
    late = wire.Event(events.STEP_COMPLETED, run.id, "charge", payload=Raw(b"1"), attempt_number=1)
    await site.store.append(late, "late")
    await site.settle()
    letters = await site.client.list_dead_letters(run_id=run.id)
    assert any("not compensated" in letter.error for letter in letters)
    await site.archive(run)


async def test_an_archiver_that_thaws_without_its_lock_brings_back_no_removed_run(own_site, monkeypatch):
    site, append = own_site, Objects._append
    run = await site.finish(await site.project.register("flow", "echo"))
    await site.settle()
    is_frozen, is_thawed = asyncio.Event(), asyncio.Event()

    async def freeze(*arguments):
        is_frozen.set()
        await is_thawed.wait()
        return await append(*arguments)

    async def renew_nothing(_):
        await asyncio.Event().wait()

    monkeypatch.setattr(Objects, "_append", freeze)
    monkeypatch.setattr(lock.Lock, "_keep_renewing", renew_nothing)
    monkeypatch.setattr(lock, "_TTL_SECONDS", 4)
    writing = asyncio.create_task(archiver_on(site.store).write())
    await is_frozen.wait()
    assert await Retention(site.store).remove_runs(time.time_ns()) == 1
    is_thawed.set()
    with pytest.raises(Unavailable, match="lock was lost"):
        await writing
    with pytest.raises(NotFound):
        await run.describe()


async def test_a_run_whose_last_event_is_unreadable_is_archived(own_site):
    run = await own_site.finish(await own_site.project.register("flow", "fragile"))
    await own_site.store.publisher.store(subjects.history(run.id), b"not an event")
    await own_site.archive(run)
