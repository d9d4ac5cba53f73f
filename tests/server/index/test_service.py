"""The index beside a real store. Each check asks the index and the scan, which must agree."""

import asyncio
import contextlib
import json
import sqlite3
from pathlib import Path

import msgspec
import pytest

from bench.cluster import SERVERS, Cluster
from bench.lab import Lab
from dagnats import Client, NatsOptions
from dagnats.admin.backup import open_backup, restore
from dagnats.errors import Unavailable
from dagnats.jetstream import api
from dagnats.jetstream.connection import Connection
from dagnats.protocol.times import parse_time
from dagnats.server.index import FILE_NAME, feeds, serve_index
from dagnats.store import resources, segments, snapshots
from dagnats.store.run_index import RunFilter, RunIndex, locate
from dagnats.store.run_queries import QUERY, Query, position
from dagnats.store.run_scan import RunScan
from dagnats.store.segments import Entry, Record, Segments
from dagnats.store.store import Store
from tests.server.index.runs import headers, summary
from tests.support.waiting import until

STREAM = "KV_workflow_runs"


@contextlib.asynccontextmanager
async def indexing(store, folder):
    task = asyncio.create_task(serve_index(store.connection.options, folder))
    try:
        await answering(store)
        yield
    finally:
        task.cancel()
        await asyncio.wait([task])


async def answering(store):
    return await until(lambda: RunIndex(store)._query(Query(RunFilter())), what="an index")


async def save(store, *runs):
    bucket = store.bucket(snapshots.BUCKET)
    await asyncio.gather(
        *(bucket.put(snapshots.key(run.run_id), b"{}", headers=headers(run)) for run in runs)
    )


async def delete(store, run):
    await store.bucket(snapshots.BUCKET).delete(snapshots.key(run.run_id))


async def delete_unseen(store, run):
    subject = store.bucket(snapshots.BUCKET).prefix + snapshots.key(run.run_id)
    await api.request(store.connection, f"STREAM.PURGE.{STREAM}", {"filter": subject})


async def archive(store, *runs, last_seq=2, replaces=()):
    logs = [(Entry(run, 1, last_seq), [Record(1, 1, "", b"{}")]) for run in runs]
    return await Segments(store).write(logs, replaces=replaces)


async def check(store, *runs):
    await answering(store)
    index = RunIndex(store)
    for wanted in RunFilter(), RunFilter(statuses=frozenset({"failed"})), RunFilter(labels={"a": "b"}):
        expected = sorted(filter(wanted.matches, runs), key=position, reverse=True)
        assert (await index._query(Query(wanted))).count == len(expected)
        assert (await index._query(Query(wanted, 3))).runs == expected[:3]
        assert await RunScan(store, wanted).count() == len(expected)
        assert await RunScan(store, wanted).newest(3, None) == expected[:3]


def pretend_it_was_away(folder, seconds):
    with contextlib.closing(sqlite3.connect(folder / FILE_NAME)) as db, db:
        db.execute("UPDATE progress SET complete_at = complete_at - ?", (seconds,))


async def test_a_run_is_listed_once_through_archiving_resuming_and_removal(store):
    failed, other, live = summary(1, "failed", labels={"a": "b"}), summary(2), summary(3, "running")
    assert await locate(store, "run1") is None
    assert await RunIndex(store).state() == "not running, so lists are slow"
    async with indexing(store, None):
        await save(store, failed, other, live)
        assert await locate(store, "run1") == ""
        first = await archive(store, failed, other)
        assert await locate(store, "run1") == first.name
        await check(store, failed, other, live)
        await delete(store, failed)
        await delete(store, other)
        await check(store, failed, other, live)

        await save(store, resumed := summary(1, "running"))
        await check(store, resumed, other, live)
        second = await archive(store, done := summary(1), last_seq=9)
        await delete(store, done)
        await check(store, done, other, live)

        rewritten = await archive(store, failed, replaces=[first])
        await check(store, done, live)
        assert [await locate(store, "run1"), await locate(store, "run2")] == [second.name, ""]
        await Segments(store).delete(second)
        await check(store, failed, live)
        await Segments(store).delete(rewritten)
        await check(store, live)
        assert await RunIndex(store).state() == "up to date"


@pytest.mark.slow
async def test_a_page_larger_than_a_message_comes_whole(store, tmp_path):
    runs = [summary(number, labels={f"k{n}": "v" * 250 for n in range(4)}) for number in range(2500)]
    await save(store, *runs)
    async with indexing(store, tmp_path):
        index = RunIndex(store)
        assert (await index._query(Query(RunFilter(), 2000))).is_cut
        page = await index.page(RunFilter(), limit=2000)
        rest = await index.page(RunFilter(), limit=2000, cursor=page.next_cursor)
    assert (page.runs + rest.runs, rest.next_cursor) == (runs[::-1], "")


