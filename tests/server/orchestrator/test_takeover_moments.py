"""A shard changes hands at the worst moment for one of its runs."""

import asyncio

import pytest

from dagnats.protocol import events, wire
from dagnats.server.orchestrator import committer, queued_tasks
from dagnats.server.orchestrator.children import Children
from dagnats.store import snapshots
from tests.support import until

ONE_STEP = [{"id": "a", "task": "t"}]
CHAIN = [*ONE_STEP, {"id": "b", "task": "t", "depends_on": ["a"]}]


@pytest.fixture(autouse=True)
def quick_checkpoints(bench, monkeypatch):
    monkeypatch.setattr(committer, "INTERVAL_SECONDS", 0.02)
    monkeypatch.setattr(committer, "UNSAVED_SECONDS_MAX", 0)


class Stall:
    """Stands in for a call to NATS that gets no answer."""

    def __init__(self):
        self.is_reached = False

    async def __call__(self, *_, **__):
        self.is_reached = True
        await asyncio.Event().wait()


async def kill_after_a_whole_checkpoint(bench):
    """The second run's snapshot shows that the first one's checkpoint is through."""
    for _ in range(2):
        key = snapshots.key(await bench.start(ONE_STEP, name="other"))
        await until(lambda key=key: bench.store.bucket(snapshots.BUCKET).get(key), what="a snapshot")
    await bench.kill_owner()


async def test_a_run_is_not_saved_while_its_child_is_being_started(bench, monkeypatch):
    await bench.services.workflows.register({"name": "child", "steps": ONE_STEP})
    with monkeypatch.context() as patch:
        patch.setattr(Children, "start", stall := Stall())
        run_id = await bench.start([{"id": "c", "type": "sub_workflow", "config": {"workflow": "child"}}])
        await until(lambda: stall.is_reached)
        await kill_after_a_whole_checkpoint(bench)

    await bench.start_owner()

    await bench.complete((await bench.services.runs.load(run_id)).steps["c"].child_run_id, "a")
    assert (await bench.ended(run_id))["status"] == "completed"


async def test_a_task_that_ends_while_its_queue_is_read_is_not_sent_again(bench, monkeypatch):
    monkeypatch.setattr(committer, "UNSAVED_SECONDS_MAX", 3600)
    run_id = await bench.start(CHAIN)
    await until(lambda: bench.tasks(run_id))
    await bench.kill_owner()
    queued = queued_tasks.queued

    async def finish_and_read(connection, subject):
        monkeypatch.setattr(queued_tasks, "queued", queued)
        await bench.complete(run_id, "a")
        async for found in queued(connection, subject):
            yield found

    monkeypatch.setattr(queued_tasks, "queued", finish_and_read)
    sent = []  # the stream would hide a second copy, but only within its duplicate window
    bench.connection.subscribe(f"task.t.{run_id}", sent.append)

    await bench.start_owner()

    await bench.take(run_id, "b")
    await bench.connection.flush()
    assert {wire.decode(wire.TASK, message.data).step_id for message in sent} == {"b"}


async def test_a_saga_that_began_with_no_owner_recalls_its_queued_task(bench):
    steps = [
        {"id": "charge", "task": "charge", "compensate": "undo"},
        {"id": "check", "task": "check"},
        {"id": "undo", "task": "undo"},
    ]
    run_id = await bench.start(steps)
    await bench.take(run_id, "check")
    await bench.release_owner()
    await bench.report(run_id, "check", wire.Failure("declined", wire.NON_RETRIABLE), events.STEP_FAILED)

    await bench.start_owner()

    assert (await bench.ended(run_id))["steps"]["charge"]["status"] == "cancelled"
    assert await bench.tasks(run_id) == []
