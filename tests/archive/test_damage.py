"""A damaged segment is named, runs nothing twice, and spoils nothing else."""

import asyncio
import contextlib
import time

import pytest

from dagnats.admin.archiving import archiver
from dagnats.admin.retention import Retention
from dagnats.errors import DagNatsError
from dagnats.jetstream import api
from dagnats.jetstream.connection import NatsOptions
from dagnats.server.index import serve_index
from dagnats.store import segments
from dagnats.store.archive import Archive
from dagnats.store.run_index import locate
from tests.archive.conftest import archive_all, archiver_on, picture
from tests.support import until
from tests.support.project import APPROVAL

pytestmark = pytest.mark.slow


def chunks_of(segment):
    return segment.info.metadata["dagnats.chunks"].split(",")


async def damage(site, segment, *places):
    """A chunk is stored again with one byte changed, and the description made to point there."""
    bucket, info, seqs = site.segments.objects, segment.info, chunks_of(segment)
    chunks = [bytearray(chunk) async for chunk in bucket.read(segment.name)]
    for place in places:
        chunk, byte = {"directory": (0, 9), "block": (1, 20), "spare directory": (-1, -9)}[place]
        chunks[chunk][byte] ^= 0xFF
        seqs[chunk] = str(await site.store.publisher.store(bucket._chunks(info.nuid), bytes(chunks[chunk])))
    info.metadata["dagnats.chunks"] = ",".join(seqs)
    await bucket._describe(info, info.seq)


@contextlib.asynccontextmanager
async def index_on(site, run):
    index = asyncio.create_task(serve_index(NatsOptions(site.server.nats_url), site.server.dir))
    try:
        await until(lambda: locate(site.store, run.id))
        yield
    finally:
        index.cancel()
        await asyncio.wait([index])


async def assert_is_named_and_not_run_again(site, flow, lost, segment):
    with pytest.raises(segments.DamagedSegment, match=segment.name):
        await lost.describe()
    await asyncio.sleep(5.1)  # the stream's duplicate window, which would hide a second start
    assert (await site.client.start(flow, 1, idempotency_key="paid")).id == lost.id
    await site.settle()
    assert len(await site.in_log(lost)) <= 1
    with pytest.raises(segments.DamagedSegment, match=segment.name):
        await lost.result()
    assert await (await site.client.start(flow, 2, idempotency_key="new")).result() == 2


@pytest.mark.parametrize("chunk", [0, 1])
async def test_no_lost_chunk_lets_a_run_start_again(own_site, chunk):
    site = own_site
    flow = await site.project.register("flow", "echo")
    await site.archive(run := await site.finish(flow, idempotency_key="paid"))
    before, (segment,) = await picture(run), await site.copies(run)
    await api.remove_message(site.store.connection, segments.STREAM, int(chunks_of(segment)[chunk]))
    assert await site.segments.damaged() == [segment.name]
    assert await Archive(site.store).has(run.id)
    if chunk == 0:
        assert await picture(run) == before
        return
    await assert_is_named_and_not_run_again(site, flow, run, segment)

    async def is_swept():
        await archiver_on(site.store).sweep()
        return not await site.in_log(run)

    await until(is_swept)


async def test_the_index_knows_the_runs_of_a_segment_that_loses_both_directories(own_site):
    site = own_site
    flow = await site.project.register("flow", "echo")
    await site.archive(run := await site.finish(flow, idempotency_key="paid"))
    (segment,) = await site.copies(run)
    async with index_on(site, run):
        await damage(site, segment, "directory", "spare directory")
        await assert_is_named_and_not_run_again(site, flow, run, segment)


@pytest.mark.parametrize("knows", ["the index", "the process"])
async def test_an_older_copy_does_not_let_a_run_be_resumed_again(own_site, knows):
    site = own_site
    await site.archive(run := await site.finish(await site.project.register("flow", "fragile")))
    site.project.broken = False
    await run.resume()
    await run.result()
    await site.archive(run)
    (_, newer), archive = await site.copies(run), Archive(site.store)
    async with index_on(site, run) if knows == "the index" else contextlib.nullcontext():
        assert (await archive.find(run.id)).segment.name == newer.name
        archive._directories.clear()
        await damage(site, newer, "directory", "spare directory")
        for _ in range(2):
            with pytest.raises(segments.DamagedSegment, match=newer.name):
                await archive.find(run.id)
            assert await archive.has(run.id)


