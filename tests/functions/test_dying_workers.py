"""Workers that are killed, frozen or stopped in the middle of a function."""

import asyncio
import sys
from pathlib import Path
from signal import SIGKILL, SIGSTOP, SIGTERM

import psutil
import pytest

from dagnats import NotFound, RunFailed
from dagnats.jetstream.connection import NatsOptions
from dagnats.jetstream.consumers import ensure_consumer
from dagnats.protocol import functions, subjects, wire
from dagnats.protocol.times import MILLISECOND
from dagnats.store.store import Store
from tests.support import until

pytestmark = pytest.mark.slow


class Fleet:
    def __init__(self, nats_url, client, name, journal):
        self.client, self.name, self.journal, self.processes = client, name, journal, []
        self._command = [sys.executable, Path(__file__).with_name("dying_worker.py"), nats_url, name, journal]
        journal.touch()

    def spawn(self):
        self.processes.append(psutil.Popen(self._command))
        return self.processes[-1]

    def lines(self, kind):
        return [line.split()[1:] for line in self.journal.read_text().splitlines() if line.startswith(kind)]

    @property
    def steps(self):
        return [int(number) for [number] in self.lines("step")]

    async def start(self, *signals, each_time=False):
        async def start():
            try:
                return await self.client.start(self.name, {"signals": signals, "each_time": each_time})
            except NotFound:
                return None

        self.spawn()
        return await until(start, what="the workflow's registration")

    async def result(self, run):
        """Meanwhile each worker that exits is replaced."""
        result = asyncio.create_task(run.result(timeout=100))
        while not (await asyncio.wait([result], timeout=0.05))[0]:
            if self.processes[-1].poll() is not None:
                self.spawn()
        return result.result()


@pytest.fixture
async def fleet(server, client, unique, tmp_path):
    fleet = Fleet(server.nats_url, client, unique("flow"), tmp_path / "journal")
    store, task_type = await Store.open(NatsOptions(server.nats_url), "test"), functions.task_type(fleet.name)
    await ensure_consumer(
        store.connection,
        subjects.TASKS,
        subjects.task_consumer(task_type),
        filter_subject=subjects.task(task_type, ">"),
        ack_wait=1000 * MILLISECOND,
    )
    await store.close()
    yield fleet
    for process in fleet.processes:
        if process.poll() is None:
            process.kill()
        process.wait()


async def test_a_kill_repeats_only_the_running_step(fleet):
    pids = await fleet.result(await fleet.start(0, 0, SIGKILL, 0))
    first, second = (process.pid for process in fleet.processes)
    assert (pids, fleet.steps) == ([first, first, second, second], [0, 1, 2, 2, 3])


async def test_a_stop_repeats_nothing(fleet):
    await fleet.result(await fleet.start(0, SIGTERM, *[0] * 200))
    assert fleet.steps == list(range(202))
    assert len(fleet.processes) == 2


async def test_a_frozen_worker_does_not_go_on_with_its_own_result(fleet):
    run = await fleet.start(0, SIGSTOP, SIGSTOP, 0)
    first = fleet.processes[0]
    await until(lambda: first.status() == psutil.STATUS_STOPPED)
    second = fleet.spawn()
    await until(lambda: second.status() == psutil.STATUS_STOPPED)
    first.resume()  # with a result for a step that has one, while the run is still open
    pids = await run.result(timeout=30)
    second.resume()
    for process in (first, second):
        process.terminate()
        await until(lambda process=process: process.poll() is not None)
    assert pids == [first.pid, second.pid, first.pid, first.pid]
    assert {(int(number), int(pid)) for number, _, pid in fleet.lines("got")} == set(enumerate(pids))
    assert fleet.steps == [0, 1, 1, 2, 2, 3]


async def test_a_step_that_kills_every_worker_fails_the_run(fleet):
    with pytest.raises(RunFailed, match="workers keep dying"):
        await fleet.result(await fleet.start(SIGKILL, each_time=True))
    assert fleet.steps == [0] * wire.MAX_LOST_DELIVERIES


async def test_deaths_after_progress_do_not_add_up(fleet):
    count = wire.MAX_LOST_DELIVERIES + 2
    await fleet.result(await fleet.start(*[SIGKILL] * count))
    assert fleet.steps == sorted([*range(count)] * 2)
