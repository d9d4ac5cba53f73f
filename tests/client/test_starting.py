"""Tasks, unregistered graphs and delayed runs, on a server."""

import asyncio
import json
import os
import signal
import subprocess
import sys
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import pytest

from dagnats import (
    Conflict,
    InvalidInput,
    NotFound,
    PermanentError,
    Retry,
    RunFailed,
    TaskContext,
    Worker,
    Workflow,
)
from dagnats.jetstream.options import NatsOptions
from dagnats.store.store import Store
from tests.support.waiting import until


@dataclass
class Size:
    width: int


def graph(name, output):
    flow = Workflow(name)
    flow.sleep(0.001)
    flow.output({"from": output})
    return flow


async def test_a_task_runs_alone_with_its_retries_group_and_type(server, client, unique):
    worker = Worker(server.nats_url)

    @worker.task(unique("halve"), group="gpu", retries=Retry(1, delay=0.001))
    def halve(size: Size, ctx: TaskContext) -> Size:
        if not size.width:
            raise PermanentError("empty")
        assert ctx.attempt == 2
        return Size(size.width // 2)

    name = f"task.{unique('halve')}"
    async with worker:
        run = await client.start(halve, Size(8), delay=0.05)
        assert await run.result(timeout=20) == Size(4)
        assert (await run.describe())["workflow_id"] == name
        assert await (await run.retry(input=Size(4))).result(timeout=20) == Size(2)
        with pytest.raises(RunFailed, match="empty"):
            await (await client.start(halve, Size(0))).result(timeout=20)
        await until(lambda: client.count_runs(workflow=name, status="failed, cancelled"))
        assert len(await client.retry_runs(name, mode="rerun")) == 1
    with pytest.raises(NotFound):
        await client.workflow(name)


async def test_a_graph_neither_uses_nor_replaces_the_registered_one(client, unique):
    name = await client.register(graph(unique("flow"), "registered"))
    own = await client.start(graph(name, "own"))
    later = await client.start(graph(name, "own"), at=datetime.now(UTC) + timedelta(seconds=0.05))
    for run in (own, await own.retry(), later):
        assert await run.result(timeout=20) == {"from": "own"}
    assert await (await later.retry()).result(timeout=20) == {"from": "own"}
    assert await (await client.start(name)).result(timeout=20) == {"from": "registered"}


async def test_the_limits_of_an_unregistered_graph_hold(client, unique):
    flow = Workflow(unique("flow"))
    flow.sleep("1h")
    flow.concurrency(max_runs=1)
    first, second = await client.start(flow), await client.start(flow)

    async def statuses_are(*expected):
        return sorted([await first.status(), await second.status()]) == sorted(expected)

    await until(lambda: statuses_are("pending", "running"))
    await (first if await first.status() == "running" else second).cancel()
    await until(lambda: statuses_are("cancelled", "running"))


async def test_a_scheduled_run_is_pending_and_can_be_cancelled(client, unique):
    name = await client.register(graph(unique("flow"), 1))
    run = client.run((await client.start(name, delay="1h")).id)
    assert await run.status() == "pending"
    with pytest.raises(TimeoutError, match="pending"):
        await run.result(timeout=0.01)
    waiting = asyncio.create_task(run.result(timeout=20))
    await run.cancel()
    with pytest.raises(RunFailed, match="cancelled"):
        await waiting
    assert await run.status() == "cancelled"
    with pytest.raises(Conflict):
        await run.cancel()
    for call in (client.run("none").status, client.run("none").result, client.run("none").cancel):
        with pytest.raises(NotFound, match="run not found"):
            await call()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"delay": 1, "at": datetime.now(UTC)}, "not both"),
        ({"delay": "soon"}, "delay must be"),
        ({"delay": float("nan")}, "delay must be"),
        ({"delay": timedelta(days=400)}, "365 days"),
        ({"at": "2h"}, "must be a datetime"),
    ],
)
async def test_a_bad_time_is_refused(client, options, cause):
    with pytest.raises(InvalidInput, match=cause):
        await client.start("any", **options)


async def test_a_worker_registers_only_what_has_changed(server, client, unique):
    store = await Store.open(NatsOptions(server.nats_url), "test")

    async def deploy(output):
        worker = Worker(server.nats_url)
        worker.task(unique("idle"))(lambda: None)
        worker.register(graph(unique("flow"), output))
        async with worker:
            return (await store.bucket("workflow_defs").get(unique("flow"))).revision

    try:
        assert await deploy("old") == await deploy("old") < await deploy("new")
    finally:
        await store.close()
    assert await (await client.start(unique("flow"))).result(timeout=20) == {"from": "new"}


MODULE = """
from dagnats import Worker, Workflow
worker, flow = Worker(), Workflow({name!r})
flow.sleep(0.001)
worker.register(flow)
print("noise")
@worker.workflow({name!r} + "-function")
async def function(): pass
"""


@pytest.mark.slow
async def test_a_replacement_process_registers_nothing(server, client, unique, tmp_path):
    name = unique("flow")
    (tmp_path / "app.py").write_text(MODULE.format(name=name))

    async def pids():
        return {each["pid"] for each in await client.list_workers() if name in str(each["task_types"])}

    async def has_seen(count):
        return len(await pids()) >= count

    command = [
        sys.executable,
        "-m",
        "dagnats",
        "worker",
        "app",
        "--processes",
        "2",
        "--nats-url",
        server.nats_url,
    ]
    with subprocess.Popen(command, cwd=tmp_path) as pool:
        try:
            await until(lambda: has_seen(2), 60)
            await client.register(graph(name, "a later deploy"))
            await client.delete_workflow(f"{name}-function")
            os.kill(min(await pids()), signal.SIGKILL)
            await until(lambda: has_seen(3), 60)
            assert await (await client.start(name)).result(timeout=20) == {"from": "a later deploy"}
            with pytest.raises(NotFound):
                await client.workflow(f"{name}-function")
        finally:
            pool.terminate()


@pytest.mark.slow
def test_the_command_line_registers_a_module(server, unique, tmp_path):
    name, path = unique("flow"), tmp_path / "app.py"

    def register(source):
        path.write_text(source)
        command = [sys.executable, "-B", "-m", "dagnats", "workflow", "register", path, "--json"]
        return subprocess.run(
            [*command, "--nats-url", server.nats_url], capture_output=True, text=True, check=False
        )

    assert "no Workflow" in register("x = 1").stderr
    assert "empty: " in register(MODULE.format(name=name) + "faulty = Workflow('empty')").stderr
    done = json.loads(register(MODULE.format(name=name)).stdout)
    assert [(each["name"], each["action"]) for each in done] == [
        (name, "created"),
        (f"{name}-function", "created"),
    ]


async def test_a_start_with_a_delayed_runs_key_neither_hastens_nor_revives_it(client, unique):
    flow = graph(unique("flow"), "a")
    run = await client.start(flow, delay="1h", idempotency_key="k")
    assert (await client.start(flow, idempotency_key="k")).id == run.id
    await run.cancel()
    assert (await client.start(flow, idempotency_key="k")).id == run.id
    assert await run.status() == "cancelled"
    with pytest.raises(NotFound):
        await run.describe()
