"""Taking, giving back and acking tasks, behind a proxy that delays what a test chooses."""

import asyncio
import contextlib
import ctypes
import json
from functools import partial
from types import SimpleNamespace

import pytest

from dagnats.client.deployment import Deployment
from dagnats.jetstream import api
from dagnats.jetstream.consumers import ensure_consumer
from dagnats.jetstream.options import NatsOptions
from dagnats.jetstream.puller import NAK
from dagnats.jetstream.work_queue import Source, WorkQueue
from dagnats.protocol import subjects, wire
from dagnats.protocol.names import new_id
from dagnats.protocol.times import MILLISECOND
from dagnats.store import resources
from dagnats.store.lazy_connection import create_missing
from dagnats.store.store import Store
from dagnats.store.tasks.in_flight import InFlightTasks
from dagnats.store.tasks.queue import TaskQueue
from tests.support import until
from tests.support.proxy import Proxy


@pytest.fixture
def nats_server(url):
    """These tests share one."""
    return SimpleNamespace(url=url)


@pytest.fixture(autouse=True)
async def empty_queues(store):
    for stream in (subjects.TASKS, subjects.STICKY, subjects.DEAD_LETTERS):
        await api.request(store.connection, f"STREAM.DELETE.{stream}")
    await resources.set_up(store.connection)


class Holder:
    """The delivery path with no handler on it."""

    def __init__(self, store, proxy):
        self.proxy, self.in_flight, self.taken = proxy, InFlightTasks(store, "w"), asyncio.Queue()
        self.queue = TaskQueue(self.in_flight, "job", self.taken.put_nowait, lambda: 8)

    async def take(self):
        return await asyncio.wait_for(self.taken.get(), 10)

    async def acks(self):
        """Of all that it has decided to ack so far."""
        await self.in_flight.flush_acks()
        sent = self.proxy.to_server.passed
        return [frame for frame in sent if frame.startswith(b"PUB $JS.ACK") and frame.endswith(b" 0\r\n\r\n")]


@pytest.fixture
async def holder(url, empty_queues):
    async with Proxy(url) as proxy:
        store = await Store.open(NatsOptions(proxy.url), "holder")
        holder = Holder(store, proxy)
        await holder.queue.open()
        holder.queue.pull()
        yield holder
        await holder.queue.close()
        await holder.in_flight.close(0)
        await store.close()


def confirmation(frame):
    return b'{"stream":' in frame


async def make_consumer(engine, **config):
    await ensure_consumer(
        engine.connection, subjects.TASKS, "workers-job", filter_subject="task.job.>", **config
    )


async def nak(engine, times):
    await make_consumer(engine)
    connection, delivered = engine.connection, asyncio.Queue()
    connection.subscribe(inbox := connection.new_inbox(), delivered.put_nowait)
    for _ in range(times):
        connection.publish("$JS.API.CONSUMER.MSG.NEXT.TASK_QUEUES.workers-job", reply=inbox)
        await connection.request((await delivered.get()).reply, NAK)


@contextlib.asynccontextmanager
async def message_limit(engine, stream, size):
    config = (await api.request(engine.connection, f"STREAM.INFO.{stream}"))["config"]
    await api.request(engine.connection, f"STREAM.UPDATE.{stream}", config | {"max_msg_size": size})
    try:
        yield
    finally:
        await api.request(engine.connection, f"STREAM.UPDATE.{stream}", config)


@pytest.mark.parametrize(
    "end",
    [
        lambda held: held.complete(b"1"),
        lambda held: held.continue_loop(b"1"),
        lambda held: held.fail(wire.Failure("no")),
        lambda held: held.pause(1000),
        lambda held: held.requeue(),
    ],
    ids=["complete", "continue", "fail", "pause", "requeue"],
)
async def test_a_task_is_acked_only_once_what_replaces_it_is_stored(engine, holder, end):
    await engine.send("job")
    held = await holder.take()
    holder.proxy.to_server.hold = lambda frame: frame.startswith((b"HPUB history.", b"HPUB task."))
    end(held)
    await until(lambda: holder.proxy.to_server.held)
    assert await holder.acks() == []
    holder.proxy.to_server.release()
    assert len(await until(holder.acks)) == 1


async def test_a_copy_that_overtakes_its_confirmation_is_a_task_again(engine, holder):
    run_id = await engine.send("job")
    holder.proxy.to_client.hold = confirmation
    for _ in range(3):
        (await holder.take()).requeue()
    held = await holder.take()
    holder.proxy.to_client.release()
    await holder.in_flight.store.publisher.flush()
    assert len(await holder.acks()) == 3
    assert not held.resolved
    held.complete(b"7")
    assert (await engine.result(run_id))["payload"] == 7
    await engine.drained()


