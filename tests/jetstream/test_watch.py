import asyncio

from dagnats.jetstream import api
from tests.support import until


async def test_a_watch_gives_present_entries_and_then_changes(store):
    bucket, seen = store.bucket("signals"), []
    for number in range(5000):
        bucket.send_put(f"run.{number}", b"old")
    await bucket.put("other", b"")
    watch = bucket.watch(lambda entry: seen.append((entry.key, entry.value, entry.deleted)), "run.*")
    await watch.caught_up.wait()
    assert seen == [(f"run.{number}", b"old", False) for number in range(5000)]
    await bucket.put("run.1", b"new")
    await bucket.delete("run.2")
    await until(lambda: seen[5000:] == [("run.1", b"new", False), ("run.2", b"", True)])
    watch.stop()


async def test_a_watch_resumes_without_a_gap_or_a_repeat(store, nats_server):
    bucket, seen = store.bucket("signals"), []
    watch = bucket.watch(lambda entry: seen.append(entry.key))
    await watch.caught_up.wait()
    await bucket.put("a", b"")
    await until(lambda: seen)
    await asyncio.to_thread(nats_server.stop)
    await asyncio.to_thread(nats_server.start)
    bucket.send_put("b", b"")
    await until(lambda: len(seen) == 2)
    [consumer] = (await api.request(store.connection, f"CONSUMER.NAMES.{bucket.stream}"))["consumers"]
    await api.request(store.connection, f"CONSUMER.DELETE.{bucket.stream}.{consumer}")
    await bucket.put("c", b"")
    await until(lambda: seen == ["a", "b", "c"])
    watch.stop()


async def test_a_watch_takes_no_more_than_there_is_room_for(store):
    bucket, seen, capacity = store.bucket("signals"), [], 3
    for key in "abcde":
        await bucket.put(key, b"")
    watch = bucket.watch(seen.append, capacity=lambda: capacity - len(seen))
    await until(lambda: len(seen) >= 3)
    await store.connection.flush()
    assert len(seen) == 3
    assert not watch.caught_up.is_set()
    capacity = 10
    watch.refill()
    await until(lambda: len(seen) == 5)
    watch.stop()
