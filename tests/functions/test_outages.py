"""Functions while NATS, the engine and their workers come and go, and under the operators' commands."""

import asyncio
import json
from collections import Counter

import pytest

from dagnats import Client, NotFound, TaskContext, Worker, WorkflowContext
from dagnats.errors import Unavailable
from tests.server.supervisor.test_cluster import cluster  # noqa: F401
from tests.support.proxy import Proxy
from tests.support.waiting import until

pytestmark = pytest.mark.slow

ROUNDS = 6


def make_worker(url, effects):
    worker = Worker(url)

    async def note(round: int, ctx: TaskContext) -> int:
        effects[ctx.run_id, round] += 1
        await ctx.checkpoint(round)
        return round

    @worker.task
    async def double(value: int) -> int:
        return 2 * value

    @worker.workflow
    async def leaf(value: int, ctx: WorkflowContext):
        await ctx.sleep("50ms")
        return value

    @worker.workflow
    async def tally(seen: list[int], ctx: WorkflowContext):
        round = await ctx.run(note, len(seen))
        losers = [
            ctx.sleep("1h"),
            ctx.approval("ask"),
            ctx.wait_for_event("never"),
            ctx.call("nobody", round, max_task_concurrency=1),
        ]
        left_open = [asyncio.create_task(each) for each in losers]
        parts = await asyncio.gather(ctx.call(double, round), ctx.child(leaf, round))
        assert not any(each.done() for each in left_open)
        seen.append(sum(parts))
        await ctx.set_state(len(seen))
        if len(seen) < ROUNDS:
            ctx.restart(seen)
        return [seen, await ctx.receive("end")]

    return worker


async def start_all(client, count):
    return await asyncio.gather(*(client.start("tally", []) for _ in range(count)))


async def reach(run, round):
    async def has_reached():
        try:
            return (await run.state() or 0) >= round
        except Unavailable:  # a stream is choosing its leader
            return False

    await until(has_reached, 90)


async def finish(client, runs):
    for run in runs:
        await run.send("end", run.id)
    for run in runs:
        assert await run.result(timeout=90) == [[3 * n for n in range(ROUNDS)], run.id]
        restarts = [event.seq async for event in run.events() if event.type == "function.restarted"]
        assert (await client._services.runs.load(run.id)).function.checkpoint_seq in restarts[-2:]
    assert not await client.list_approvals()
    assert not await client.list_dead_letters()


async def all_saved_as_completed(client, runs):
    return {await client._services.runs.saved_status(run.id) for run in runs} == {"completed"}


async def cli(node, *arguments, **options):
    done = await asyncio.to_thread(node.cli, *arguments, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def assert_quiet(node):
    assert "Traceback" not in node.log, node.log[-4000:]


@pytest.mark.parametrize("fsync", ["1s", "always"])
async def test_they_outlast_the_engine_and_nats(make_server, fsync):
    node, effects = make_server(orchestrators=1, shards=2, fsync=fsync), Counter()
    await asyncio.to_thread(node.start)
    async with make_worker(node.nats_url, effects), Client(node.nats_url) as client:
        runs = await start_all(client, 20)
        for round in (1, 3):
            await reach(runs[0], round)
            await asyncio.to_thread(node.kill)
            await asyncio.to_thread(node.start)
        await finish(client, runs)
    assert_quiet(node)


async def test_they_outlast_one_of_three_replicas(cluster, make_server):  # noqa: F811
    url, effects = ",".join(each.url for each in cluster), Counter()
    node = make_server(nats_url=url, replicas=3, shards=2, orchestrators=1)
    await asyncio.to_thread(node.start)
    async with make_worker(url, effects), Client(url) as client:
        runs = await start_all(client, 10)
        await reach(runs[0], 1)
        await asyncio.to_thread(cluster[0].kill)
        await asyncio.to_thread(cluster[0].start)
        await until(node.is_ready, 60)
        await reach(runs[0], ROUNDS)
        await finish(client, runs)
    assert_quiet(node)


async def test_stopped_workers_and_the_operators_commands_repeat_no_step(make_server, tmp_path):
    node, effects = make_server(orchestrators=1, shards=2), Counter()
    await asyncio.to_thread(node.start)
    async with Client(node.nats_url) as client:
        async with make_worker(node.nats_url, effects):
            runs = await start_all(client, 10)
            await reach(runs[0], 1)
        async with make_worker(node.nats_url, effects):
            await reach(runs[0], 2)
        assert json.loads(await cli(node, "repair", "--json"))["mended"] == {}
        await cli(node, "rebuild")
        await cli(node, "backup", tmp_path / "all.zip")
    await asyncio.to_thread(node.stop)
    second = make_server(orchestrators=1, shards=2)
    await cli(second, "restore", tmp_path / "all.zip", "--data-dir", second.env["DAGNATS_DATA_DIR"])
    await asyncio.to_thread(second.start)
    async with make_worker(second.nats_url, effects), Client(second.nats_url) as client:
        await finish(client, [client.run(run.id) for run in runs])
        checkpoints = client._services.store.bucket("checkpoints")

        async def are_cleaned():
            return not [entry async for entry in checkpoints.scan()]

        await until(are_cleaned)
        await until(lambda: all_saved_as_completed(client, runs))
        await cli(second, "clean", "--type", "runs", "--older-than", "0s", "--force")
        with pytest.raises(NotFound):
            await client.run(runs[0].id).send("end")
    assert set(effects.values()) == {1}
    assert_quiet(node)
    assert_quiet(second)


async def test_a_write_whose_confirmation_is_lost_counts_once(server, client, unique):
    ran = []
    async with Proxy(server.nats_url) as proxy:
        worker = Worker(proxy.url)

        async def step(number: int) -> int:
            ran.append(number)
            if number == 1:
                proxy.to_client.hold = lambda frame: b'"WORKFLOW_HISTORY","seq"' in frame.replace(b" ", b"")
            return number

        @worker.workflow(unique("count"))
        async def count(ctx: WorkflowContext):
            return [await ctx.run(step, number) for number in range(3)]

        async with worker:
            run = await client.start(count)
            await until(lambda: proxy.to_client.held)
            proxy.to_client.held.clear()
            proxy.to_client.release()
            assert await run.result(timeout=40) == ran == [0, 1, 2]
    assert "function.released" not in [event.type async for event in run.events()]  # it needed no replay


async def test_a_stop_stores_the_result_of_a_step_that_ended_in_time(server, client, unique):
    name, ran, was_cancelled = unique("pair"), [], asyncio.Event()
    async with Proxy(server.nats_url) as proxy:
        answers = proxy.to_client

        async def quick() -> None:
            await until(lambda: answers.held)  # its result must wait for the answer to that write
            ran.append("quick")

        async def slow() -> None:
            if not was_cancelled.is_set():
                answers.hold = lambda frame: b'"WORKFLOW_HISTORY","seq"' in frame.replace(b" ", b"")
                try:
                    await asyncio.Event().wait()
                finally:
                    was_cancelled.set()
                    answers.release()

        async def quick_again() -> None:
            ran.append("again")

        def worker_on(url, step):
            worker = Worker(url, shutdown_timeout=0)

            @worker.workflow(name)
            async def pair(ctx: WorkflowContext):
                await asyncio.gather(ctx.run(step, name="quick"), ctx.run(slow))

            return worker

        async with worker_on(proxy.url, quick):
            run = await client.start(name)
            await until(lambda: ran)
        assert was_cancelled.is_set()
        async with worker_on(server.nats_url, quick_again):
            await run.result(timeout=40)
    assert ran == ["quick"]
