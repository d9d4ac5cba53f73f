import asyncio
import json
import signal
import subprocess
import sys

import psutil
import pytest

from dagnats import Conflict, Worker
from dagnats.jetstream import api
from dagnats.jetstream.connection import Connection
from dagnats.jetstream.consumers import ensure_consumer
from dagnats.jetstream.options import NatsOptions
from dagnats.jetstream.puller import NAK
from dagnats.protocol import subjects
from dagnats.protocol.times import MILLISECOND
from dagnats.store import resources
from dagnats.store.store import Store
from tests.support import NatsServer, until
from tests.support.servers import BIN
from tests.support.tasks import Engine


class Gate:
    """A handler that runs until it is let through."""

    def __init__(self):
        self.opened, self.entered, self.cancelled = asyncio.Event(), [], []

    async def __call__(self, value, ctx):
        self.entered.append(ctx)
        try:
            await self.opened.wait()
        except asyncio.CancelledError:
            self.cancelled.append(ctx.step_id)
            raise
        return value


async def make_consumer(engine, **config):
    await ensure_consumer(
        engine.connection, subjects.TASKS, "workers-job", filter_subject="task.job.>", **config
    )


async def lose_deliveries(engine, count):
    await make_consumer(engine)
    connection, delivered = engine.connection, asyncio.Queue()
    inbox = connection.new_inbox()
    connection.subscribe(inbox, delivered.put_nowait)
    for _ in range(count):
        connection.publish("$JS.API.CONSUMER.MSG.NEXT.TASK_QUEUES.workers-job", reply=inbox)
        await connection.request((await delivered.get()).reply, NAK)


async def directory(store):
    return [json.loads(entry.value) async for entry in store.bucket("workers").scan()]


async def test_takes_no_more_than_it_can_run_and_keeps_those_alive(engine, worker):
    await make_consumer(engine, ack_wait=600 * MILLISECOND)
    gate = worker.task("job", concurrency=3)(Gate())
    runs = [await engine.send("job", n) for n in range(10)]
    async with worker:
        await until(lambda: engine.events(runs[0]), what="step.started")
        await asyncio.sleep(0.8)  # past the ack wait
        info = await engine.consumer("job")
        assert (len(gate.entered), info["delivered"]["consumer_seq"], info["num_pending"]) == (3, 3, 7)
        gate.opened.set()
        assert [(await engine.result(run_id))["payload"] for run_id in runs] == list(range(10))


async def test_a_stop_waits_for_handlers_and_leaves_the_directory(engine, nats_server, store):
    worker = Worker(nats_server.url)
    gate = worker.task("job", concurrency=2)(Gate())
    async with worker:
        [entry] = await directory(store)
        assert (entry["task_types"], entry["max_tasks"], entry["language"]) == (["job"], 2, "python")
        run_id = await engine.send("job", 7)
        await until(lambda: gate.entered)
        asyncio.get_running_loop().call_later(0.1, gate.opened.set)
    assert [event["payload"] for event in await engine.results(run_id)] == [7]
    assert await directory(store) == []


async def test_stops_hand_a_running_task_on_and_never_make_it_poisonous(engine, worker):
    gate = worker.task("job")(Gate())
    run_id = await engine.send("job", 7)
    for stops in range(7):
        async with worker:
            await until(lambda stops=stops: len(gate.entered) > stops)
    gate.opened.set()
    async with worker:
        assert (await engine.result(run_id))["payload"] == 7
        await engine.drained()
    assert len(gate.cancelled) == 7


@pytest.mark.parametrize(("lost", "outcome"), [(4, "ran"), (5, "its workers keep dying")])
async def test_a_task_fails_for_good_on_its_sixth_delivery(engine, worker, lost, outcome):
    worker.task("job")(lambda: "ran")
    run_id = await engine.send("job")
    await lose_deliveries(engine, lost)
    async with worker:
        assert outcome in str((await engine.result(run_id))["payload"])
    assert (await engine.events(run_id))[0]["type"] == "step.started"


async def test_unreadable_tasks_are_dead_lettered_and_hold_up_nothing(engine, worker, store):
    worker.task("job", concurrency=1)(lambda: 1)
    bad = [b"", b"{oops", b'{"task_id":"x","run_id":"a b","step_id":">"}']
    for data in bad:
        await store.publisher.store("task.job.r1", data)
    async with worker:
        assert (await engine.result(await engine.send("job")))["payload"] == 1
        await engine.drained()
    letters = [each.message async for each in api.read(store.connection, "DEAD_LETTERS", "dead.r1.*")]
    assert [letter.data for letter in letters] == bad
    assert all("unreadable task" in letter.header("Dagnats-Dlq-Error") for letter in letters)


