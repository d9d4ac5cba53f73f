"""Batches that cross a cancel, a pause or a stop, and results of batches that cannot be read."""
# ruff: noqa: F811

import asyncio
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest
from msgspec import Raw

from dagnats import Client, RunFailed, TaskContext
from dagnats.jetstream import api, consumers
from dagnats.jetstream.connection import NatsOptions
from dagnats.jetstream.puller import NAK
from dagnats.protocol import batches, events, subjects, wire
from dagnats.server.orchestrator.batch_tasks import BatchTasks
from dagnats.server.orchestrator.outbox import Outbox
from dagnats.store import snapshots
from dagnats.store.definitions import Definitions
from dagnats.store.runs import Runs
from dagnats.store.store import Store
from dagnats.store.tasks import batch_consumer
from dagnats.store.tasks.delivery import LOST_HEADER
from tests.support.proxy import Proxy
from tests.support.waiting import until
from tests.test_map_batches import ITEMS, Maps, echo, maps  # noqa: F401


@pytest.fixture
async def proxied(nats_server, make_server, unique):
    """An engine behind a proxy, with a client that is not."""
    async with Proxy(nats_server.url) as proxy:
        server = make_server(nats_url=proxy.url, orchestrators=1)
        await asyncio.to_thread(server.start)
        store = await Store.open(NatsOptions(nats_server.url), "test")
        async with Client(nats_server.url) as client:
            yield proxy, Maps(client, unique, nats_server.url, store)
        await store.close()


async def alone(maps, run):
    return await maps.stored(subjects.TASKS, subjects.task(maps.task, run.id))


async def has_one_batch(maps, run):
    return len(await maps.batches(run)) == 1


def acks(proxy):
    return [each for each in proxy.to_server.passed if each.startswith(b"PUB $JS.ACK.TASK_QUEUES.batches-")]


async def take_a_batch(maps, **fields):
    """As a worker would. Returns the run too."""
    connection, name, taken = maps.connection, batches.consumer(maps.task), asyncio.Queue()
    await consumers.ensure_consumer(connection, subjects.TASKS, name, **batch_consumer.config(maps.task))
    connection.subscribe(inbox := connection.new_inbox(), taken.put_nowait)
    connection.publish(f"$JS.API.CONSUMER.MSG.NEXT.{subjects.TASKS}.{name}", b"1", inbox)
    await maps.ask_for_batches()
    run = await maps.start(**fields)
    return run, await asyncio.wait_for(taken.get(), 20)


async def with_batches_on_their_way_to_the_engine(proxy, maps):
    inboxes = set()

    def is_for_unpacking(frame):
        _, _, inbox = [*frame.split(maxsplit=3), b"", b""][:3]
        if frame.startswith(b"HMSG task.+.") and b" $JS.ACK." in frame:
            inboxes.add(inbox)
        return inbox in inboxes

    proxy.to_client.hold = is_for_unpacking
    await maps.ask_for_batches()
    run = await maps.start()
    await until(lambda: len(proxy.to_client.held) >= 16)
    return run


async def stop(run, maps, how):
    await getattr(run, how)()
    await until_stopped(run, maps)


async def until_stopped(run, maps):
    """The engine has looked for the run's tasks once a snapshot shows the event."""

    async def is_saved():
        found = await maps.stored("KV_workflow_runs", f"$KV.workflow_runs.{subjects.snapshot_key(run.id)}")
        saved = found and snapshots.decode(found[-1].message)
        return saved and (saved.paused or saved.finished)

    await until(is_saved)


async def goes_on(run, maps, how):
    if how == "cancel":
        return True
    await run.unpause()
    async with maps.worker(echo):
        return await run.result(timeout=20) == ITEMS


@pytest.mark.slow
@pytest.mark.parametrize("how", ["cancel", "pause"])
async def test_a_run_that_stops_while_its_batches_are_fetched_gets_no_task(proxied, how):
    proxy, maps = proxied
    run = await with_batches_on_their_way_to_the_engine(proxy, maps)
    await stop(run, maps, how)
    proxy.to_client.release()
    await until(lambda: len(acks(proxy)) == 16)
    assert not [
        each for each in proxy.to_server.passed if each.startswith(f"HPUB task.{maps.task}.".encode())
    ]
    assert await goes_on(run, maps, how)


