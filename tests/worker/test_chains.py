"""A worker goes on with the next step by itself, and users see no difference."""

import asyncio
import contextlib
import os
from functools import partial

import pytest

from dagnats import Client, PermanentError, RunFailed, TaskContext, Worker
from dagnats.admin.backup import back_up
from dagnats.admin.repair import repair
from dagnats.jetstream import api, stream_copy
from dagnats.jetstream.connection import Connection, NatsOptions
from dagnats.protocol import subjects, wire
from dagnats.store import resources
from dagnats.store.store import Store
from dagnats.store.tasks import chains
from tests.support import until
from tests.support.first_release import FirstRelease
from tests.support.proxy import Proxy

_LARGE = (8 << 20) - 100  # just within the limit of the shared server
_FIRST_WORKER = """
import sys
from dagnats import Worker

worker = Worker(sys.argv[1])

@worker.task(sys.argv[2])
async def mark(trail, ctx):
    return [*trail, ctx.step_id]

worker.run()
"""


class Rig:
    """Steps add their id to a trail. One that is in `held` first waits until `release`."""

    def __init__(self, server, client, unique):
        self.server, self.client, self.unique = server, client, unique
        self.calls, self.held, self.cancelled = [], set(), []
        self._released = asyncio.Event()

    def worker(self, url=None, *, types=("x", "y"), concurrency=4, shutdown_timeout=0, **place):
        place = place or {"nats_url": url or self.server.nats_url}
        worker = Worker(**place, shutdown_timeout=shutdown_timeout)
        for name in types:
            worker.task(self.unique(name), concurrency=concurrency)(self.mark)
        return worker

    async def mark(self, trail, ctx: TaskContext):
        self.calls.append(ctx.step_id)
        if ctx.step_id in self.held:
            try:
                await self._released.wait()
            except asyncio.CancelledError:
                self.cancelled.append(ctx.step_id)
                raise
        return [*trail, ctx.step_id]

    def release(self):
        self._released.set()

    async def start(self, line, *others, **fields):
        """`line` is like "a:x b:y": ids and types. `fields` has more for a step, by its id."""
        pairs = [each.split(":") for each in line.split()]
        steps = [
            {"id": step_id, "task": self.unique(kind), "depends_on": [pairs[at - 1][0]] if at else []}
            | fields.get(step_id, {})
            for at, (step_id, kind) in enumerate(pairs)
        ]
        name = self.unique(pairs[0][0])
        await self.client.register({"name": name, "steps": [*steps, *others]})
        return await self.client.start(name, [])

    async def start_until_b(self, line="a:x b:y c:x", *others, **fields):
        self.held.add("b")
        run = await self.start(line, *others, **fields)
        await until(lambda: "b" in self.calls)
        assert await self.chained(run) == ["a"]
        return run

    @contextlib.asynccontextmanager
    async def store(self):
        connection = await Connection.open(NatsOptions(self.server.nats_url), "test", connect_timeout=10)
        store = Store(connection, await resources.set_up(connection))
        try:
            yield store
        finally:
            await store.close()

    async def chained(self, run):
        """The steps after which a worker went on."""
        async with self.store() as store:
            log = api.read(store.connection, subjects.HISTORY, f"history.*.{run.id}")
            events = [wire.decode(wire.EVENT, each.message.data) async for each in log]
        return [event.step_id for event in events if event.chained]

    async def queued(self, run):
        async with self.store() as store:
            return [each.seq async for each in api.read(store.connection, subjects.TASKS, f"task.*.{run.id}")]

    async def drained(self, run):
        async def is_empty():
            return not await self.queued(run)

        await until(is_empty, what="an empty queue")


@pytest.fixture
def rig(server, client, unique, monkeypatch):
    monkeypatch.setattr(chains, "_LONGEST_SECONDS", 60)  # or a busy machine would end them
    return Rig(server, client, unique)


async def completed(run, step_id):
    async def is_completed():
        return (await run.describe())["steps"].get(step_id, {}).get("status") == "completed"

    await until(is_completed)


