"""A saga's recall of queued tasks, against workers that take them at the worst moment."""

import asyncio
import json

import pytest
from msgspec import Raw

from dagnats.jetstream import api
from dagnats.jetstream.consumers import ensure_consumer
from dagnats.protocol import events, subjects, timers, wire
from dagnats.protocol.names import new_id
from dagnats.protocol.repair import REPAIR_RESULT, RepairRequest
from dagnats.server.orchestrator import committer, queued_tasks
from dagnats.store.cluster import worker_directory
from tests.server.orchestrator.test_recovery import forget_duplicates
from tests.support import until

DECLINED = wire.Failure("declined", wire.NON_RETRIABLE)


class Saga:
    """A charge that is queued, beside a check that will fail."""

    def __init__(self, bench):
        self.bench, self.task_type, self.run_id = bench, new_id(), ""

    async def start(self, **charge):
        steps = [
            {"id": "charge", "task": self.task_type, "compensate": "undo", **charge},
            {"id": "check", "task": "check"},
            {"id": "undo", "task": "undo"},
        ]
        self.run_id = await self.bench.start(steps, [0, 1, 2])
        await self.bench.take(self.run_id, "check")

    async def add_consumer(self):
        await ensure_consumer(
            self.bench.connection,
            subjects.TASKS,
            subjects.task_consumer(self.task_type),
            filter_subject=subjects.task(self.task_type, ">"),
        )

    async def pull(self):
        consumer = f"{subjects.TASKS}.{subjects.task_consumer(self.task_type)}"
        connection, delivered = self.bench.connection, asyncio.Queue()
        connection.subscribe(inbox := connection.new_inbox(), delivered.put_nowait)
        connection.publish(f"$JS.API.CONSUMER.MSG.NEXT.{consumer}", b"1", inbox)
        return json.loads((await asyncio.wait_for(delivered.get(), 20)).data)

    def pull_just_before_the_delete(self, monkeypatch):
        remove = api.remove_message

        async def pull_and_remove(*arguments):
            monkeypatch.setattr(api, "remove_message", remove)
            await self.pull()
            await remove(*arguments)

        monkeypatch.setattr(api, "remove_message", pull_and_remove)

    async def fail_the_check(self):
        await self.bench.report(self.run_id, "check", DECLINED, events.STEP_FAILED)

    async def announce(self, worker_id):
        event = wire.Event(events.STEP_STARTED, self.run_id, "charge", "", Raw(b"null"), 1, 0, worker_id)
        await self.bench.store.append(event, new_id())

    async def let_the_wait_run_out(self):
        (timer,) = (await self.bench.services.runs.load(self.run_id)).timers.values()
        await self.bench.store.append(timers.fired(timer), new_id())

    async def logs(self, event_type):
        async def is_logged():
            return event_type in await self.bench.types(self.run_id)

        await until(is_logged, what=event_type)

    async def is_refunded(self):
        await self.bench.complete(self.run_id, "undo")
        return (await self.bench.ended(self.run_id))["status"] == "compensated"


@pytest.fixture
def saga(bench):
    return Saga(bench)


@pytest.mark.parametrize("has_consumer", [False, True])
async def test_a_task_that_no_worker_has_is_recalled(bench, saga, has_consumer):
    if has_consumer:
        await saga.add_consumer()
    await saga.start()
    await saga.fail_the_check()

    assert (await bench.ended(saga.run_id))["steps"]["charge"]["status"] == "cancelled"
    assert await bench.tasks(saga.run_id) == []


async def test_a_task_that_a_worker_has_prefetched_is_waited_for(bench, saga):
    await saga.add_consumer()
    await saga.start()
    await saga.pull()
    await saga.fail_the_check()
    await bench.acked()

    await bench.complete(saga.run_id, "charge")
    assert await saga.is_refunded()


async def test_a_task_taken_during_its_recall_is_not_sent_again(bench, saga, monkeypatch):
    await saga.add_consumer()
    await worker_directory.register(bench.store, wire.WorkerRegistration("alive", [], "go", "nats", 1))
    await saga.start()
    saga.pull_just_before_the_delete(monkeypatch)
    await saga.fail_the_check()
    await saga.logs(events.TASK_MISSING)
    await saga.announce("alive")
    await saga.let_the_wait_run_out()
    await bench.acked()

    assert await bench.tasks(saga.run_id) == []
    await bench.report(saga.run_id, "charge", "charged")
    assert await saga.is_refunded()


async def test_such_a_task_is_sent_again_if_its_worker_dies(bench, saga, monkeypatch):
    await saga.add_consumer()
    await saga.start()
    saga.pull_just_before_the_delete(monkeypatch)
    await saga.fail_the_check()
    await saga.logs(events.TASK_MISSING)
    await saga.announce("dead")
    await saga.let_the_wait_run_out()

    await bench.complete(saga.run_id, "charge")
    assert await saga.is_refunded()


async def test_a_task_that_a_partitioned_go_worker_has_copied_is_waited_for(bench, saga):
    copy = {"name": f"{subjects.TASKS}-{subjects.task_consumer(saga.task_type)}", "subjects": [new_id()]}
    await api.request(bench.connection, f"STREAM.CREATE.{copy['name']}", copy)
    await saga.start()
    await bench.take(saga.run_id, "charge")
    await saga.fail_the_check()
    await saga.logs(events.TASK_MISSING)

    await bench.report(saga.run_id, "charge", "charged")
    assert await saga.is_refunded()


