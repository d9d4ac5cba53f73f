"""Lifespans, middleware and handlers in child processes."""

import asyncio
import contextlib
import contextvars
import os
import signal
import sys
import threading

import psutil
import pytest

from dagnats import Client, InvalidInput, PermanentError, RunFailed, TaskContext, Worker, Workflow
from dagnats.testing import Simulation
from tests.support import until
from tests.support.servers import free_port

tenant = contextvars.ContextVar("tenant")


@pytest.fixture(params=["simulation", "nats", pytest.param("bridge", marks=pytest.mark.slow)])
def place(request):
    return request.param


@pytest.fixture
def worker(place, server):
    options = {"bridge_url": server.http} if place == "bridge" else {"nats_url": server.nats_url}
    return Worker(**options, shutdown_timeout=0)


@pytest.fixture
def running(place, worker, client):
    @contextlib.asynccontextmanager
    async def running():
        async with Simulation(worker) if place == "simulation" else worker as entered:
            yield entered if place == "simulation" else client

    return running


def flow_of(name, task, **options):
    flow = Workflow(name)
    flow.step(task, id="a", **options)
    return flow


@pytest.mark.parametrize("process", [False, True])
async def test_a_handler_sees_resources_and_what_middleware_sets(worker, running, unique, process):
    seen = []

    @worker.lifespan
    async def resources():
        async with asyncio.TaskGroup():
            yield {"pool": 7}
        seen.append("down")

    for name in ("outer", "inner"):

        @worker.middleware
        async def wrap(ctx, call_next, name=name):
            tenant.set(ctx.run_id)
            return {name: await call_next()}

    @worker.task(unique("a"), process=process)
    def handle(ctx):
        return [ctx.resources["pool"], tenant.get(), os.getpid()]

    pids = set()
    async with running() as client:
        name = await client.register(flow_of(unique("flow"), handle))
        for _ in range(2):
            run = await client.start(name)
            *values, pid = (await run.result())["outer"]["inner"]
            assert (values, seen) == ([7, run.id], [])
            pids.add(pid)
    [pid] = pids
    assert (seen, pid != os.getpid(), psutil.pid_exists(pid)) == (["down"], process, not process)


async def test_a_child_process_uses_its_context_and_crashes_alone(worker, running, unique, caplog):
    @worker.task(unique("a"), process=True)
    def handle(*, word: str, ctx):
        if ctx.attempt == 1:
            ctx.blocking.checkpoint([1])
            os.kill(os.getpid(), signal.SIGKILL)
        if ctx.blocking.load_checkpoint(tuple[int]) == (1,):
            ctx.pause(0.01, checkpoint=[2])
        with pytest.raises(TimeoutError):
            ctx.blocking.wait_signal("go", timeout=0.01)
        ctx.blocking.send_signal("go", word)
        ctx.logger.warning("from the child")
        return ctx.blocking.wait_signal("go")

    retry = {"max_attempts": 1, "initial_delay": "1ms"}
    steps = [{"id": "a", "task": unique("a"), "retry": retry}]
    async with running() as client:
        name = await client.register({"name": unique("flow"), "steps": steps})
        assert await (await client.start(name, {"word": "hi"})).result() == "hi"
    assert "killed by signal 9" in caplog.text and caplog.text.count("from the child") == 1


async def test_an_exception_that_cannot_be_pickled_keeps_its_meaning_through_a_child_run():
    worker, parent, attempts = Worker(), Workflow("parent"), []

    class Refused(PermanentError):
        pass

    @worker.middleware
    async def count(ctx, call_next):
        attempts.append(ctx.attempt)
        return await call_next()

    @worker.task(process=True)
    def refuse():
        raise Refused("no")

    steps = [{"id": "a", "type": "sub_workflow", "config": {"workflow": "child"}}]
    async with Simulation(worker) as sim:
        await sim.register(flow_of("child", refuse, retries=2))
        with pytest.raises(RunFailed, match=r"failed: no$") as failed:
            await (await sim.start(await sim.register({"name": parent.name, "steps": steps}))).result()
    assert "in refuse" in failed.value.traceback and attempts == [1]


async def test_middleware_wraps_the_steps_of_a_function():
    worker = Worker()

    @worker.lifespan
    async def resources():
        yield 7

    @worker.middleware
    async def scoped(ctx, call_next):
        tenant.set(ctx.step_id)
        return await call_next()

    def plain(ctx: TaskContext):
        return [tenant.get(), ctx.resources]

    async def awaited(resources):
        return [tenant.get(), resources]

    @worker.workflow
    async def both(ctx):
        return [await ctx.run(plain), await ctx.run(awaited, ctx.resources)]

    async with Simulation(worker) as sim:
        assert await (await sim.start(both)).result() == [["plain", 7], ["awaited", 7]]


