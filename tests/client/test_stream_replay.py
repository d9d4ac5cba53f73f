import asyncio
import json
import time

import pytest

from dagnats import Client, Conflict, TaskContext, Unavailable, Worker
from dagnats.admin.retention import Retention
from dagnats.jetstream import api as jetstream
from dagnats.jetstream.connection import NatsOptions
from dagnats.protocol import subjects
from dagnats.protocol.times import MINUTE
from dagnats.server.timer.chunk_cleaner import ChunkCleaner
from dagnats.store import chunks, resources
from dagnats.store.store import Store
from tests.support.http import frames
from tests.support.waiting import until


@pytest.fixture
async def shared(server):
    store = await Store.open(NatsOptions(server.nats_url), "test")
    yield store
    await store.close()


@pytest.fixture
async def open_run(client, unique):
    """A run that no worker serves."""
    await client.register({"name": unique("idle"), "steps": [{"id": "a", "task": unique("idle")}]})
    return await client.start(unique("idle"))


async def values(run):
    return [chunk.value async for chunk in run.stream(replay=True)]


async def stored(store, run_id):
    await chunks.flush(store)
    found = jetstream.read(store.connection, subjects.CHUNKS, chunks.of_run(run_id))
    return len([each async for each in found])


@pytest.mark.slow
async def test_a_late_reader_gets_every_chunk_of_a_function_and_its_steps(server, client, api, unique):
    worker, halfway, go = Worker(server.nats_url), asyncio.Event(), asyncio.Event()

    @worker.task(unique("write"))
    async def write(ctx):
        await ctx.stream("word")
        if ctx.attempt == 1:
            raise OSError("once")
        halfway.set()
        await go.wait()
        for number in range(500):
            await ctx.stream(number)

    async def inline(*, ctx: TaskContext):
        await ctx.stream("inline")

    @worker.workflow(name=unique("answer"))
    async def answer(ctx):
        await ctx.stream("first")
        await ctx.run(inline)
        await ctx.run(inline)
        await ctx.call(write, None, retries=1)

    expected = [(1, "first"), (1, "inline"), (1, "inline"), (1, "word"), (2, "word")]
    expected += [(2, number) for number in range(500)]
    async with worker:
        run = await client.start(unique("answer"))
        await halfway.wait()
        for _ in "under way", "ended":
            seen = []
            async for chunk in run.stream(replay=True):
                seen.append((chunk.attempt, chunk.value))
                go.set()
            assert seen == expected
    url = f"{api.url}/runs/{run.id}/stream"
    async with api.session.get(f"{url}?replay=true") as response:
        *sent, end = everything = await frames(response)
    assert [(each["attempt"], each["data"]) for each in (json.loads(f["data"]) for f in sent)] == expected
    assert end["event"] == "end"
    async with api.session.get(url, headers={"Last-Event-ID": sent[9]["id"]}) as response:
        assert await frames(response) == everything[10:]


async def test_chunks_without_a_label_are_kept_and_a_lost_one_is_a_gap(shared, open_run):
    subject, reader = f"stream.{open_run.id}.a", open_run.stream(replay=True)
    shared.connection.publish(subject, b"not JSON")
    for number in (0, 2):
        shared.connection.publish(subject, b"%d" % number, headers=chunks.Label(1, "d", number).header())
    first = await anext(reader)
    assert (first.step_id, first.value, first.attempt) == ("a", "not JSON", 0)
    assert (await anext(reader)).value == 0
    with pytest.raises(Unavailable, match="is gone"):
        await anext(reader)


