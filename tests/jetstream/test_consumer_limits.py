"""Consumers and pulls on a server with limits, and beside consumers that someone else made."""

import asyncio
import contextlib

import orjson
import pytest

from dagnats import Client, Worker
from dagnats.channel import layout
from dagnats.channel.events import ThreadReader
from dagnats.errors import Conflict, Unavailable
from dagnats.jetstream import api, consumers, header_scan
from dagnats.jetstream.connection import Connection, NatsOptions
from dagnats.jetstream.consumers import ensure_consumer
from dagnats.jetstream.follower import Follower
from dagnats.jetstream.pull_budget import budget_of
from dagnats.jetstream.puller import NAK, Puller
from dagnats.protocol import subjects
from dagnats.protocol.times import SECOND
from dagnats.server.orchestrator.recall import _has_sticky_consumer
from dagnats.store import resources
from dagnats.store.store import Store
from tests.support.servers import NatsServer
from tests.support.tasks import Engine
from tests.support.waiting import until


@pytest.fixture(scope="module")
def limited(tmp_path_factory):
    folder = tmp_path_factory.mktemp("limited")
    (folder / "conf").write_text(
        "max_payload: 4MB\njetstream {limits {max_request_batch: 3, max_ack_pending: 50}}"
    )
    server = NatsServer(folder, "-c", str(folder / "conf")).start()
    yield server
    server.kill()


@pytest.fixture
async def engine(limited):
    connection = await Connection.open(NatsOptions(limited.url), "test", connect_timeout=10)
    store = Store(connection, await resources.set_up(connection))
    yield Engine(store)
    await store.close()


async def make_stream(engine, name, *bodies, **config):
    config = {"name": name, "subjects": [f"{name}.*"], "storage": "memory", **config}
    await api.request(engine.connection, f"STREAM.CREATE.{name}", config)
    for body in bodies:
        await engine.store.publisher.store(f"{name}.a", body)


async def make_task_consumer(engine, queue, **config):
    name = subjects.task_consumer(queue)
    await ensure_consumer(
        engine.connection, subjects.TASKS, name, filter_subject=subjects.task(queue, ">"), **config
    )
    return name


@contextlib.asynccontextmanager
async def changed(connection, stream, **changes):
    config = (await api.request(connection, f"STREAM.INFO.{stream}"))["config"]
    await api.request(connection, f"STREAM.UPDATE.{stream}", config | changes)
    yield
    await api.request(connection, f"STREAM.UPDATE.{stream}", config)


async def pull_all(connection, stream, count, timeout=5, **config):
    await ensure_consumer(connection, stream, "c", **config)
    received = []
    puller = Puller(connection, stream, "c", received.append, lambda: 100)
    await until(lambda: len(received) == count, timeout)
    puller.stop()
    return [message.data for message in received]


async def test_a_worker_has_one_consumer_until_a_sticky_task_comes_and_no_handler_starves(engine, limited):
    worker, entered, gate = Worker(limited.url), [], asyncio.Event()

    async def busy(ctx):
        entered.append(ctx.worker_id)
        await gate.wait()

    worker.task("busy", concurrency=1)(busy)
    for name in ("one", "two", "with.dots"):
        worker.task(name)(lambda value: value)

    async def count():
        return (await api.stream_state(engine.connection, subjects.STICKY))["consumer_count"]

    async with worker:
        assert await count() == 1
        await engine.send("busy")
        [worker_id] = await until(lambda: entered)
        for _ in range(20):
            await engine.send("busy", subject=f"sticky.busy.{worker_id}")
        run_id = await engine.send("with.dots", 7, subject=f"sticky.with.dots.{worker_id}")
        assert (await engine.result(run_id))["payload"] == 7
        assert await _has_sticky_consumer(engine.connection, f"sticky.with.dots.{worker_id}.>")
        assert await count() == 3
        gate.set()
        await engine.drained(subjects.STICKY)
    assert await count() == 0


@pytest.mark.parametrize("config", [{}, {"max_expires": SECOND}, {"max_bytes": 500}, {"max_waiting": 1}])
async def test_pulls_keep_to_limits(engine, unique, config):
    bodies = [b"%d" % n * 100 * n for n in range(10)]
    await make_stream(engine, stream := unique("s"), *bodies)
    assert await pull_all(engine.connection, stream, 10, **config) == bodies
    assert consumers.refusal(engine.connection) == ""


async def test_readers_keep_to_the_limits_of_server_and_stream(engine, unique):
    limits = {"inactive_threshold": 10 * SECOND, "max_ack_pending": 2}
    await make_stream(engine, stream := unique("s"), *[b"x"] * 10, consumer_limits=limits)
    assert len(await header_scan.forwards(engine.connection, stream, f"{stream}.*", range(1, 11))) == 10
    follower = Follower(engine.connection, stream, [], (seen := []).append)
    await until(lambda: len(seen) == 10, 5)
    follower.stop()


async def test_a_message_above_max_payload_holds_up_no_other(engine, unique):
    bodies = [b"a", b"b" * 3_000_000, b"c"]
    await make_stream(engine, stream := unique("s"), *bodies)
    engine.connection.max_payload = 1 << 20  # as after the server's was lowered
    assert await pull_all(engine.connection, stream, 3) == bodies