async def test_a_cancelled_thread_keeps_its_slot_under_middleware(server, client, unique):
    worker, begun, release = Worker(server.nats_url), [], threading.Event()

    @worker.middleware
    async def passing(ctx, call_next):
        return await call_next()

    @worker.task(unique("a"), concurrency=1)
    def handle(ctx):
        begun.append(ctx)
        release.wait(20)

    async with worker:
        run = await client.start(handle)
        await until(lambda: begun)
        await run.cancel()
        await until(lambda: begun[0].cancelled)
        assert worker._runners[0].capacity() == 0
        release.set()
        await (await client.start(handle)).result(timeout=20)


async def test_a_lifespan_that_raises_keeps_the_worker_from_starting(worker, running):
    worker.task("never")(lambda: None)

    @worker.lifespan
    async def resources():
        raise OSError("no database")
        yield

    with pytest.raises(OSError, match="no database"):
        async with running():
            pass


def test_wrong_kinds_of_function_are_refused():
    async def coroutine():
        pass

    worker = Worker()
    for add in (worker.lifespan, worker.middleware, worker.task(process=True)):
        with pytest.raises(InvalidInput, match="async def"):
            add(coroutine)


@pytest.fixture
def command(tmp_path, server):
    started = []

    def command(source, *options):
        head = "import os, time\nfrom dagnats import Worker\nworker = Worker(shutdown_timeout=0)\n"
        (tmp_path / "tasks.py").write_text(head + source)
        arguments = ["-m", "dagnats", "worker", "tasks", f"--nats-url={server.nats_url}", *options]
        started.append(psutil.Popen([sys.executable, *arguments], cwd=tmp_path))
        return started[-1]

    yield command
    for process in started:
        if process.poll() is None:
            process.terminate()
            process.wait(20)


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere the child needs the GIL to notice")
async def test_a_child_that_holds_the_gil_ends_with_a_cancel_and_with_its_worker(
    command, client, unique, tmp_path
):
    process = command(
        f"@worker.task({unique('a')!r}, process=True)\n"
        "def spin(ctx):\n    os.symlink(str(os.getpid()), ctx.run_id)\n    10 ** 10 ** 9\n"
    )
    name = await client.register(flow_of(unique("flow"), unique("a")))
    for by_cancel in (True, False):
        run = await client.start(name)
        await until((tmp_path / run.id).is_symlink)
        pid = int((tmp_path / run.id).readlink().name)
        await run.cancel() if by_cancel else process.kill()
        await until(lambda pid=pid: has_ended(pid))


@pytest.mark.slow
async def test_a_process_past_its_memory_finishes_its_task_and_is_replaced(command, client, unique):
    command(
        f"@worker.task({unique('a')!r})\n"
        "def leak(*, kept=[]):\n"
        "    kept.append(b'x' * 150_000_000)\n    time.sleep(1.5)\n    return os.getpid()\n",
        "--max-memory=150MiB",
    )
    name = await client.register(flow_of(unique("flow"), unique("a")))
    assert len({await (await client.start(name)).result(timeout=30) for _ in range(2)}) == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("option", "cause"), [("--processes=2", "no database"), ("--max-memory=1MiB", "before any task")]
)
def test_processes_that_cannot_start_end_the_command(command, capfd, option, cause):
    source = "worker.task('never')(lambda: 1)\n@worker.lifespan\nasync def up():\n"
    assert command(source + "    raise OSError('no database')\n    yield\n", option).wait(30) == 1
    assert cause in capfd.readouterr().err


async def test_a_replacement_in_a_simulation_gets_its_workers_resources():
    other, worker = Worker(), Worker()
    worker.task("a")(lambda: None)

    @worker.lifespan
    async def resources():
        async with Client(f"nats://127.0.0.1:{free_port()}"):  # in a simulation it connects to nothing
            yield 7

    async with Simulation(other, worker) as sim:
        sim.replace("a", lambda ctx: ctx.resources)
        assert await (await sim.start(await sim.register(flow_of("flow", "a")))).result() == 7


@pytest.mark.slow
def test_a_lifespan_past_the_memory_limit_ends_the_command(command, capfd):
    source = "worker.task('never')(lambda: 1)\n@worker.lifespan\nasync def up():\n"
    assert command(source + "    yield b'x' * 150_000_000\n", "--max-memory=150MiB").wait(30) == 1
    assert "before any task" in capfd.readouterr().err


async def test_a_simulation_names_a_thread_that_a_function_awaits():
    worker = Worker()

    @worker.workflow
    async def careless():
        await asyncio.to_thread(os.getpid)

    async with Simulation(worker) as sim:
        with pytest.raises(RunFailed, match="awaits a thread"):
            await (await sim.start(careless)).result()