async def test_each_step_has_its_own_context_middleware_and_stream(rig):
    worker, seen = rig.worker(), []

    @worker.middleware
    async def note(ctx, call_next):
        seen.append((ctx.step_id, ctx.task_type, ctx.task_id, ctx.attempt, dict(ctx.metadata or {})))
        await ctx.stream(ctx.step_id)
        return await call_next()

    async with worker:
        run = await rig.start("a:x b:y c:y", b={"metadata": {"k": "v"}})
        assert await run.result(timeout=30) == ["a", "b", "c"]
        await rig.drained(run)
    assert await rig.chained(run) == ["a", "b"]
    assert seen == [
        (step_id, rig.unique(kind), f"{run.id}.{step_id}", 1, metadata)
        for step_id, kind, metadata in (("a", "x", {}), ("b", "y", {"k": "v"}), ("c", "y", {}))
    ]
    assert [(chunk.step_id, chunk.value) async for chunk in run.stream(replay=True)] == [
        (each, each) for each in "abc"
    ]


async def test_the_next_step_waits_for_the_confirmation(rig):
    async with Proxy(rig.server.nats_url) as proxy, rig.worker(proxy.url):
        proxy.to_server.hold = lambda frame: b'"chained"' in frame
        run = await rig.start("a:x b:y")
        await until(lambda: proxy.to_server.held)
        await run.pause()
        proxy.to_server.release()
        await completed(run, "a")
        await rig.drained(run)
        assert (rig.calls, await rig.chained(run)) == (["a"], [])
        await run.unpause()
        assert await run.result(timeout=30) == ["a", "b"]


async def test_a_cancel_stops_the_running_step(rig):
    async with rig.worker():
        run = await rig.start_until_b()
        await run.cancel()
        await until(lambda: rig.cancelled)
        await rig.drained(run)
    assert rig.calls == ["a", "b"]


async def test_a_saga_waits_for_the_running_step_and_undoes_it(rig):
    worker, undone = rig.worker(), []
    worker.task(rig.unique("undo"))(lambda call: undone.append(call["original_output"]))
    async with worker:
        undo = {"id": "undo", "task": rig.unique("undo")}
        run = await rig.start_until_b("a:x b:y c:x", undo, b={"compensate": "undo"})
        await run.cancel(compensate=True)
        rig.release()
        with pytest.raises(RunFailed):
            await run.result(timeout=30)
    assert (rig.calls, undone) == (["a", "b"], [["a", "b"]])


async def test_a_step_times_out_and_is_retried_alone(rig):
    async with rig.worker():
        rig.held.add("b")
        retry = {"max_attempts": 5, "initial_delay": "1ms"}
        run = await rig.start("a:x b:y c:x", b={"timeout": "100ms", "retry": retry})
        await until(lambda: rig.cancelled)
        rig.release()
        assert await run.result(timeout=30) == ["a", "b", "c"]
    assert ((await rig.chained(run))[0], rig.calls.count("a"), rig.calls[1:3]) == ("a", 1, ["b", "b"])


async def test_a_failed_run_is_resumed_at_its_step(rig):
    worker, faults = rig.worker(), [PermanentError("once")]

    @worker.task(rig.unique("z"))
    async def fragile(trail):
        if faults:
            raise faults.pop()
        return trail

    async with worker:
        run = await rig.start("a:x b:z c:x")
        with pytest.raises(RunFailed, match="once"):
            await run.result(timeout=30)
        await run.resume()
        assert await run.result(timeout=30) == ["a", "c"]
    assert (rig.calls, await rig.chained(run)) == (["a", "c"], ["a", "b"])


@pytest.mark.slow
async def test_labels_and_large_outputs_end_a_chain_and_are_kept(rig):
    worker = rig.worker()

    @worker.task(rig.unique("label"))
    async def label(trail, ctx):
        await ctx.label(seen="yes")
        return trail

    worker.task(rig.unique("grow"))(lambda _: "x" * _LARGE)
    worker.task(rig.unique("measure"))(lambda text: [len(text)])
    async with worker:
        run = await rig.start("a:x b:label c:x d:grow e:measure f:x")
        assert await run.result(timeout=60) == [_LARGE, "f"]
    assert (await run.describe())["labels"] == {"seen": "yes"}
    assert await rig.chained(run) == ["a", "c"]


@pytest.mark.slow
async def test_a_handler_in_a_child_process_is_part_of_a_chain(rig):
    worker = rig.worker()
    worker.task(rig.unique("z"), process=True)(lambda trail: [*trail, os.getpid()])
    async with worker:
        run = await rig.start("a:x b:z c:x")
        first, pid, last = await run.result(timeout=30)
    assert (first, pid != os.getpid(), last, await rig.chained(run)) == ("a", True, "c", ["a", "b"])


