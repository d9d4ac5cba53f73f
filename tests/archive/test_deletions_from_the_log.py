"""What leaves the log, and when: beside unsaved runs, late events, failed purges and a frozen archiver."""

import asyncio
import time

import pytest
from msgspec import Raw

from dagnats.admin.archiving import late_events, lock, purging
from dagnats.admin.retention import Retention
from dagnats.errors import NotFound, Unavailable
from dagnats.jetstream import api
from dagnats.protocol import events, subjects, wire
from dagnats.store import run_logs, segments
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


async def test_among_many_runs_without_a_snapshot_a_late_note_goes_at_the_second_sweep(own_site, monkeypatch):
    site, sweeper = own_site, archiver_on(own_site.store)
    monkeypatch.setattr("dagnats.admin.archiving.archiver._LOOK_UPS_MAX", 0)
    run = await site.finish(await site.project.register("flow", "echo"))
    await site.archive(run)
    await site.store.append(wire.Event(events.WORKFLOW_COMPLETED, run.id), "late")
    await site.settle()
    await api.request(site.store.connection, "STREAM.PURGE.KV_workflow_runs")
    await sweeper.sweep()
    assert await site.in_log(run)
    await sweeper.sweep()
    assert not await site.in_log(run)


async def test_old_events_of_no_run_are_swept(own_site, monkeypatch):
    site, store = own_site, own_site.store
    flow = await site.project.register("flow", "echo")
    await site.archive(await site.finish(flow))
    orphan, unreadable, unsaved = (site.client.run(name) for name in ("orphan", "unreadable", "unsaved"))
    for run in (orphan, unreadable, unsaved):
        await store.append(wire.Event(events.WORKFLOW_CANCELLED, run.id), f"{run.id}.cancel")
    await store.publisher.store(subjects.history(unreadable.id), b"perhaps a damaged start")
    start = wire.Start(flow, (await site.client._services.definitions.latest(flow)).revision, Raw(b"1"))
    await store.append(
        wire.Event(events.WORKFLOW_STARTED, unsaved.id, payload=Raw(wire.encode(start))), "start"
    )
    await site.ends(unsaved)
    await site.settle()
    await api.request(store.connection, "STREAM.PURGE.KV_workflow_runs")
    before = [await site.in_log(run) for run in (orphan, unreadable, unsaved)]
    await archiver_on(store).sweep()
    assert await site.in_log(orphan)
    monkeypatch.setattr(late_events, "_ORPHANED_AFTER", -(10**9))
    await archiver_on(store).sweep()
    assert [await site.in_log(run) for run in (orphan, unreadable, unsaved)] == [[], *before[1:]]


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


class Freeze:
    """Stops the first call of a method before it begins, and lets its caller's lock lapse."""

    def __init__(self, monkeypatch, owner, name):
        self.began, self.thaw, method = asyncio.Event(), asyncio.Event(), getattr(owner, name)

        async def frozen(*arguments, **options):
            if not self.began.is_set():
                self.began.set()
                await self.thaw.wait()
            return await method(*arguments, **options)

        monkeypatch.setattr(owner, name, frozen)
        monkeypatch.setattr(lock.Lock, "_keep_renewing", lambda _: asyncio.Event().wait())
        monkeypatch.setattr(lock.Lock, "check", lambda _: None)  # a clock may stand still too
        monkeypatch.setattr(lock, "_TTL_SECONDS", 0.5)


@pytest.mark.parametrize("before", ["_append", "_describe_unless_fenced", "_describe"])
async def test_an_archiver_that_thaws_without_its_lock_brings_back_no_removed_run(
    own_site, monkeypatch, before
):
    site = own_site
    run = await site.finish(await site.project.register("flow", "echo"))
    await site.settle()
    freeze = Freeze(monkeypatch, Objects, before)
    writing = asyncio.create_task(archiver_on(site.store).write())
    await freeze.began.wait()
    assert await Retention(site.store).remove_runs(time.time_ns()) == 1
    freeze.thaw.set()
    with pytest.raises(Unavailable, match="lock was lost"):
        await writing
    with pytest.raises(NotFound):
        await run.describe()


async def test_an_archiver_that_thaws_completes_no_segment_whose_chunks_are_swept(own_site, monkeypatch):
    site = own_site
    await site.finish(await site.project.register("flow", "echo"))
    await site.settle()
    freeze, purge = Freeze(monkeypatch, Objects, "_describe"), Objects._purge
    writing = asyncio.create_task(archiver_on(site.store).write())
    await freeze.began.wait()

    async def thaw_and_purge(objects, subject, **bounds):
        if not subject.endswith("permits"):
            freeze.thaw.set()
            await asyncio.wait([writing])
        await purge(objects, subject, **bounds)

    monkeypatch.setattr(Objects, "_purge", thaw_and_purge)
    monkeypatch.setattr("dagnats.admin.archiving.archiver._ABANDONED_AFTER", -(10**9))
    await archiver_on(site.store).sweep()
    assert isinstance(writing.exception(), Unavailable)
    assert not await site.segments.stored()


async def test_a_removal_that_thaws_does_not_claim_to_have_removed_what_was_archived(own_site, monkeypatch):
    site = own_site
    await site.finish(await site.project.register("flow", "echo"))
    await site.settle()
    freeze = Freeze(monkeypatch, Retention, "_finish")
    removing = asyncio.create_task(Retention(site.store).remove_runs(time.time_ns()))
    await freeze.began.wait()
    await archiver_on(site.store).write()
    freeze.thaw.set()
    with pytest.raises(Unavailable, match="lock was lost"):
        await removing
    assert await Retention(site.store).remove_runs(time.time_ns()) == 1


async def test_a_run_whose_last_event_is_unreadable_is_archived(own_site):
    run = await own_site.finish(await own_site.project.register("flow", "fragile"))
    await own_site.store.publisher.store(subjects.history(run.id), b"not an event")
    await own_site.archive(run)


async def test_a_removal_empties_an_archive_that_is_full(own_site):
    site, connection = own_site, own_site.store.connection
    await site.archive(await site.finish(await site.project.register("flow", "echo")))
    info = await api.request(connection, f"STREAM.INFO.{segments.STREAM}")
    config = info["config"] | {"max_bytes": info["state"]["bytes"], "discard": "new"}
    await api.request(connection, f"STREAM.UPDATE.{segments.STREAM}", config)
    assert await Retention(site.store).remove_runs(time.time_ns()) == 1
    assert (await site.segments.version())[1] == 0