async def test_a_task_that_two_workers_give_back_in_turn_is_not_lost(engine, holder):
    run_id = await engine.send("job")
    first = await holder.take()
    await holder.queue.rest()
    other = Holder(engine.store, None)
    await other.queue.open()
    other.queue.pull()
    holder.proxy.to_client.hold = confirmation
    first.requeue()
    second = await other.take()
    await other.queue.close()
    second.requeue()
    await other.in_flight.close(10)

    deliveries = len(holder.proxy.to_client.passed)
    holder.queue.pull()
    await until(lambda: any(b"task.job." in frame for frame in holder.proxy.to_client.passed[deliveries:]))
    holder.proxy.to_client.release()
    await holder.in_flight.store.publisher.flush()
    assert len(await holder.acks()) == 1  # of the original: the copy of its copy is all that is left
    (await holder.take()).complete(b"7")
    assert (await engine.result(run_id))["payload"] == 7
    await engine.drained()


async def test_a_task_outlasts_the_redelivery_of_an_original_that_was_given_back(engine, holder):
    await engine.send("job")
    original, valve = await holder.take(), holder.proxy.to_server
    valve.hold = lambda frame: frame.startswith(b"PUB $JS.ACK")
    original.requeue()
    held = await holder.take()
    await until(lambda: valve.held)
    deliveries = len(holder.proxy.to_client.passed)
    await engine.connection.request(original._message.reply, NAK)
    await until(lambda: any(b"task.job." in frame for frame in holder.proxy.to_client.passed[deliveries:]))
    valve.release()
    await holder.in_flight.store.connection.flush()
    assert len(await holder.acks()) == 1  # of the original: the copy is all that is left
    held.requeue()
    assert not (await holder.take()).resolved


async def test_a_task_whose_copy_is_refused_stays_in_its_queue(engine, holder):
    await engine.send("job", "x" * 500)
    held = await holder.take()
    async with message_limit(engine, subjects.TASKS, 400):
        held.requeue()
        assert (await holder.take()).lost_deliveries == 1
    assert await holder.acks() == []


async def test_a_task_whose_result_and_failure_are_refused_stays_in_its_queue(engine, holder):
    await engine.send("job")
    held = await holder.take()
    async with message_limit(engine, subjects.HISTORY, 50):
        held.complete(b"1")
        await until(lambda: not holder.in_flight.held)
    assert await holder.acks() == []


async def test_a_redelivery_that_crosses_the_ack_does_not_run(engine, holder):
    await engine.send("job")
    held, valve = await holder.take(), holder.proxy.to_server
    valve.hold = lambda frame: frame.startswith(b"PUB $JS.ACK") and not valve.held
    held.complete(b"1")
    await until(lambda: valve.held)
    await engine.connection.request(held._message.reply, NAK)
    await engine.drained()
    assert holder.taken.empty()


async def test_an_unreadable_task_is_acked_only_once_its_dead_letter_is_stored(engine, holder, caplog):
    async with message_limit(engine, subjects.DEAD_LETTERS, 50):
        await engine.store.publisher.store("task.job.r1", b"{oops")
        await until(lambda: "stays in its queue" in caplog.text)
    assert await holder.acks() == []


@pytest.mark.parametrize("rest", [b"NaN}", b'"caf\xe9"}', b'1,"metadata":7}'])
async def test_an_unreadable_task_fails_its_step(engine, holder, rest):
    run_id = new_id()
    data = b'{"task_id":"x","run_id":"%b","step_id":"a","attempt":2,"input":%b' % (run_id.encode(), rest)
    await engine.store.publisher.store(f"task.job.{run_id}", data)
    result = await engine.result(run_id)
    assert (result["type"], result["step_id"], result["attempt_number"]) == ("step.failed", "a", 2)
    assert "unreadable task" in result["payload"]["error"]
    await engine.drained()
    assert await engine.queued(subjects.DEAD_LETTERS) == 1


async def test_a_later_call_of_a_shared_step_loads_only_its_own_checkpoints(engine, holder):
    run_id = new_id()

    async def call(attempt, save=None, **fields):
        await engine.send("job", run_id=run_id, attempt=attempt, **fields)
        held = await holder.take()
        found = await held.load_checkpoint()
        if save:
            await held.save_checkpoint(save)
        held.ack_without_result()
        return found

    assert await call(1, b"1") is None
    assert await call(2) == b"1"
    assert await call(3, first_attempt=3) is None
    assert await call(3, first_attempt=3, resumed=True, log_seq=2) is None
    assert await call(4, b"2", first_attempt=3) is None
    assert await call(4, first_attempt=3, resumed=True, log_seq=2) == b"2"
    assert await call(5, first_attempt=3) == b"2"


async def test_pauses_by_nak_are_not_deaths_but_later_deaths_are(engine, holder, store):
    await holder.queue.rest()
    run_id = await engine.send("job")
    await store.bucket("checkpoints").put(f"{run_id}.a", b'{"pause_resume":"wait"}')
    await nak(engine, 6)
    holder.queue.pull()
    for deaths in range(5):
        held = await holder.take()
        assert held.lost_deliveries == deaths
        held.nak()
    assert "keep dying" in (await engine.result(run_id))["payload"]["error"]