async def test_a_pull_that_fits_to_the_byte_is_followed_by_another(engine, unique):
    await make_stream(engine, stream := unique("s"), b"x" * 100, b"y" * 100)
    await ensure_consumer(engine.connection, stream, "d")
    puller = Puller(engine.connection, stream, "d", (seen := []).append, lambda: 1)
    await until(lambda: seen)
    puller.stop()
    size = len(seen[0].subject) + len(seen[0].reply) + len(seen[0].data)
    assert len(await pull_all(engine.connection, stream, 2, max_bytes=size)) == 2


async def test_many_readers_of_large_messages_ask_for_little_at_once(engine, unique):
    await make_stream(engine, stream := unique("s"), b"x" * 900_000)
    connection, seen, first_pulls = engine.connection, [], {}
    watching = connection.subscribe(
        f"$JS.API.CONSUMER.MSG.NEXT.{stream}.*",
        lambda pull: first_pulls.setdefault(pull.subject, orjson.loads(pull.data)),
    )
    followers = [Follower(connection, stream, [], lambda stored: seen.append(stored.seq)) for _ in range(80)]
    await until(lambda: len(seen) == 80)
    for follower in followers:
        follower.stop()
    watching.cancel()
    # Later pulls take turns, so their sum says nothing of what is asked for at once.
    assert len(first_pulls) >= 80
    assert sum(pull["max_bytes"] for pull in first_pulls.values()) < 32 << 20
    budget = budget_of(connection)
    assert (budget.pullers, budget.waiting, budget.fetching) == (0, 0, 0)


async def test_a_refused_pull_is_named(engine, unique):
    await make_stream(engine, stream := unique("s"))
    await ensure_consumer(engine.connection, stream, "c", deliver_subject="elsewhere")
    puller = Puller(engine.connection, stream, "c", print, lambda: 1)
    assert "push based" in await until(lambda: consumers.refusal(engine.connection))
    puller.stop()


@pytest.mark.parametrize("config", [{"deliver_subject": "away"}, {"headers_only": True}, {"max_deliver": 1}])
async def test_a_worker_refuses_an_unfit_consumer(engine, limited, unique, config):
    await make_task_consumer(engine, queue := unique("job"), **config)
    worker = Worker(limited.url)
    worker.task(queue)(lambda value: value)
    with pytest.raises(Conflict, match=next(iter(config))):
        async with worker:
            pass


async def test_a_task_outlives_its_consumers_max_deliver(engine, limited, unique):
    name = await make_task_consumer(engine, queue := unique("job"), max_deliver=2)
    run_id = await engine.send(queue, 5)
    puller = Puller(engine.connection, subjects.TASKS, name, (lost := []).append, lambda: 1)
    await until(lambda: lost)
    await puller.drain()
    engine.connection.publish(lost[0].reply, NAK)
    original = await api.last_seq(engine.connection, subjects.TASKS)
    worker = Worker(limited.url)
    worker.task(queue)(lambda value: value)
    async with worker:
        assert (await engine.result(run_id))["payload"] == 5
    assert await api.last_seq(engine.connection, subjects.TASKS) == original + 1  # it ran from a copy


async def test_a_reached_limit_on_consumers_is_named_at_once(engine, limited, unique):
    connection = engine.connection
    await make_task_consumer(engine, unique("first"))
    worker = Worker(limited.url)
    worker.task(unique("job"))(lambda value: value)
    async with changed(connection, subjects.TASKS, max_consumers=1):
        with pytest.raises(Conflict, match="raise max_consumers"):
            async with worker:
                pass

    await make_stream(engine, layout.OUT, max_consumers=1)
    await ensure_consumer(connection, layout.OUT, "other")
    with pytest.raises(Unavailable, match="raise max_consumers"):
        await anext(ThreadReader(connection, f"{layout.OUT}.a").read())


@pytest.mark.slow
async def test_work_goes_on_beside_a_run_above_a_lowered_max_payload(tmp_path, make_server):
    (conf := tmp_path / "conf").write_text("max_payload: 8MB")
    nats = NatsServer(tmp_path / "nats", "-c", str(conf)).start()
    try:
        node = make_server(nats_url=nats.url, shards=1).start()
        async with Client(nats.url) as client:
            await client.register({"name": "flow", "version": "1", "steps": [{"id": "a", "task": "size"}]})
            large = await client.start("flow", "x" * 3_000_000)
        connection = await Connection.open(NatsOptions(nats.url), "test")
        await until(lambda: api.last_seq(connection, subjects.TASKS))
        await connection.close()
        node.stop()
        nats.stop()
        conf.write_text("max_payload: 1MB")
        nats.start()
        node.start()
        worker = Worker(nats.url)
        worker.task("size")(lambda text: len(text))
        async with worker, Client(nats.url) as client, asyncio.timeout(20):
            assert await (await client.start("flow", "small")).result() == 5
            assert await client.run(large.id).result() == 3_000_000
    finally:
        nats.kill()