@pytest.mark.slow
@pytest.mark.parametrize("harm", ["deleted", "garbage", "torn", "other version"])
async def test_a_harmed_file_is_made_anew(store, tmp_path, harm):
    await save(store, *(runs := [summary(number) for number in range(300)]))
    async with indexing(store, tmp_path):
        pass
    path = tmp_path / FILE_NAME
    if harm == "deleted":
        path.unlink()
    elif harm == "other version":
        with contextlib.closing(sqlite3.connect(path)) as db:
            db.executescript("DELETE FROM counts; PRAGMA user_version = 99")
    else:
        data = path.read_bytes()
        path.write_bytes(b"x" * 9000 if harm == "garbage" else data[:-8192] + bytes(8192))
    async with indexing(store, tmp_path):
        await check(store, *runs)
        path.unlink()
        await until(path.exists)
        await check(store, *runs)


@pytest.mark.slow
async def test_a_restart_reads_nothing_again_unless_markers_may_have_expired(store, tmp_path, caplog):
    caplog.set_level("INFO")
    await save(store, summary(1), summary(2))
    async with indexing(store, tmp_path):
        pass
    await save(store, summary(3))
    async with indexing(store, tmp_path):
        await check(store, summary(1), summary(2), summary(3))
    assert "again" not in caplog.text
    await delete_unseen(store, summary(2))
    await save(store, summary(4))
    pretend_it_was_away(tmp_path, 600)
    async with indexing(store, tmp_path):
        await check(store, summary(1), summary(3), summary(4))


@pytest.mark.slow
async def test_a_freeze_in_the_middle_of_a_pass_counts_as_being_away(store, monkeypatch):
    read, thawed = feeds.SnapshotFeed._read, asyncio.Event()

    async def frozen(feed, state):
        monkeypatch.undo()
        await delete_unseen(store, summary(2))
        await delete(store, summary(3))  # its marker makes up the number of messages
        feed._complete_at -= 600
        await read(feed, state)
        thawed.set()

    await save(store, summary(1), summary(2), summary(3))
    async with indexing(store, None):
        monkeypatch.setattr(feeds.SnapshotFeed, "_read", frozen)
        await save(store, summary(4))
        await thawed.wait()
        await check(store, summary(1), summary(4))


@pytest.mark.slow
async def test_a_missed_marker_of_the_archiver_leaves_no_stale_state(store, tmp_path):
    await save(store, summary(1), summary(2, "running"), summary(3))
    async with indexing(store, tmp_path):
        pass
    await archive(store, summary(2, "failed"))
    await delete_unseen(store, summary(2))
    await save(store, summary(4))
    pretend_it_was_away(tmp_path, 10)
    async with indexing(store, tmp_path):
        await check(store, summary(1), summary(2, "failed"), summary(3), summary(4))


async def test_a_purged_front_of_the_snapshots_is_no_reason_to_read_the_rest_again(store, tmp_path, caplog):
    caplog.set_level("INFO", feeds.__name__)
    runs = [summary(number) for number in range(1, 6)]
    await save(store, *runs)
    async with indexing(store, tmp_path):
        await check(store, *runs)
        await archive(store, *runs[:2])
        await api.request(store.connection, f"STREAM.PURGE.{STREAM}", {"seq": 4})
        await check(store, *runs[:2], *runs[3:])
    assert "reads the snapshots again" not in caplog.text


async def test_a_run_whose_end_is_purged_just_before_it_is_read_is_not_listed_as_running(store, monkeypatch):
    done, read = summary(1), feeds.SnapshotFeed._read
    await save(store, summary(0), summary(1, "running"))

    async def purge_and_read(feed, state):
        await archive(store, summary(0), done)
        await api.request(store.connection, f"STREAM.PURGE.{STREAM}", {"seq": state["last_seq"] + 1})
        await read(feed, state)

    async with indexing(store, None):
        await check(store, summary(0), summary(1, "running"))
        monkeypatch.setattr(feeds.SnapshotFeed, "_read", purge_and_read)
        await save(store, done)
        assert (await RunIndex(store)._query(Query(RunFilter(), 2))).runs == [done, summary(0)]


@pytest.mark.slow
async def test_another_store_or_a_purge_replaces_what_it_knew(store, tmp_path):
    await save(store, summary(1), summary(2))
    await archive(store, summary(3))
    async with indexing(store, tmp_path):
        pass
    for stream in STREAM, segments.STREAM:
        await api.request(store.connection, f"STREAM.DELETE.{stream}")
    await resources.set_up(store.connection)
    await save(store, summary(4), summary(5), summary(6))
    await archive(store, summary(7))
    async with indexing(store, tmp_path):
        await check(store, *map(summary, (4, 5, 6, 7)))
        await api.request(store.connection, f"STREAM.PURGE.{STREAM}")
        await save(store, *map(summary, (8, 9, 10)))
        await check(store, *map(summary, (7, 8, 9, 10)))


