import asyncio

import pytest

from dagnats.errors import Conflict
from dagnats.store import buckets
from tests.support import until


@pytest.fixture
def bucket(store):
    return store.bucket("signals")


async def test_a_write_that_expects_an_old_revision_changes_nothing(bucket):
    first = await bucket.put("key", b"1", expect=0)
    second = await bucket.put("key", b"2", expect=first)
    with pytest.raises(Conflict):
        await bucket.put("key", b"3", expect=first)
    with pytest.raises(Conflict):
        await bucket.delete("key", expect=first)
    entry = await bucket.get("key")
    assert (entry.key, entry.value, entry.revision) == ("key", b"2", second)
    assert await bucket.latest("key", newer_than=second) is None


async def test_one_of_many_creators_wins_also_after_a_delete(bucket):
    for _ in range(2):
        tries = [bucket.create("key", b"%d" % n) for n in range(5)]
        outcomes = await asyncio.gather(*tries, return_exceptions=True)
        [winner] = [n for n, outcome in enumerate(outcomes) if not isinstance(outcome, Conflict)]
        assert (await bucket.get("key")).value == b"%d" % winner
        await bucket.delete("key")
        assert await bucket.get("key") is None


async def test_a_scan_gives_the_live_keys_that_match_across_pages(bucket):
    for n in range(1500):
        bucket.send_put(f"a.{n}", b"")
    bucket.send_put("b.0", b"")
    bucket.send_delete("a.7")
    await bucket.publisher.flush()
    assert [entry.key async for entry in bucket.scan("a.*")] == [f"a.{n}" for n in range(1500) if n != 7]


async def test_a_deleted_key_stays_deleted_when_the_server_is_killed(store, nats_server, monkeypatch):
    monkeypatch.setitem(buckets._MARKER_TTLS, "concurrency_runs", "1s")
    tickets = store.bucket("concurrency_runs")
    await tickets.put("kept", b"old")
    await tickets.put("kept", b"new")
    await tickets.create("gone", b"waiting")
    await tickets.put("gone", b"granted")
    await tickets.delete("gone")

    async def marker_has_expired():
        return await tickets.latest("gone") is None

    await until(marker_has_expired)
    nats_server.kill()
    await until(lambda: not store.connection.connected)
    nats_server.start()
    await until(lambda: store.connection.connected)

    assert [(entry.key, entry.value) async for entry in tickets.scan()] == [("kept", b"new")]
