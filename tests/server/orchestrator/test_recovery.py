import asyncio

import pytest

from dagnats.errors import Unavailable
from dagnats.jetstream import api
from dagnats.jetstream.message import id_header
from dagnats.protocol import subjects
from dagnats.server.orchestrator import committer, recovery
from dagnats.server.orchestrator.shard_consumer import ResyncNeeded, ShardConsumer
from dagnats.server.telemetry.observer import Observer
from tests.support import until

CHAIN = [{"id": "a", "task": "t"}, {"id": "b", "task": "t", "depends_on": ["a"]}]
NAP = [{"id": "nap", "type": "sleep", "config": {"duration": "1h"}}]


@pytest.fixture
def only_ends_saved(bench, monkeypatch):
    monkeypatch.setattr(committer, "UNSAVED_SECONDS_MAX", 3600)


async def forget_duplicates(bench):
    """As after a long outage: the streams would now store any message a second time."""
    for stream in (subjects.TASKS, subjects.HISTORY):
        config = (await api.request(bench.connection, f"STREAM.INFO.{stream}"))["config"]
        await api.request(bench.connection, f"STREAM.UPDATE.{stream}", config | {"duplicate_window": 10**8})

    async def stored_anew():
        send = bench.store.publisher.store
        return await send("task.probe.x", b"{}", "Nats-Msg-Id: probe\r\n") > first

    first = await bench.store.publisher.store("task.probe.x", b"{}", "Nats-Msg-Id: probe\r\n")
    await until(stored_anew)


async def test_a_successor_sends_only_the_tasks_that_are_missing(bench, only_ends_saved, monkeypatch):
    run_id = await bench.start([{"id": "m", "type": "map", "task": "t"}], [0, 1, 2])
    await bench.complete(run_id, "m.map.0", "done")
    await bench.take(run_id, "m.map.1")  # as if it had never been stored
    await bench.kill_owner()
    assert await bench.store.bucket("workflow_runs").get(f"run.{run_id}") is None
    await forget_duplicates(bench)
    monkeypatch.setattr(committer, "UNSAVED_SECONDS_MAX", 0)

    await bench.start_owner()
    await bench.acked()

    assert sorted(task["step_id"] for task in await bench.tasks(run_id)) == ["m.map.1", "m.map.2"]
    assert (await bench.types(run_id)).count("step.map.started") == 1


async def test_a_result_stored_while_there_was_no_owner_moves_the_run_on(bench):
    run_id = await bench.start(CHAIN)
    await bench.take(run_id, "a")
    await bench.kill_owner()
    await bench.report(run_id, "a", 7)

    await bench.start_owner()

    assert (await bench.take(run_id, "b"))["input"] == 7
    assert await bench.tasks(run_id) == []


async def test_a_release_saves_and_acks_everything(bench):
    run_id = await bench.start(CHAIN)
    await bench.take(run_id, "a")
    await bench.release_owner()

    info = await api.request(bench.connection, f"CONSUMER.INFO.{subjects.HISTORY}.shard-0")
    assert info["num_ack_pending"] == 0
    assert await bench.services.runs.snapshot_difference(run_id) == ""


async def test_a_sleeping_run_leaves_memory_and_its_timer_goes_when_it_is_cancelled(bench):
    run_id = await bench.start(NAP)
    await until(lambda: bench.stored(subjects.TIMERS, f"sleep.{run_id}.>"))
    await until(lambda: bench.shard.report().runs_in_memory == 0)

    await bench.services.control.cancel(run_id)
    await bench.acked()

    assert await bench.stored(subjects.TIMERS, f"sleep.{run_id}.>") == []


async def test_a_step_that_ends_soon_stores_no_timer(bench, only_ends_saved):
    before = await api.request(bench.connection, f"STREAM.INFO.{subjects.TIMERS}")
    run_id = await bench.start([{"id": "a", "task": "t", "timeout": "1h"}])
    await bench.take(run_id, "a")
    await bench.report(run_id, "a", None, "step.started")
    await bench.report(run_id, "a", 1)
    await bench.acked()

    after = await api.request(bench.connection, f"STREAM.INFO.{subjects.TIMERS}")
    assert after["state"]["last_seq"] == before["state"]["last_seq"]