@pytest.mark.slow
async def test_a_damaged_segment_is_named_and_spoils_no_other(store):
    bad, good = await archive(store, summary(1)), await archive(store, summary(2))
    chunks = f"$O.{bad.info.bucket}.C.{bad.info.nuid}"
    await api.request(store.connection, f"STREAM.PURGE.{segments.STREAM}", {"filter": chunks})
    async with indexing(store, None):
        await check(store, summary(2))
        assert [await locate(store, "run1"), await locate(store, "run2")] == [None, good.name]
        assert bad.name in await RunIndex(store).state()


async def test_a_bound_past_the_year_9999_is_later_than_every_run(store):
    await save(store, summary(1))
    end = parse_time("9999-12-31T23:59:59-05:00")
    assert await RunScan(store, RunFilter(before_ns=end)).count() == 1
    assert await RunScan(store, RunFilter(after_ns=end)).count() == 0


@pytest.mark.slow
async def test_a_question_that_it_cannot_read_is_declined(store):
    async with indexing(store, None):
        for data in b"[", b'{"wanted":{"colour":"red"}}', b'{"wanted":{},"limit":1,"below":["x","y"]}':
            assert msgspec.json.decode((await store.connection.request(QUERY, data)).data)["declined"]
        assert await RunIndex(store).count(RunFilter(workflow="\ud800")) == 0


@pytest.mark.slow
async def test_either_of_two_nodes_answers(nats_server, make_server):
    nodes = [make_server(nats_url=nats_server.url, orchestrators=1) for _ in range(2)]
    for node in nodes:
        await asyncio.to_thread(node.start)
    async with Client(nats_server.url) as client:
        await client.register({"name": "flow", "version": "1", "steps": [{"id": "a", "task": "a"}]})
        await client.start_many("flow", range(20))

        async def has_all():
            return await client.count_runs(workflow="flow") == 20

        await until(has_all)
        assert [await has_all() for _ in range(20)] == [True] * 20
        assert all((node.dir / "data" / FILE_NAME).exists() for node in nodes)
        nodes[0].kill()
        await until(has_all)
    assert (
        json.loads((await asyncio.to_thread(nodes[1].cli, "status", "--json")).stdout)["index"]
        == "up to date"
    )


@pytest.mark.slow
async def test_a_store_of_the_first_release_is_indexed_as_it_is(nats_server):
    options = NatsOptions(nats_server.url)
    connection = await Connection.open(options, "test", connect_timeout=10)
    with open_backup(Path(__file__).parents[2] / "stored/format-1.zip") as (backup, manifest):
        await restore(connection, backup, manifest, replicas=1)
    await connection.close()
    async with contextlib.AsyncExitStack() as stack:
        store = await Store.open(options, "test")
        stack.push_async_callback(store.close)
        scanned = await RunScan(store, RunFilter()).newest(1000, None)
        await stack.enter_async_context(indexing(store, None))
        assert len(scanned) > 5
        assert (await RunIndex(store)._query(Query(RunFilter(), 1000))).runs == scanned
        assert await locate(store, scanned[0].run_id) == ""


async def replicated_store(stack):
    lab = stack.enter_context(Lab())
    cluster = Cluster(lab, "2m")
    for name in SERVERS:
        lab.spawn(name, *cluster.command(name))
    await lab.until(cluster.is_healthy, "the NATS cluster", pause=0.1)
    connection = await Connection.open(NatsOptions(cluster.url), "test")

    async def set_up():
        with contextlib.suppress(Unavailable):
            return await resources.set_up(connection, replicas=3)

    store = Store(connection, await until(set_up, 60))
    stack.push_async_callback(store.close)
    return store


@pytest.mark.slow
@pytest.mark.parametrize("replicas", [1, 3])
async def test_no_count_misses_or_doubles_a_run_that_moves(store, replicas):
    async def move():
        merged = []
        for first in range(0, len(runs), 300):
            await save(store, *(moving := runs[first : first + 300]))
            segment = await archive(store, *moving)
            assert await locate(store, moving[0].run_id) == segment.name
            await asyncio.gather(*(delete(store, run) for run in moving))
            old, merged = (
                [*merged, segment],
                [await archive(store, *runs[: first + 300], replaces=[*merged, segment])],
            )
            for each in old:
                await Segments(store).delete(each)

    async with contextlib.AsyncExitStack() as stack:
        store = await replicated_store(stack) if replicas > 1 else store
        await save(store, *(runs := [summary(number) for number in range(3000)]))
        await stack.enter_async_context(indexing(store, None))
        moving, counts = asyncio.create_task(move()), []

        async def ask():
            while not moving.done():
                counts.append((await answering(store)).count)

        await asyncio.gather(moving, ask(), ask(), ask())
        assert set(counts) == {len(runs)}
        await check(store, *runs)


@pytest.mark.slow
async def test_an_idle_index_keeps_no_write_ahead_log(store, tmp_path):
    async with indexing(store, tmp_path):
        await archive(store, *(runs := [summary(number) for number in range(3000)]))
        await check(store, *runs)
        await until(lambda: not (tmp_path / f"{FILE_NAME}-wal").stat().st_size)
        await check(store, *runs)
