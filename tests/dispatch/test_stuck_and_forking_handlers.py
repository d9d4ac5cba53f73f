import os
import signal
import sys
import threading

import pytest

from dagnats.dispatch import Message, Status
from dagnats.dispatch import capability as module
from tests.support import until


@pytest.fixture
def stuck(monkeypatch):
    monkeypatch.setattr(module, "_ABANDON_AFTER_SECONDS", 0.01)
    monkeypatch.setattr(module, "_MAX_ABANDONED", 1)
    yield (event := threading.Event())
    event.set()


async def test_a_retry_gets_the_slot_of_a_thread_that_timed_out(worker, dispatcher, capability, stuck):
    worker.handle(capability, lambda task: task.attempt > 1 or stuck.wait(60), concurrency=1, timeout=0.2)
    result = await dispatcher.run(capability, Message(max_attempts=20), timeout=10)
    assert result.status is Status.SUCCESS


async def test_only_so_many_threads_are_abandoned(worker, dispatcher, capability, stuck, caplog):
    calls = []
    worker.handle(capability, lambda _: calls.append(1) or stuck.wait(60), concurrency=1, timeout=0.05)
    future = await dispatcher.start(capability, Message(max_attempts=20))
    await until(lambda: "keeps its slot" in caplog.text)
    assert len(calls) == 2
    stuck.set()
    assert (await future.wait(10)).status is Status.SUCCESS


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
async def test_a_fork_that_exits_ends(worker, dispatcher, capability):
    pids = []

    def handler(_):
        if not (pid := os.fork()):
            sys.exit(5)
        pids.append(pid)
        return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])

    worker.handle(capability, handler, timeout=5)
    result = await dispatcher.run(capability, Message(max_attempts=1), timeout=20)
    if result.status is Status.TIMEOUT:
        os.kill(pids[0], signal.SIGKILL)
    assert result.outputs == 5
