import pytest
from msgspec import Raw

from dagnats import Worker
from dagnats.admin.rebuild import rebuild_snapshots
from dagnats.admin.repair import repair
from dagnats.errors import Conflict
from dagnats.jetstream.message import expect_header
from dagnats.protocol import events, subjects, wire
from dagnats.protocol.times import parse_time
from dagnats.server.timer.chunk_cleaner import ChunkCleaner
from dagnats.store import chunks, snapshots
from tests.archive.conftest import archive_all, archiver_on, picture
from tests.support import until
from tests.support.project import APPROVAL


async def repeat_start(site, run):
    """As a client of the first release sends it, after the duplicate window."""
    start = await anext(site.client._services.runs.events(run.id))
    last = (await site.in_log(run) or [0])[-1]
    await site.store.publisher.store(subjects.history(run.id), start.data, expect_header(last))


async def is_asking(site, run):
    return any(each.run_id == run.id for each in await site.client.list_approvals())


async def test_an_archived_run_reads_the_same_and_takes_no_late_event(site):
    flow = await site.project.register("flow", "echo", "echo")
    run = await site.finish(flow, 2**70, idempotency_key="k")
    await site.settle()
    before = await picture(run)
    await site.archive(run)
    assert await picture(run) == before
    assert [each.run_id for each in (await site.client.list_runs(workflow=flow)).runs] == [run.id]
    assert [each async for each in run.events(after=before[1][0].seq)] == before[1][1:]

    await repeat_start(site, run)
    late = wire.Event(events.STEP_FAILED, run.id, "s1", payload=Raw(b'{"error":"late"}'), attempt_number=1)
    await site.store.append(late, "late")
    again = await site.client.start(flow, 1, idempotency_key="k")
    assert (again.id, await again.result()) == (run.id, 2**70)
    await site.settle()
    assert not await site.traces(run)
    assert await picture(run) == before
    assert len(site.project.calls) == 2
    assert not await site.client.list_dead_letters(run_id=run.id)
    with pytest.raises(Conflict):
        await run.cancel()
    assert await (await run.retry()).result() == 2**70


@pytest.mark.slow
@pytest.mark.parametrize("value", ["small", "large" * 20_000], ids=["snapshot", "oversized"])
async def test_a_run_is_resumed_from_the_archive_and_archived_again(site, value):
    run = await site.finish(await site.project.register("flow", "echo", "fragile"), value)
    await site.archive(run)
    await run.resume()
    assert await site.ends(run) == "failed"
    await site.archive(run)

    site.project.broken = False
    await site.client.replay_dead_letter((await site.client.list_dead_letters(run_id=run.id))[0].sequence)
    assert await run.result() == value
    await site.settle()
    before = await picture(run)
    assert [each.type for each in before[1]].count(events.WORKFLOW_RESUMED) == 2
    assert len(site.project.calls) == 1
    await site.archive(run)
    assert await picture(run) == before


@pytest.mark.slow
async def test_a_resumed_run_outlasts_a_repeated_start_a_rebuild_and_a_repair(site):
    run = await site.finish(await site.project.register("flow", "echo", "fragile", "listen"))
    await site.archive(run)
    site.project.broken = False
    await run.resume()
    await anext(run.stream())
    await repeat_start(site, run)
    await site.settle()
    bucket, key = site.store.bucket(snapshots.BUCKET), snapshots.key(run.id)
    for mend in (rebuild_snapshots, repair):
        await bucket.delete(key)
        await mend(site.store)
        assert not await site.client._services.runs.snapshot_difference(run.id)
    await run.signal("go", 5)
    assert await run.result() == 5
    assert len(site.project.calls) == 1


@pytest.mark.slow
async def test_a_run_that_is_resumed_between_its_segment_and_its_purge_goes_on(site):
    run = await site.finish(await site.project.register("flow", "echo", "fragile", "listen"))
    await site.settle()
    archiver = archiver_on(site.store)
    await archiver.write()
    assert await site.is_archived(run)
    site.project.broken = False
    await run.resume()
    await anext(run.stream())
    await site.settle()
    before = await picture(run)
    while await archiver.purge():
        pass
    assert len(await site.in_log(run)) < len(before[1])
    assert await picture(run) == before
    await run.signal("go", 5)
    assert await run.result() == 5


@pytest.mark.slow
async def test_a_function_is_resumed_from_the_archive(site):
    done = []

    def first():
        done.append(1)

    async def body(value, ctx):
        await ctx.run(first)
        if site.project.broken:
            raise ValueError("not yet")
        return value

    worker = Worker(site.server.nats_url, shutdown_timeout=0)
    worker.workflow(name := site.project.unique("function"))(body)
    async with worker:
        run = await site.finish(name, 7)
        await site.archive(run)
        site.project.broken = False
        await run.resume()
        assert (await run.result(timeout=20), done) == (7, [1])


@pytest.mark.slow
async def test_a_child_is_archived_before_its_parent(site):
    child = await site.project.register("child", "echo")
    parent = await site.client.start(
        await site.project.register(
            "parent", {"type": "sub_workflow", "config": {"workflow": child}}, APPROVAL
        ),
        3,
    )
    await until(lambda: is_asking(site, parent))
    run = site.client.run((await parent.describe())["steps"]["s0"]["child_run_id"])
    await site.archive(run)
    assert not (await repair(site.store)).repaired
    await parent.approve("s1")
    assert await site.ends(parent) == "completed"
    await site.archive(parent)
    assert (await run.describe())["parent_run_id"] == parent.id
    assert len(site.project.calls) == 1


@pytest.mark.slow
async def test_the_newest_runs_stay(own_site):
    site, runs = own_site, []
    flow = await site.project.register("flow", "echo")
    for _ in range(5):
        runs.append(await site.finish(flow))
        await site.settle()
    await archive_all(site.store, beyond=2)
    assert [bool(await site.traces(run)) for run in runs] == [False, False, False, True, True]


@pytest.mark.slow
async def test_streamed_output_stays_for_an_hour_after_an_archived_runs_end(site):
    run = await site.client.start(await site.project.register("flow", "listen", APPROVAL))
    await anext(run.stream())
    await run.signal("go", 5)
    await until(lambda: is_asking(site, run))
    await run.approve("s1")
    await site.archive(run)
    streamed = [each async for each in run.stream(replay=True)]
    ended_ns = parse_time((await run.describe())["completed_at"])
    await ChunkCleaner(site.store).clean(ended_ns + chunks.KEPT_NS - 1)
    assert [each async for each in run.stream(replay=True)] == streamed != []


@pytest.mark.slow
async def test_a_run_with_a_large_value_is_archived(site):
    run = await site.finish(await site.project.register("flow", "echo"), value := "x" * 9_000_000)
    await site.archive(run)
    assert await run.result() == value