async def test_a_damaged_snapshot_is_rebuilt(bench):
    run_id = await bench.start(CHAIN)
    await bench.complete(run_id, "a", "kept")
    await bench.take(run_id, "b")
    await bench.release_owner()
    await bench.store.bucket("workflow_runs").put(f"run.{run_id}", b'{"run_id": 3')

    await bench.start_owner()
    await bench.report(run_id, "b", "end")
    await bench.acked()

    assert await bench.services.runs.snapshot_difference(run_id) == ""
    assert (await bench.ended(run_id))["steps"]["a"]["output"] == "kept"
    assert await bench.tasks(run_id) == []


async def test_an_owner_gives_up_when_another_takes_its_shard(bench):
    await bench.take(await bench.start(CHAIN), "a")
    successor = ShardConsumer(bench.connection, 0, lambda *_: None, lambda: 10, lambda _: None)
    await successor.take_over()
    try:
        with pytest.raises(ResyncNeeded):
            await bench.owner_ends()
    finally:
        successor.stop()


async def test_cancelling_a_map_empties_its_queue(bench):
    run_id = await bench.start([{"id": "m", "type": "map", "task": "t"}], list(range(200)))
    await bench.take(run_id, "m.map.199")

    await bench.services.control.cancel(run_id)
    await bench.acked()

    assert await bench.tasks(run_id) == []


@pytest.mark.parametrize("cancelled_without_owner", [True, False])
async def test_a_timer_stored_just_before_a_crash_goes_with_its_run(
    bench, monkeypatch, cancelled_without_owner
):
    with monkeypatch.context() as patch:
        patch.setattr(committer.Committer, "_store_snapshots", hang_unless_empty)
        run_id = await bench.start(NAP)
        await until(lambda: bench.stored(subjects.TIMERS, f"sleep.{run_id}.>"))
        await bench.kill_owner()
    monkeypatch.setattr(committer, "UNSAVED_SECONDS_MAX", 3600)
    monkeypatch.setattr(committer, "_IDLE_AFTER_SECONDS", 3600)

    if not cancelled_without_owner:
        await bench.start_owner()
        await until(lambda: bench.shard.report().runs_in_memory)
    await bench.services.control.cancel(run_id)
    if cancelled_without_owner:
        await bench.start_owner()
    await bench.acked()

    assert await bench.stored(subjects.TIMERS, f"sleep.{run_id}.>") == []


async def hang_unless_empty(_, snapshots):
    if snapshots:
        await asyncio.Event().wait()


async def test_an_event_that_the_leader_does_not_have_yet_is_waited_for(bench):
    run_id = await bench.start(CHAIN)
    ahead = await api.last_seq(bench.connection, subjects.HISTORY) + 1  # as a replica may deliver it
    with pytest.raises(Unavailable, match="does not have event"):
        await recovery.load(
            bench.connection,
            bench.services.runs,
            run_id,
            ahead,
            0,
            is_first=False,
            signature="",
            observer=Observer(),
        )


async def test_a_late_copy_of_a_runs_end_is_not_among_its_events(bench):
    run_id = await bench.start(CHAIN[:1])
    await bench.complete(run_id, "a")
    await bench.ended(run_id)
    await bench.acked()
    await forget_duplicates(bench)
    log = subjects.stored_history(run_id, 1)
    end = (await bench.stored(subjects.HISTORY, log))[-1]

    async def stored_twice():
        await bench.store.publisher.store(
            subjects.history(run_id), end.data, id_header(end.header("Nats-Msg-Id"))
        )
        return [each.data for each in await bench.stored(subjects.HISTORY, log)].count(end.data) > 1

    await until(stored_twice)
    assert (await bench.types(run_id)).count("workflow.completed") == 1
