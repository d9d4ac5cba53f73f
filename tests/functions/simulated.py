"""Fixtures for simulated functions, and what their tests have in common."""

import contextlib
from dataclasses import dataclass
from datetime import UTC, datetime

import pytest

from dagnats import RunFailed, Worker
from dagnats.core.advance import advance, begin, read_start
from dagnats.core.steps import function_calls
from dagnats.core.view import view
from dagnats.jetstream.message import Message
from dagnats.protocol import events, wire
from dagnats.store import snapshots
from dagnats.testing import Simulation

START = datetime(2030, 1, 1, tzinfo=UTC)


@dataclass
class Order:
    item: str
    total: int = 1


class Effects(list):
    """Its methods are steps, and it lists those that ran."""

    async def do(self, what):
        self.append(what)
        return what

    async def undo(self, what):
        self.append(f"undo {what}")

    async def fail(self, what):
        self.append(what)
        raise ValueError(f"no {what}")


class Scene:
    """A worker, and a simulation of it that begins with the first run."""

    def __init__(self, cleanup):
        self.worker, self.sim, self._cleanup = Worker(), None, cleanup
        self.workflow, self.task = self.worker.workflow, self.worker.task

    async def open(self):
        self.sim = self.sim or await self._cleanup.enter_async_context(Simulation(self.worker, now=START))
        return self.sim

    async def start(self, workflow, *input, **options):
        """The run, once it has gone as far as it can with no time passing."""
        run = await (await self.open()).start(workflow, *input, **options)
        await self.sim.settle()
        return run

    async def result(self, workflow, *input):
        return await (await self.start(workflow, *input)).result()

    def runs_of(self, name):
        return [self.sim.run(id) for id, run in self.sim._engine.runs.items() if run.workflow_id == name]

    def check_snapshots(self):
        """A run that is restored from its snapshot before each event must do what the live one does."""
        engine = self.sim._engine
        for run_id in engine.runs:
            first, *rest = (each for each in engine.logs[run_id] if not events.is_note(each.event))
            start = read_start(first.event)
            graph = engine.revisions[start.revision]
            (replayed, _), (restored, _) = begin(graph, first, start), begin(graph, first, start)
            for log_entry in rest:
                restored = _through_snapshot(restored, graph)
                assert advance(restored, log_entry) == advance(replayed, log_entry), log_entry
                assert wire.encode(view(restored)) == wire.encode(view(replayed)), log_entry


def _through_snapshot(run, graph):
    data, headers = snapshots.encode(run)
    restored = snapshots.decode(Message("", "", data, f"NATS/1.0\r\n{headers}\r\n".encode()))
    restored.graph = graph
    if restored.function:
        function_calls.attach(restored)
    return restored


@pytest.fixture
async def scene():
    async with contextlib.AsyncExitStack() as cleanup:
        scene = Scene(cleanup)
        yield scene
    if scene.sim:
        scene.check_snapshots()


@pytest.fixture
def effects():
    return Effects()


async def failure(run):
    with pytest.raises(RunFailed) as raised:
        await run.result()
    return raised.value


async def statuses(run):
    """Of the steps that the function has called."""
    steps = (await run.describe())["steps"]
    return {id: step["status"] for id, step in steps.items() if id != "_function"}