@pytest.mark.slow
async def test_a_run_keeps_a_bounded_amount_and_only_late_readers_notice(shared, open_run):
    reader, count = open_run.stream(replay=True), 80
    for _ in range(count):
        shared.connection.publish(f"stream.{open_run.id}.a", b"x" * (chunks.RUN_BYTES_MAX // 64))
        await anext(reader)
    while not await chunks.removed_through(shared, open_run.id) or await stored(shared, open_run.id) > 64:
        await asyncio.sleep(0.1)
    await open_run.cancel()
    assert [chunk async for chunk in reader] == []
    with pytest.raises(Unavailable, match="more than is kept"):
        await values(open_run)


@pytest.mark.slow
async def test_chunks_go_an_hour_after_the_end(shared, client, open_run, unique):
    ended = await client.start(unique("idle"))
    runs, cleaner = (open_run, ended), ChunkCleaner(shared)
    for run in runs:
        shared.connection.publish(f"stream.{run.id}.a", b"1")
    await ended.cancel()
    assert [event async for event in ended.events(follow=True)]  # which ends once the run is saved
    await cleaner.clean(time.time_ns() + 59 * MINUTE)
    assert [await stored(shared, run.id) for run in runs] == [1, 1]
    await cleaner.clean(time.time_ns() + 61 * MINUTE)
    assert [await stored(shared, run.id) for run in runs] == [1, 0]


@pytest.mark.slow
async def test_a_removed_run_takes_its_chunks_along(make_server):
    server = make_server().start()
    store = await Store.open(NatsOptions(server.nats_url), "test")
    async with Client(server.nats_url) as client:
        await client.register({"name": "idle", "steps": [{"id": "a", "task": "idle"}]})
        run = await client.start("idle")
        store.connection.publish(f"stream.{run.id}.a", b"1")
        await run.cancel()
        assert [event async for event in run.events(follow=True)] and await stored(store, run.id) == 1
    assert await Retention(store).remove_runs(time.time_ns()) == 1
    assert await stored(store, run.id) == 0
    await store.close()


@pytest.mark.slow
async def test_the_setting_keeps_chunks_unstored_until_it_is_turned_on(make_server):
    server = make_server(stream_replay="off").start()
    store = await Store.open(NatsOptions(server.nats_url), "test")
    async with Client(server.nats_url) as client:
        await client.register({"name": "idle", "steps": [{"id": "a", "task": "idle"}]})
        early = await client.start("idle")
        await resources.set_up(store.connection)  # as a node without the setting does
        store.connection.publish(f"stream.{early.id}.a", b"1")
        assert await stored(store, early.id) == 0
        with pytest.raises(Conflict, match="stream_replay is off"):
            await values(early)

        await resources.set_up(store.connection, stream_replay=True)
        with pytest.raises(Unavailable, match="started before"):
            await values(early)
        late = await client.start("idle")
        store.connection.publish(f"stream.{late.id}.a", b"1")
        await store.connection.flush()
        await late.cancel()
        assert await values(late) == [1]

        await resources.set_up(store.connection, stream_replay=False)
        assert await stored(store, late.id) == 0
    await store.close()


@pytest.mark.slow
async def test_a_stream_that_fills_up_loses_its_longest_silent_runs(store):
    config = (await chunks.describe(store))["config"] | {"max_bytes": 1 << 20}
    await jetstream.request(store.connection, f"STREAM.UPDATE.{subjects.CHUNKS}", config)
    run_ids = [f"run{number}" for number in range(9)]
    for run_id in run_ids:
        store.connection.publish(f"stream.{run_id}.a", b"x" * 100_000)
    await chunks.flush(store)
    await ChunkCleaner(store).clean(time.time_ns())
    assert [await stored(store, run_id) for run_id in run_ids] == [0] + [1] * 8
    assert await chunks.removed_through(store, "run0")


@pytest.mark.slow
async def test_a_burst_is_kept_whole(server, client, unique):
    worker = Worker(server.nats_url)

    @worker.task(unique("burst"))
    async def burst(ctx):
        for number in range(120_000):
            await ctx.stream(number)

    await client.register({"name": unique("burst"), "steps": [{"id": "a", "task": unique("burst")}]})
    async with worker:
        run = await client.start(unique("burst"))
        await run.result()
    assert await values(run) == list(range(120_000))


@pytest.mark.slow
@pytest.mark.parametrize("megabytes", [0, 9])
async def test_what_is_streamed_in_an_outage_comes_after_it_or_is_a_gap(
    make_server, nats_server, caplog, megabytes
):
    make_server(orchestrators=1, nats_url=nats_server.url).start()
    worker, go, done = Worker(nats_server.url), asyncio.Event(), asyncio.Event()

    @worker.task
    async def write(ctx):
        await ctx.stream("before")
        await go.wait()
        for value in ["x" * 1_000_000] * megabytes + ["during", "last"]:
            await ctx.stream(value)
        done.set()

    async with Client(nats_server.url) as client, worker:
        reader = (await client.start(write)).stream(replay=True)
        assert (await anext(reader)).value == "before"
        await asyncio.to_thread(nats_server.stop)
        await until(lambda: caplog.text.count("lost the connection to NATS at") >= 2)
        go.set()
        await done.wait()
        await asyncio.to_thread(nats_server.start)
        if megabytes:
            with pytest.raises(Unavailable, match="is gone"):
                await anext(reader)
        else:
            assert [chunk.value async for chunk in reader] == ["during", "last"]