@pytest.mark.slow
@pytest.mark.parametrize("how", ["cancel", "pause"])
async def test_tasks_that_are_stored_after_their_run_stopped_are_taken_back(maps, how):
    run, held = await take_a_batch(maps)
    await until(lambda: has_one_batch(maps, run))
    async with Proxy(maps.url) as proxy:
        store = await Store.open(NatsOptions(proxy.url), "another shard")
        await store.clock.start()
        outbox = Outbox(store)
        proxy.to_server.hold = lambda frame: frame.startswith(b"HPUB task.")
        tasks = BatchTasks(outbox, Runs(store, Definitions(store)), maps.task, 0)
        replacing = asyncio.create_task(tasks.replace([held]))
        await until(lambda: proxy.to_server.held)
        await stop(run, maps, how)
        proxy.to_server.release()
        await replacing
        outbox.publisher.close()
        store.clock.stop()
        await store.close()
    assert not await alone(maps, run)
    assert await goes_on(run, maps, how)


@pytest.mark.slow
async def test_a_pause_holds_the_items_of_a_worker_that_gives_them_back_late(maps):
    calls, release = Counter(), asyncio.Event()

    async def handle(n, ctx: TaskContext):
        if not calls:  # nothing else happens in the worker meanwhile
            with ThreadPoolExecutor() as thread:
                thread.submit(asyncio.run, pause_apart(ctx.run_id)).result()
        calls[n] += 1
        await release.wait()
        return n

    async def pause_apart(run_id):
        store = await Store.open(NatsOptions(maps.url), "test")
        async with Client(maps.url) as client:
            await stop(client.run(run_id), Maps(client, str, maps.url, store), "pause")
        await store.close()

    async def all_others_are_held():
        return (await maps.kinds(run))[events.STEP_RECALLED] >= len(ITEMS) - 1

    async with maps.worker(handle, concurrency=1):
        run = await maps.start()
        await until(all_others_are_held)
        assert not await alone(maps, run)
        release.set()
        await run.unpause()
        assert await run.result(timeout=20) == ITEMS
    assert calls == Counter(ITEMS)


@pytest.mark.slow
async def test_an_event_that_changed_nothing_does_not_cost_an_item_its_task(maps):
    run, held = await take_a_batch(maps)
    stale = wire.Event(events.STEP_RECALLED, run.id, "each.map.0", "", Raw(b"0"))
    await maps.connection.request(subjects.history(run.id), wire.encode(stale))
    maps.connection.publish(held.reply, NAK)
    async with maps.worker(echo):
        assert await run.result(timeout=20) == ITEMS


@pytest.mark.parametrize(
    ("payload", "blamed"),
    [
        (b'[[3,"\xff"]]', "map instance 3 failed"),
        (b"[[3,%s]]" % (b"[" * 129 + b"]" * 129), "map instance 3 failed"),
        (b'[["3",0]]', "each failed"),
        (b"[[3,", "each failed"),
    ],
    ids=["not UTF-8", "too deep", "no index", "not JSON"],
)
async def test_results_that_cannot_be_read_fail_their_items_or_else_the_map(maps, payload, blamed):
    run, _ = await take_a_batch(maps)
    done = wire.Event(events.MAP_BATCH_COMPLETED, run.id, "each", "", Raw(payload), 1, 0)
    await maps.connection.request(subjects.history(run.id), wire.encode(done))
    with pytest.raises(RunFailed, match=f"{blamed}: its step.map.batch.completed could not be read"):
        await run.result(timeout=20)


async def give_back(maps, run, task):
    await maps.connection.request(subjects.task(maps.task, run.id), wire.encode(task))


async def has_all_tasks(maps, run):
    return not await maps.batches(run) and await alone(maps, run)


@pytest.mark.slow
async def test_an_item_that_was_given_back_gets_no_second_task(maps):
    run, held = await take_a_batch(maps)
    await give_back(maps, run, batches.tasks_of(wire.decode(batches.BATCH, held.data))[0])
    maps.connection.publish(held.reply, NAK)
    assert len(await until(lambda: has_all_tasks(maps, run))) == len(ITEMS)
    await run.cancel()


@pytest.mark.slow
async def test_a_batch_that_is_older_than_its_consumer_counts_as_begun(maps):
    run, _ = await take_a_batch(maps)
    await until(lambda: has_one_batch(maps, run))
    await api.request(maps.connection, f"CONSUMER.DELETE.{subjects.TASKS}.{batches.consumer(maps.task)}")
    tasks = await until(lambda: has_all_tasks(maps, run))
    assert sum(bool(each.message.header(LOST_HEADER)) for each in tasks) == 10
    await run.cancel()