async def test_tasks_that_were_lost_twice_run_alone(engine, worker):
    running, company = set(), {}

    async def job(name):
        running.add(name)
        for each in running:
            company.setdefault(each, set()).update(running - {each})
        await asyncio.sleep(0.05)
        running.remove(name)

    worker.task("job")(job)
    worker.task("other")(job)
    for n in range(3):
        await engine.send("job", f"lost{n}", headers="Dagnats-Lost-Deliveries: 2\r\n")
        await engine.send("job", f"job{n}")
        await engine.send("other", f"other{n}")
    async with worker:
        await until(lambda: any(name.startswith("lost") for name in running))
        await engine.send("other", "late")
        await engine.drained()
    assert len(company) == 10
    assert [company[f"lost{n}"] for n in range(3)] == [set()] * 3


@pytest.mark.parametrize(("completed_attempt", "calls"), [(2, 0), (1, 1)])
async def test_a_task_that_was_completed_elsewhere_does_not_run_alone(
    engine, worker, store, completed_attempt, calls
):
    ran = []
    worker.task("job")(lambda value: ran.append(value))
    run_id = await engine.send("job", attempt=2, log_seq=0, headers="Dagnats-Lost-Deliveries: 2\r\n")
    done = wire.Event("step.completed", run_id, "a", attempt_number=completed_attempt, iteration=0)
    await store.append(done, new_id())
    async with worker:
        await engine.drained()
    assert len(ran) == calls


async def test_a_task_that_runs_alone_can_get_a_signal_from_another_task(engine, worker):
    waiting = asyncio.Event()

    @worker.task
    async def job(ctx):
        waiting.set()
        return await ctx.wait_signal("go")

    @worker.task
    async def other(ctx):
        await ctx.send_signal("go", 5)

    run_id = await engine.send("job", headers="Dagnats-Lost-Deliveries: 2\r\n")
    async with worker:
        await waiting.wait()
        await engine.send("other", run_id=run_id, step_id="b")
        await engine.drained()
    assert {event["step_id"]: event.get("payload") for event in await engine.results(run_id)}["a"] == 5


async def test_a_stop_pauses_a_running_sticky_task(engine, worker):
    ids = asyncio.Queue()

    @worker.task
    async def job(ctx):
        ids.put_nowait(ctx.worker_id)
        await asyncio.Event().wait()

    async with worker:
        await engine.send("job")
        run_id = await engine.send("job", subject=f"sticky.job.{await ids.get()}", log_seq=9)
        await ids.get()
    result = await engine.result(run_id)
    assert (result["type"], result["payload"]) == ("step.paused", {"duration_ms": 0, "log_seq": 9})


async def test_a_worker_needs_no_optional_stream_or_bucket(engine, worker):
    @worker.task
    async def job(wants_signal, ctx):
        return await (ctx.wait_signal("go") if wants_signal else ctx.load_checkpoint())

    for stream in ("KV_workers", "KV_checkpoints", "KV_signals", "KV_workflow_runs", subjects.STICKY):
        await api.request(engine.connection, f"STREAM.DELETE.{stream}")
    async with asyncio.timeout(15), worker:
        assert (await engine.result(await engine.send("job", attempt=2)))["type"] == "step.completed"
        failed = await engine.result(await engine.send("job", True))
        assert "the bucket signals does not exist" in failed["payload"]["error"]
        assert await Deployment(engine.store).workers() == []


async def test_a_stall_is_reported_and_shows_in_the_log(engine, worker, caplog):
    await make_consumer(engine, ack_wait=200 * MILLISECOND)

    @worker.task
    def job(microseconds):
        ctypes.PyDLL(None).usleep(microseconds)  # holds the GIL

    async with worker:
        run_id = await engine.send("job", 400_000)
        await engine.result(run_id)
        assert f"{run_id}.a" in caplog.text
        assert "GIL" in caplog.text
        run_id = await engine.send("job", 0, headers="Dagnats-Lost-Deliveries: 1\r\n")
        await engine.result(run_id)
    assert (await engine.events(run_id))[0]["payload"] == {"lost_deliveries": 1}


async def test_a_work_queue_keeps_apart_two_messages_that_had_one_sequence(store, monkeypatch):
    name, connection = new_id(), store.connection
    stream = {"name": name, "subjects": [name], "retention": "workqueue", "storage": "file"}
    taken, end = asyncio.Queue(), asyncio.Event()

    async def job(message):
        taken.put_nowait(message)
        await end.wait()

    work_queue = WorkQueue(
        store.publisher, Source(name, "c", {}, partial(create_missing, streams=[stream])), job, 4, 0
    )
    await work_queue.start()
    await store.publisher.store(name, b"1")
    first = await taken.get()
    with monkeypatch.context() as patch:  # NATS mishandles a stream that is made while it is being deleted
        patch.setattr(work_queue, "stopping", True)
        await api.request(connection, f"STREAM.DELETE.{name}")
        await work_queue._bind()
    await store.publisher.store(name, b"2")
    second = await asyncio.wait_for(taken.get(), 10)
    first.ack()
    assert json.loads(second.message.data) == 2
    assert (await api.request(connection, f"CONSUMER.INFO.{name}.c"))["num_ack_pending"] == 1
    end.set()
    await work_queue.abort()
