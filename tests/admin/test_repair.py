import asyncio
from collections import Counter
from functools import partial

import pytest

from dagnats.admin.repair import Repair, repair
from dagnats.jetstream import api
from dagnats.protocol import events, subjects
from tests.support import until

LOG, TASKS, SNAPSHOTS = "WORKFLOW_HISTORY/msgs", "TASK_QUEUES/msgs", "KV_workflow_runs"
TICKETS = ("KV_concurrency_runs", "KV_concurrency_tasks")


async def forget_duplicates(engine):
    """As if the log's duplicate window had passed."""
    config = (await api.request(engine.connection, f"STREAM.INFO.{subjects.HISTORY}"))["config"]
    await api.request(
        engine.connection, f"STREAM.UPDATE.{subjects.HISTORY}", config | {"duplicate_window": 10**8}
    )
    probe = partial(engine.store.publisher.store, "history._.probe._", b"", "Nats-Msg-Id: probe\r\n")
    first = await probe()

    async def is_stored_anew():
        return await probe() > first

    await until(is_stored_anew)


async def assert_nothing_is_left_or_repeated(engine):
    async def is_tidy():
        buckets = ("concurrency_runs", "concurrency_tasks", "event_waiters")
        return not [key for bucket in buckets for key in await engine.keys(bucket)]

    await until(is_tidy, what="the release of all tickets and waiters")
    ids = Counter(each.header("Nats-Msg-Id") for each in await engine.stored(subjects.HISTORY))
    assert [name for name, count in ids.items() if name.endswith(".engine") and count > 1] == []
    assert len(await engine.stored(subjects.DEAD_LETTERS, "dead.*.doomed")) == 1


@pytest.mark.parametrize(
    ("lost", "kinds"),
    [
        ([LOG], {"snapshots", "tasks", "tickets", "waiters", "sequences"}),
        ([TASKS], {"tasks"}),
        ([SNAPSHOTS], {"snapshots"}),
        (TICKETS, {"tickets"}),
        (
            ["SLEEP_TIMERS", "KV_event_waiters", "KV_approval_tokens", "DEAD_LETTERS"],
            {"timers", "waiters", "approvals", "dead_letters"},
        ),
        (["WORKFLOW_HISTORY", SNAPSHOTS, "EVENTS"], {"tasks", "tickets", "waiters"}),
    ],
    ids=["log", "tasks", "snapshots", "tickets", "others", "log-and-snapshots"],
)
async def test_every_run_in_the_log_ends_whatever_was_lost(after_cut, lost, kinds):
    async with after_cut(*lost) as engine:
        job = Repair(engine.store)
        await job.check_all()

        assert kinds <= job.outcome().mended.keys()
        await until(engine.move_runs, what="the end of all runs")
        await assert_nothing_is_left_or_repeated(engine)


async def test_a_sound_store_is_left_as_it_is_while_its_runs_move(after_cut):
    async with after_cut() as engine:
        await forget_duplicates(engine)
        await api.request(engine.connection, f"STREAM.PURGE.{subjects.DEAD_LETTERS}")
        for name in ("chain", "gated", "queued", "parent", "asker", "elder") * 3:
            await engine.services.starter.start(name, b"null")
        moving = asyncio.create_task(until(engine.move_runs, what="the end of all runs"))
        outcomes = [await repair(engine.store)]
        while not moving.done():
            outcomes.append(await repair(engine.store))
        await moving

        assert outcomes[0].checked > 0
        assert [outcome.mended for outcome in outcomes if outcome.mended] == []
        assert await engine.stored(subjects.DEAD_LETTERS) == []


async def test_a_child_starts_although_a_result_of_its_lost_self_is_in_its_log(after_cut):
    async with after_cut(LOG) as engine:
        assert await engine.work("second") > 0  # these tasks came of lost events
        await engine.work("first")
        [parent] = [run for run in await engine.open_runs() if run.workflow_id == "parent"]
        child_id = parent.steps["b"].child_run_id
        assert events.STEP_COMPLETED in [e.event.type async for e in engine.services.runs.events(child_id)]
        await forget_duplicates(engine)

        await Repair(engine.store).check_all()

        await until(engine.move_runs, what="the end of all runs")
        assert (await engine.services.runs.load(child_id)).status == "completed"