@pytest.mark.slow
async def test_a_pause_recalls_the_items_of_a_batch_that_was_taken_as_it_was_deleted(proxied):
    proxy, maps = proxied
    pull, delete = (
        f"$JS.API.CONSUMER.MSG.NEXT.{subjects.TASKS}.{batches.consumer(maps.task)}",
        b"MSG.DELETE.TASK",
    )
    proxy.to_server.hold = lambda frame: pull.encode() in frame or delete in frame
    run, _ = await take_a_batch(maps)
    await until(lambda: proxy.to_server.held)
    proxy.to_server.held.clear()  # the engine does not get to unpack them
    await run.pause()
    await until(lambda: any(delete in frame for _, frame in proxy.to_server.held))
    maps.connection.subscribe(inbox := maps.connection.new_inbox(), (taken := asyncio.Queue()).put_nowait)
    maps.connection.publish(pull, b"1", inbox)
    for task in batches.tasks_of(wire.decode(batches.BATCH, (await taken.get()).data)):
        await give_back(maps, run, task)
    proxy.to_server.held = [each for each in proxy.to_server.held if delete in each[1]]
    proxy.to_server.release()

    await until_stopped(run, maps)
    assert not await alone(maps, run)


@pytest.mark.slow
async def test_a_batch_that_was_held_over_a_reconnect_is_left_to_the_engine(maps):
    """NATS may have lost results that it had confirmed."""
    calls, release = Counter(), asyncio.Event()

    async def handle(n):
        calls[n] += 1
        await release.wait()
        return n

    def sent(start, end=b""):
        return [each for each in proxy.to_server.passed if each.startswith(start) and end in each]

    async with Proxy(maps.url) as proxy:
        async with Maps(maps.client, lambda _: maps.task, proxy.url, maps).worker(handle):
            run = await maps.start()
            await until(lambda: len(calls) == len(ITEMS))
            held = len(await maps.batches(run))
            proxy.to_server.passed.clear()
            for link in proxy._links:
                link.cancel()
            await until(lambda: sent(b"PUB $JS.ACK.", b"+WPI"))
            release.set()
            assert await run.result(timeout=20) == ITEMS
        assert len(sent(b"PUB $JS.ACK.", NAK)) >= held > 0
    assert calls == Counter(ITEMS)


@pytest.mark.slow
async def test_a_cancel_removes_a_batch_whose_worker_is_gone(maps):
    run, _ = await take_a_batch(maps)
    await stop(run, maps, "cancel")
    assert not await maps.batches(run)


@pytest.mark.slow
async def test_a_batch_that_a_former_owner_stores_late_is_unpacked(maps):
    run = await maps.start()
    await until(lambda: alone(maps, run))
    await run.cancel()
    await until_stopped(run, maps)
    shared = wire.decode(
        wire.TASK, b'{"task_id":"%s.each","run_id":"%s","step_id":"each"}' % ((run.id.encode(),) * 2)
    )
    late = batches.Batch(shared, [batches.Item(0, Raw(b"0"))])
    await maps.connection.request(batches.subject(maps.task, run.id), wire.encode(late))

    async def is_gone():
        return not await maps.batches(run)

    await until(is_gone)
    assert not await alone(maps, run)


@pytest.mark.slow
async def test_a_busy_map_of_single_items_goes_on_after_a_pause(maps):
    items, calls = list(range(1000)), Counter()

    async def handle(n):
        calls[n] += 1
        await asyncio.sleep(0.005)
        return n

    async def has_recalled():
        return (await maps.kinds(run)).keys() & {events.STEP_RECALLED, events.TASK_MISSING}

    steps = [
        {"id": "each", "type": "map", "task": maps.task, "compensate": "undo"},
        {"id": "undo", "task": "undo"},
    ]
    await maps.client.register({"name": maps.task, "steps": steps})
    async with maps.worker(handle, concurrency=10), maps.worker(handle, concurrency=10):
        run = await maps.client.start(maps.task, items)
        await until(lambda: len(calls) > 50)
        await run.pause()
        await until(has_recalled)
        await run.unpause()
        assert await run.result(timeout=20) == items
    assert calls == Counter(items)