async def test_a_full_handler_is_not_given_the_next_step(rig):
    async with rig.worker(concurrency=1):
        rig.held.add("busy")
        await rig.start("busy:y")
        await until(lambda: rig.calls)
        run = await rig.start("a:x b:y")
        await completed(run, "a")
        assert (rig.calls, await rig.chained(run)) == (["busy", "a"], [])
        rig.release()
        assert await run.result(timeout=30) == ["a", "b"]


async def test_a_chain_does_not_jump_the_backlog_of_another_type(rig):
    for _ in range(4):
        last = await rig.start("earlier:y")
        await until(partial(rig.queued, last))
    async with Proxy(rig.server.nats_url) as proxy:
        pull = f"MSG.NEXT.{subjects.TASKS}.{subjects.task_consumer(rig.unique('y'))}".encode()
        proxy.to_server.hold = lambda frame: pull in frame and bool(rig.calls)
        async with rig.worker(proxy.url, concurrency=1):
            await until(lambda: proxy.to_server.held)
            run = await rig.start("a:x b:y")
            await completed(run, "a")
            proxy.to_server.release()
            assert await run.result(timeout=30) == ["a", "b"]
    assert rig.calls == ["earlier", "a", "earlier", "earlier", "earlier", "b"]


async def test_a_chain_ends_when_its_time_is_up(rig, monkeypatch):
    monkeypatch.setattr(chains, "_LONGEST_SECONDS", 0)
    async with rig.worker():
        run = await rig.start("a:x b:x")
        assert (await run.result(timeout=30), await rig.chained(run)) == (["a", "b"], [])


async def test_a_task_does_not_wait_behind_a_chain_while_another_worker_is_idle(rig):
    async with rig.worker(concurrency=1):
        await rig.start_until_b()
        other = await rig.start("other:y")
        await until(lambda: rig.queued(other))
        async with rig.worker():
            assert await other.result(timeout=15) == ["other"]


async def test_a_result_that_waited_for_its_start_does_not_take_back_its_slot(rig):
    async with Proxy(rig.server.nats_url) as proxy, rig.worker(proxy.url, concurrency=1):
        proxy.to_server.hold = lambda frame: b'"step.started"' in frame
        rig.held.add("busy")
        run = await rig.start("a:x b:x", a={"timeout": "1m"})
        await until(lambda: rig.calls)
        await rig.start("busy:x")
        await until(lambda: "busy" in rig.calls)
        proxy.to_server.release()
        await completed(run, "a")
        assert (rig.calls, await rig.chained(run)) == (["a", "busy"], [])


async def test_a_stop_waits_for_a_result_that_waits_for_its_start(rig):
    async with Proxy(rig.server.nats_url) as proxy:
        worker = await rig.worker(proxy.url).__aenter__()
        proxy.to_server.hold = lambda frame: b'"step.started"' in frame
        run = await rig.start("a:x b:x", a={"timeout": "1m"})
        await until(lambda: rig.calls)
        stopping = asyncio.create_task(worker.__aexit__())
        await asyncio.wait([stopping], timeout=0.3)
        proxy.to_server.release()
        await stopping
    await completed(run, "a")
    async with rig.worker():
        assert await run.result(timeout=30) == ["a", "b"]
        await rig.drained(run)
    assert rig.calls == ["a", "b"]


async def test_a_graceful_stop_finishes_the_running_step_and_no_more(rig):
    async with rig.worker(shutdown_timeout=30):
        run = await rig.start_until_b()
        asyncio.get_running_loop().call_later(0.1, rig.release)
    await completed(run, "b")
    async with rig.worker():
        assert await run.result(timeout=30) == ["a", "b", "c"]
    assert rig.calls == ["a", "b", "c"]


@pytest.mark.parametrize("place", ["nats_url", "bridge_url"])
async def test_a_step_that_a_stop_cuts_short_moves_to_another_worker(rig, place):
    async with rig.worker():
        run = await rig.start_until_b()
    rig.release()
    async with rig.worker(**{place: rig.server.nats_url if place == "nats_url" else rig.server.http}):
        assert await run.result(timeout=30) == ["a", "b", "c"]
        await rig.drained(run)
    assert rig.calls == ["a", "b", "b", "c"]