async def test_a_damaged_segment_is_forgotten_once_it_is_removed(own_site):
    site, archive = own_site, Archive(own_site.store)
    flow = await site.project.register("flow", "echo")
    await site.archive(lost := await site.finish(flow))
    await site.archive(sound := await site.finish(flow))
    await damage(site, segment := (await site.copies(lost))[0], "directory", "spare directory")
    assert (await archive.has("other"), archive.damaged) == (False, {segment.name})
    await site.segments.delete(await site.segments.get(segment.name))
    async with index_on(site, sound):
        assert (await archive.has("other"), archive.damaged) == (False, set())


async def test_a_removal_keeps_the_past_of_a_resumed_run_beside_a_damaged_block(own_site, monkeypatch):
    site = own_site
    monkeypatch.setattr(segments, "_BLOCK_BYTES", 1)
    lost = await site.finish(await site.project.register("plain", "echo"))
    await site.settle()
    resumed = await site.finish(await site.project.register("flow", "fragile", APPROVAL))
    await site.archive(lost, resumed)
    site.project.broken = False
    await resumed.resume()
    await site.settle()
    past = [each async for each in resumed.events()]
    await damage(site, *await site.copies(resumed), "block")
    assert await Retention(site.store).remove_runs(time.time_ns()) == 1
    assert [each async for each in resumed.events()][: len(past)] == past
    assert not await site.segments.damaged()


async def test_a_removal_does_not_take_a_sound_segment_for_the_damaged_one(own_site):
    site, project = own_site, own_site.project
    done = await site.finish(await project.register("done", "fragile"))
    live = await site.finish(await project.register("live", "fragile", APPROVAL))
    await site.archive(done, live)
    project.broken = False
    await done.resume()
    await done.result()
    await site.archive(done)
    await live.resume()
    await site.settle()
    past = [each async for each in live.events()]
    await damage(site, (await site.copies(done))[1], "directory", "spare directory")
    site.store.shared(Archive)._directories.clear()
    assert await Retention(site.store).remove_runs(time.time_ns()) == 1
    assert [each async for each in live.events()][: len(past)] == past
    assert not await site.copies(done)


async def test_a_merge_that_cannot_be_read_back_loses_no_run(own_site, monkeypatch):
    site, runs = own_site, []
    flow = await site.project.register("flow", "echo")
    for number in range(2):
        runs.append(await site.finish(flow, number))
        await site.archive(runs[-1])
    monkeypatch.setattr(archiver, "_MERGED_SEGMENTS", 2)
    before = [await picture(run) for run in runs]
    await archiver_on(site.store).tidy()
    (merged,) = await site.copies(runs[0])
    assert len(merged.replaces) == 2
    await damage(site, merged, "block")
    await archive_all(site.store)
    assert [await picture(run) for run in runs] == before


@pytest.mark.parametrize("places", [["block"], ["directory", "spare directory"]], ids=" and ".join)
async def test_a_damaged_segment_is_named_and_spoils_no_other(own_site, session, places):
    site = own_site
    flow = await site.project.register("flow", "echo")
    await site.archive(lost := await site.finish(flow))
    await site.archive(sound := await site.finish(flow))
    (segment,) = await site.copies(lost)
    await damage(site, segment, *places)
    with pytest.raises(DagNatsError, match=segment.name):
        await lost.describe()
    assert await sound.result() == 1
    async with session.get(f"{site.server.http}/runs") as listed:
        assert [run["run_id"] for run in await listed.json()] == [sound.id]
    await site.archive(await site.finish(flow, idempotency_key="k"))
    checked = await asyncio.to_thread(site.server.cli, "rebuild")
    assert (checked.returncode, segment.name in checked.stderr) == (1, True)
    assert await Retention(site.store).remove_runs(time.time_ns()) == 3
    assert not await site.segments.stored()


async def test_nothing_is_purged_for_a_segment_that_cannot_be_read_back(own_site):
    site = own_site
    runs = [
        await site.finish(await site.project.register(name, "echo", name)) for name in ("echo", "fragile")
    ]
    await site.settle()
    before = [await picture(run) for run in runs]
    await archiver_on(site.store).write()
    await damage(site, *await site.segments.stored(), "block")
    purger = archiver_on(site.store)
    while await purger.purge():
        pass
    assert all([await site.in_log(run) for run in runs])
    assert [await picture(run) for run in runs] == before
    await site.archive(*runs)
    assert [await picture(run) for run in runs] == before
