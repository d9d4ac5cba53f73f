"""What a handler's child process takes over from its worker, and what it leaves behind."""

import asyncio
import os
import socket
import subprocess
import sys
import threading

import psutil
import pytest

from dagnats import BlockingClient, Worker
from dagnats.testing import Simulation
from tests.support import until

KILLED_WORKER = """
import asyncio, subprocess
from dagnats import Worker
from dagnats.testing import Simulation

worker = Worker()

@worker.task(process=True)
def convert():
    command = subprocess.Popen(["sleep", "60"])
    print(command.pid, flush=True)
    command.wait()

async def main():
    async with Simulation(worker) as sim:
        await (await sim.start(convert)).result()

asyncio.run(main())
"""


def in_child(function):
    worker = Worker()
    worker.task(process=True)(function)
    return worker


async def result_of(sim, task):
    return await asyncio.wait_for((await sim.start(task)).result(), 10)


async def test_it_keeps_the_lifespans_sockets_and_not_those_of_other_work():
    def report(ctx):
        ctx.resources[0].send(b"kept")

    worker = in_child(report)
    lasting = []

    @worker.lifespan
    async def resources():
        lasting.extend(socket.socketpair())
        with lasting[0], lasting[1]:
            yield lasting

    async with Simulation(worker) as sim:
        with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as cat:
            try:
                await result_of(sim, report)
                cat.stdin.close()
                assert cat.wait(10) == 0
            finally:
                cat.kill()
        assert lasting[1].recv(4) == b"kept"


async def test_it_can_print_though_a_thread_was_printing_at_the_fork(monkeypatch):
    def speak():
        sys.stderr.buffer.flush()
        return "done"

    reading, writing = os.pipe()
    with os.fdopen(reading, "rb", 0) as source, os.fdopen(writing, "w") as stream:
        thread = threading.Thread(target=stream.buffer.write, args=(bytes(1 << 20),))
        thread.start()
        left = (1 << 20) - len(source.read(1))
        monkeypatch.setattr(stream, "flush", lambda: None)  # as if the thread had come after the last flush
        monkeypatch.setattr(sys, "stderr", stream)
        try:
            async with Simulation(in_child(speak)) as sim:
                assert await result_of(sim, speak) == "done"
        finally:
            monkeypatch.undo()
            while left:
                left -= len(source.read(left))
            thread.join()


async def test_its_client_starts_runs_in_the_simulation():
    client = BlockingClient()

    def order():
        return client.start(double, 4).id

    worker = in_child(order)

    @worker.task
    def double(number: int) -> int:
        return 2 * number

    async with Simulation(worker) as sim:
        assert await sim.run(await result_of(sim, order)).result() == 8


async def test_a_log_line_survives_an_extra_that_cannot_be_pickled(caplog):
    def note(ctx):
        ctx.logger.warning("paid %d", 3, extra={"session": threading.Lock()})

    async with Simulation(in_child(note)) as sim:
        await result_of(sim, note)
    assert "paid 3" in caplog.text


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux can do this")
async def test_what_it_has_started_ends_with_a_killed_worker():
    with subprocess.Popen([sys.executable, "-c", KILLED_WORKER], stdout=subprocess.PIPE) as worker:
        command = psutil.Process(int(worker.stdout.readline()))
        worker.kill()

    def has_ended():
        try:
            return command.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    await until(has_ended)