async def test_a_withdrawal_covers_only_its_steps_and_earlier_tasks(engine, worker):
    gate = worker.task("job")(Gate())
    async with worker:
        run_id = await engine.send("job", step_id="m.map.0")
        await engine.send("job", run_id=run_id, step_id="other")
        await until(lambda: len(gate.entered) == 2)
        engine.withdraw(run_id, "m")
        await until(lambda: gate.cancelled)
        await engine.send("job", run_id=run_id, step_id="m.map.1")
        await engine.send("job", run_id=run_id, step_id="m.map.2", log_seq=3)
        gate.opened.set()
        await engine.drained()
    assert gate.cancelled == ["m.map.0"]
    assert {event["step_id"] for event in await engine.results(run_id)} == {"other", "m.map.2"}


async def test_a_redelivered_task_of_an_ended_run_is_dropped(engine, worker, store):
    worker.task("job")(lambda: 1)
    run_id = await engine.send("job")
    await lose_deliveries(engine, 1)
    await store.bucket("workflow_runs").put(f"run.{run_id}", b'{"status":"cancelled","seq":2}')
    async with worker:
        await engine.drained()
    assert await engine.events(run_id) == []


async def test_a_timeout_cancels_the_handler(engine, worker):
    gate = worker.task("job")(Gate())
    async with worker:
        result = await engine.result(await engine.send("job", timeout_ms=50))
        assert result["payload"] == {
            "error": "step timeout exceeded (50ms)",
            "failure_type": "retriable",
            "error_type": "TimeoutError",
        }
        assert gate.cancelled == ["a"]


async def test_sticky_tasks_share_the_concurrency_and_leave_their_stream(engine, worker):
    gate = worker.task("job", concurrency=1)(Gate())
    async with worker:
        await engine.send("job")
        [context] = await until(lambda: gate.entered)
        run_id = await engine.send("job", 2, subject=f"sticky.job.{context.worker_id}")
        await until(lambda: engine.events(context.run_id))
        assert len(gate.entered) == 1
        gate.opened.set()
        await engine.drained(subjects.STICKY)
        assert [event["type"] for event in await engine.events(run_id)] == ["step.started", "step.completed"]
    assert (await api.request(engine.connection, "CONSUMER.NAMES.STICKY_TASKS"))["total"] == 0


async def test_groups_are_kept_apart_and_a_clash_is_named(engine, worker, nats_server):
    for group in ("cpu", "gpu"):
        worker.task("job", group=group)(lambda _, group=group: group)
    async with worker:
        for group in ("cpu", "gpu"):
            assert (await engine.result(await engine.send(f"job.{group}")))["payload"] == group
    ungrouped = Worker(nats_server.url)
    ungrouped.task("job")(lambda: 0)
    with pytest.raises(Conflict, match="overlaps"):
        await ungrouped.__aenter__()


async def test_waits_for_the_store_and_outlives_nats_and_its_consumer(tmp_path):
    nats = NatsServer(tmp_path)
    worker = Worker(nats.url)
    gate = worker.task("job")(Gate())
    starting = asyncio.create_task(worker.__aenter__())
    try:
        await asyncio.to_thread(nats.start)
        connection = await Connection.open(NatsOptions(nats.url), "test")
        assert not starting.done()
        engine = Engine(Store(connection, await resources.set_up(connection)))
        await starting
        first = await engine.send("job", 1)
        await until(lambda: gate.entered)
        await asyncio.to_thread(nats.stop)
        gate.opened.set()
        await asyncio.to_thread(nats.start)
        await until(lambda: connection.connected)
        assert (await engine.result(first))["payload"] == 1
        await engine.drained()
        await api.request(connection, "CONSUMER.DELETE.TASK_QUEUES.workers-job")
        assert (await engine.result(await engine.send("job", 2)))["payload"] == 2
        assert len(gate.entered) == 2
        await worker.__aexit__()
        await engine.store.close()
    finally:
        starting.cancel()
        nats.kill()


MODULE = """
import sys
from dagnats import Worker
worker = Worker()
worker.task("job")(lambda: [name for name in ("aiohttp", "dagnats.server") if name in sys.modules])
"""


async def test_the_command_keeps_its_processes_running_until_sigterm(engine, nats_server, store, tmp_path):
    (tmp_path / "tasks.py").write_text(MODULE)
    command = [BIN / "dagnats", "worker", "tasks:worker", "--processes=2", f"--nats-url={nats_server.url}"]
    pool = psutil.Popen(command, cwd=tmp_path)

    async def registered(count):
        pids = [entry["pid"] for entry in await directory(store)]
        return len(pids) == count and pids

    try:
        victim, _ = await until(lambda: registered(2))
        psutil.Process(victim).kill()
        await until(lambda: registered(3))
        assert (await engine.result(await engine.send("job")))["payload"] == []
        pool.send_signal(signal.SIGTERM)
        assert await asyncio.to_thread(pool.wait, 20) == 0
        assert await registered(1) == [victim]
    finally:
        if pool.poll() is None:
            pool.kill()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [(["absent:worker", "--processes=2"], "no module absent"), (["json:loads"], "no Worker called loads")],
)
def test_the_command_names_a_bad_target_in_one_line(tmp_path, arguments, cause):
    command = [sys.executable, "-m", "dagnats", "worker", *arguments]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=60)
    [line] = done.stderr.splitlines()
    assert (done.returncode, cause in line) == (1, True)