@contextlib.asynccontextmanager
async def lost_in_b(rig, line):
    """The run of a worker that went silent in its second step. The head is delivered again."""
    async with Proxy(rig.server.nats_url) as proxy, rig.worker(proxy.url, concurrency=1):
        run = await rig.start_until_b(line)
        proxy.to_server.hold = lambda _: True
        rig.held.clear()
        head = next(frame for frame in proxy.to_client.passed if b'"chain":' in frame)
        reply = next(word for word in head.split() if word.startswith(b"$JS.ACK."))
        async with rig.store() as store:
            store.connection.publish(reply.decode(), b"-NAK")
            await store.connection.flush()
        yield run
        proxy.to_server.release()


@pytest.mark.parametrize("place", ["nats_url", "bridge_url"])
async def test_a_head_that_comes_again_is_not_run(rig, place):
    heir = rig.worker(**{place: rig.server.nats_url if place == "nats_url" else rig.server.http})
    async with lost_in_b(rig, "a:x b:x c:x") as run, heir:
        assert await run.result(timeout=90) == ["a", "b", "c"]
    assert rig.calls == ["a", "b", "b", "c"]


@pytest.mark.slow
async def test_a_worker_of_the_first_release_takes_over(rig, tmp_path):
    first = FirstRelease(tmp_path)
    async with lost_in_b(rig, "a:x b:x c:x") as run:
        arguments = "-c", _FIRST_WORKER, rig.server.nats_url, rig.unique("x")
        worker = await asyncio.create_subprocess_exec(*first.python, *arguments)
        try:
            assert await run.result(timeout=90) == ["a", "b", "c"]
        finally:
            worker.terminate()
            await worker.wait()


@pytest.fixture
async def own_rig(make_server, unique, monkeypatch):
    monkeypatch.setattr(chains, "_LONGEST_SECONDS", 60)
    server = await asyncio.to_thread(make_server(orchestrators=1).start)
    async with Client(server.nats_url) as client:
        yield Rig(server, client, unique)


@pytest.mark.slow
async def test_a_repair_replaces_only_a_lost_head(own_rig):
    rig = own_rig
    async with rig.worker(), rig.store() as store:
        run = await rig.start_until_b()
        await completed(run, "a")
        assert not (await repair(store)).mended.get("tasks")
        await api.remove_message(store.connection, subjects.TASKS, *await rig.queued(run))
        assert (await repair(store)).mended["tasks"] == 1
        await until(lambda: rig.calls.count("b") == 2)
        rig.release()
        assert await run.result(timeout=30) == ["a", "b", "c"]
    assert rig.calls == ["a", "b", "b", "c"]


@pytest.mark.slow
async def test_a_chain_outlives_its_engine(nats_server, make_server, unique):
    server = await asyncio.to_thread(make_server(nats_url=nats_server.url, orchestrators=1).start)
    async with Client(nats_server.url) as client:
        rig = Rig(server, client, unique)
        async with rig.worker():
            run = await rig.start_until_b()
            await asyncio.to_thread(server.kill)
            await asyncio.to_thread(server.start)
            rig.release()
            assert await run.result(timeout=60) == ["a", "b", "c"]
    assert rig.calls == ["a", "b", "c"]


@pytest.mark.slow
@pytest.mark.parametrize("begins_before", [subjects.TASKS, subjects.HISTORY])
async def test_a_restored_chain_goes_on(own_rig, make_server, begins_before, monkeypatch, tmp_path):
    rig, runs, save = own_rig, [], stream_copy.save

    async def save_while_work_goes_on(connection, stream, *arguments, **options):
        if stream == begins_before:
            runs.append(await rig.start_until_b())
        return await save(connection, stream, *arguments, **options)

    monkeypatch.setattr(stream_copy, "save", save_while_work_goes_on)
    async with rig.worker(), rig.store() as store:
        await back_up(store, tmp_path / "backup.zip")
    restored = make_server(orchestrators=1)
    arguments = "restore", tmp_path / "backup.zip", "--data-dir", restored.dir / "data"
    done = await asyncio.to_thread(restored.cli, *arguments)
    assert done.returncode == 0, done.stderr
    await asyncio.to_thread(restored.start)
    rig.release()
    async with Client(restored.nats_url) as client, rig.worker(restored.nats_url):
        assert await client.run(runs[0].id).result(timeout=20) == ["a", "b", "c"]
    assert rig.calls == ["a", "b", "b", "c"]
