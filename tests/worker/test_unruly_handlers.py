"""Handlers that fork, exit, never return, or leave things behind."""

import asyncio
import contextlib
import contextvars
import decimal
import gc
import logging
import os
import signal
import sys
import threading
import weakref

import psutil
import pytest

from dagnats import RetryAfter
from dagnats.worker import runner
from tests.support import until
from tests.support.servers import BIN

PROGRAM = """
import asyncio, concurrent.futures, multiprocessing, os, signal, sys, threading, time
from dagnats import Worker

worker = Worker(shutdown_timeout=0)
forking = multiprocessing.get_context("fork")
signal.signal(signal.SIGHUP, lambda *_: sys.exit(7))

@worker.task
def pools():
    with forking.Pool(2) as pool, concurrent.futures.ProcessPoolExecutor(1, forking) as executor:
        return pool.map(abs, [-1]) + list(executor.map(abs, [-2]))

@worker.task
async def children():
    child = forking.Process(target=time.sleep, args=(60,))
    child.start()
    child.terminate()
    child.join()
    command = await asyncio.create_subprocess_exec("sleep", "60")
    command.terminate()
    return [child.exitcode, await command.wait()]

@worker.task
def fork_exits():
    if not (pid := os.fork()):
        sys.exit(5)
    return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])

@worker.task
async def async_fork_exits():
    return [fork_exits(), await asyncio.to_thread(fork_exits)]

@worker.task
def fork_stays():
    if not (pid := os.fork()):
        time.sleep(60)
    return pid

@worker.task
async def callback_exits():
    asyncio.get_running_loop().call_soon(sys.exit, 1)
    await asyncio.sleep(0)

@worker.task
async def exit_on_signal(how):
    async def leave():
        await asyncio.sleep(0)
        sys.exit(8)

    callback = {"callback": lambda: sys.exit(8), "task": lambda: asyncio.create_task(leave())}[how]
    asyncio.get_running_loop().add_signal_handler(signal.SIGUSR1, callback)

@worker.task
async def interrupts():
    raise KeyboardInterrupt

@worker.task
async def sticks():
    async def deaf():
        while True:
            try:
                await asyncio.sleep(60)
            except asyncio.CancelledError:
                pass

    worker.deaf = asyncio.create_task(deaf())
    threading.Thread(target=time.sleep, args=(60,), daemon=False).start()
    calls = [asyncio.create_task(asyncio.to_thread(time.sleep, 60)) for _ in range(32)]
    await asyncio.wait(calls, timeout=0.1)
    for call in calls:
        call.cancel()
    return await asyncio.to_thread(abs, -1)
"""


@contextlib.asynccontextmanager
async def running(tmp_path, nats_server, *options):
    (tmp_path / "unruly.py").write_text(PROGRAM)
    command = (BIN / "dagnats", "worker", "unruly", "--nats-url", nats_server.url, *options)
    process = await asyncio.create_subprocess_exec(*command, cwd=tmp_path, start_new_session=True)
    try:
        yield process
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        await process.wait()


async def outcome(engine, task_type, value=None, **fields):
    return (await engine.result(await engine.send(task_type, value, **fields))).get("payload")


@pytest.mark.parametrize("options", [(), pytest.param(("--processes", "2"), marks=pytest.mark.slow)])
async def test_forks_and_exits_leave_the_process_working(engine, nats_server, tmp_path, options):
    async with running(tmp_path, nats_server, *options) as process:
        assert await outcome(engine, "children") == [-signal.SIGTERM] * 2
        assert await outcome(engine, "fork_exits") == 5
        assert await outcome(engine, "async_fork_exits") == [5, 5]
        assert await outcome(engine, "callback_exits") is None
        assert (await outcome(engine, "interrupts"))["error"] == "KeyboardInterrupt"
        assert await outcome(engine, "pools") == [1, 2]
        assert await outcome(engine, "sticks") == 1
        process.terminate()
        assert await asyncio.wait_for(process.wait(), 30) == 0


async def test_a_fork_keeps_no_connection_and_a_signal_handler_may_exit(engine, nats_server, tmp_path):
    async with running(tmp_path, nats_server) as process:
        fork = psutil.Process(await outcome(engine, "fork_stays"))
        assert psutil.Process(process.pid).net_connections("tcp")
        await until(lambda: not fork.net_connections("tcp"), what="the fork to drop the connection")
        process.send_signal(signal.SIGHUP)
        assert await asyncio.wait_for(process.wait(), 30) == 7


@pytest.mark.parametrize("how", ["callback", "task"])
async def test_a_signal_handler_of_the_loop_may_exit(engine, nats_server, tmp_path, how):
    async with running(tmp_path, nats_server) as process:
        assert await outcome(engine, "exit_on_signal", how) is None
        process.send_signal(signal.SIGUSR1)
        assert await asyncio.wait_for(process.wait(), 10) == 8


async def test_an_exit_in_a_subtask_fails_only_the_step(engine, worker):
    async def leave():
        sys.exit(3)

    @worker.task
    async def job(how):
        if how == "gather":
            await asyncio.gather(leave())
        elif how == "group":
            async with asyncio.TaskGroup() as group:
                group.create_task(leave())
        elif how == "generator":
            raise GeneratorExit
        else:
            error = RetryAfter(1)
            error.seconds = "soon"
            raise error

    async with worker:
        for how, error in [("gather", "SystemExit: 3"), ("group", "SystemExit: 3")]:
            assert (await outcome(engine, "job", how))["error"] == error
        assert (await outcome(engine, "job", "generator"))["error"] == "GeneratorExit"
        assert "RetryAfter" in (await outcome(engine, "job", "delay"))["error"]


@pytest.mark.parametrize("is_async", [False, True])
async def test_a_task_leaves_nothing_to_the_next(engine, worker, is_async, monkeypatch):
    class Large:
        pass

    tenant, seen, kept = contextvars.ContextVar("tenant", default=None), [], weakref.WeakSet()
    precision = decimal.getcontext().prec

    def job():
        seen.append((tenant.get(), decimal.getcontext().prec))
        tenant.set("a")
        decimal.getcontext().prec = 2
        kept.add(large := Large())
        error = ValueError(id(large))
        raise error  # in a cycle with this frame

    async def async_job():
        job()

    worker.task("job", concurrency=1)(async_job if is_async else job)
    # Captured records would hold the tracebacks.
    monkeypatch.setattr(logging.getLogger("dagnats.task.job"), "disabled", True)
    gc.disable()
    try:
        async with worker:
            for _ in range(3):
                await outcome(engine, "job")
            await until(lambda: not kept, what="the handlers' variables to be freed")
    finally:
        gc.enable()
    assert seen == [(None, precision)] * 3


async def test_a_bounded_number_of_stuck_handlers_lose_their_slot(engine, worker, monkeypatch, caplog):
    monkeypatch.setattr(runner, "_ABANDON_AFTER_SECONDS", 0.01)
    monkeypatch.setattr(runner, "_MAX_ABANDONED", 2)
    gates = [threading.Event() for _ in range(3)]
    worker.task("job", concurrency=1)(lambda n: gates[n].wait() if n < 3 else "done")
    async with worker:
        try:
            for n in range(3):
                await outcome(engine, "job", n, timeout_ms=20)
            await until(lambda: "keeps its slot" in caplog.text, what="the error in the log")
            assert caplog.text.count("another task gets its slot") == 2
            last = await engine.send("job", 3)
            assert (await engine.consumer("job"))["num_pending"] == 1
            gates[0].set()
            assert (await engine.result(last))["payload"] == "done"
        finally:
            for gate in gates:
                gate.set()