async def test_a_failed_map_recalls_its_queued_items_and_waits_for_the_rest(bench, saga):
    await saga.add_consumer()
    await saga.start(type="map")
    failing, slow = await saga.pull(), await saga.pull()
    await bench.report(saga.run_id, failing["step_id"], DECLINED, events.STEP_FAILED)
    await saga.logs(events.STEP_RECALLED)
    await bench.report(saga.run_id, "check", None)
    await bench.report(saga.run_id, slow["step_id"], "charged")

    assert (await bench.take(saga.run_id, "undo"))["input"]["original_output"] == ["charged"]


@pytest.mark.slow
async def test_a_worker_that_pulls_amid_the_deletes_puts_no_item_in_doubt(bench, saga, monkeypatch):
    await saga.add_consumer()
    await saga.start(type="map")
    other = Saga(bench)
    other.task_type = saga.task_type
    await other.start()
    failing, remove, pulls = await saga.pull(), api.remove_message, []

    async def pull_and_remove(*arguments):
        monkeypatch.setattr(api, "remove_message", remove)
        await remove(*arguments)
        pulls.append(asyncio.create_task(saga.pull()))
        await asyncio.wait(pulls, timeout=0.2)  # it gets nothing while the consumer is paused

    monkeypatch.setattr(api, "remove_message", pull_and_remove)
    await bench.report(saga.run_id, failing["step_id"], DECLINED, events.STEP_FAILED)

    async def verdicts():
        found = [
            t for t in await bench.types(saga.run_id) if t in (events.STEP_RECALLED, events.TASK_MISSING)
        ]
        return len(found) == 2 and found

    assert await until(verdicts) == [events.STEP_RECALLED] * 2
    assert (await pulls[0])["run_id"] == other.run_id


async def test_a_shared_compensators_checkpoint_is_cleared_once_for_each_call(bench):
    steps = [{"id": name, "task": "work", "compensate": "undo"} for name in "ab"]
    steps += [{"id": "c", "task": "work", "depends_on": ["a", "b"]}, {"id": "undo", "task": "undo"}]
    run_id, checkpoints = await bench.start(steps), bench.store.bucket("checkpoints")
    for name in "ab":
        await bench.complete(run_id, name)
    await bench.take(run_id, "c")
    await bench.report(run_id, "c", DECLINED, events.STEP_FAILED)
    await checkpoints.put(f"{run_id}.undo", b"1")
    await bench.complete(run_id, "undo")
    await until(lambda: bench.tasks(run_id), what="the second call")
    assert await checkpoints.get(f"{run_id}.undo") is None

    await bench.kill_owner()
    await checkpoints.put(f"{run_id}.undo", b"2")
    await bench.start_owner()
    await bench.acked()
    assert (await checkpoints.get(f"{run_id}.undo")).value == b"2"


async def lose_the_charge_to_a_worker(saga, monkeypatch, worker_id):
    await saga.add_consumer()
    await saga.start()
    saga.pull_just_before_the_delete(monkeypatch)
    await saga.fail_the_check()
    await saga.logs(events.TASK_MISSING)
    await saga.announce(worker_id)


async def test_a_task_taken_through_the_bridge_during_its_recall_is_not_sent_again(bench, saga, monkeypatch):
    await lose_the_charge_to_a_worker(saga, monkeypatch, "")
    await saga.let_the_wait_run_out()
    await bench.acked()

    assert await bench.tasks(saga.run_id) == []
    await bench.report(saga.run_id, "charge", "charged")
    assert await saga.is_refunded()


async def test_a_successor_does_not_send_a_task_that_was_taken_during_its_recall(bench, saga, monkeypatch):
    monkeypatch.setattr(committer, "UNSAVED_SECONDS_MAX", 3600)
    await lose_the_charge_to_a_worker(saga, monkeypatch, "alive")
    await bench.kill_owner()
    assert await bench.store.bucket("workflow_runs").get(f"run.{saga.run_id}") is None
    await forget_duplicates(bench)
    monkeypatch.setattr(committer, "UNSAVED_SECONDS_MAX", 0)

    await bench.start_owner()
    await bench.acked()

    assert await bench.tasks(saga.run_id) == []
    await bench.report(saga.run_id, "charge", "charged")
    assert await saga.is_refunded()


async def test_a_repair_does_not_send_a_task_that_was_taken_during_its_recall(bench, saga, monkeypatch):
    await lose_the_charge_to_a_worker(saga, monkeypatch, "alive")
    await bench.acked()

    async def check():
        subject, request = subjects.repair(0), wire.encode(RepairRequest(saga.run_id))
        return not wire.decode(REPAIR_RESULT, (await bench.connection.request(subject, request)).data).later

    await until(check, what="the repair")
    assert await bench.tasks(saga.run_id) == []


async def test_the_queued_tasks_of_a_wide_saga_are_read_once(bench, saga, monkeypatch):
    reads, read = [], queued_tasks.queued_alone

    async def counted(*arguments):
        async for each in read(*arguments):
            reads.append(each)
            yield each

    monkeypatch.setattr(queued_tasks, "queued_alone", counted)
    steps = [{"id": f"charge{n}", "task": saga.task_type, "compensate": "undo"} for n in range(20)]
    saga.run_id = await bench.start(
        [*steps, {"id": "check", "task": "check"}, {"id": "undo", "task": "undo"}]
    )
    await bench.take(saga.run_id, "check")
    await saga.fail_the_check()

    assert (await bench.ended(saga.run_id))["status"] == "failed"
    assert len(reads) == len(steps)
