import asyncio
from dataclasses import dataclass
from datetime import UTC, datetime

import pytest

from dagnats import (
    Client,
    Conflict,
    DagNatsError,
    InvalidDefinition,
    InvalidInput,
    NotFound,
    RunFailed,
    TooLarge,
    Unavailable,
)
from tests.support import until
from tests.support.project import APPROVAL, LONG_SLEEP, wait_for


@dataclass
class Album:
    number: int
    title: str


async def failure_of(run):
    with pytest.raises(RunFailed) as caught:
        await run.result(timeout=30)
    return caught.value


async def test_a_result_reaches_the_starter_and_any_other_client(project, client, server):
    album = Album(2**70, "Ærø 🎞")
    run = await client.start(await project.register("w", "echo", "echo"), album)
    assert await run.result(type=Album, timeout=30) == album
    async with Client(server.nats_url) as other:
        assert await other.run(run.id).result(timeout=30) == {"number": 2**70, "title": "Ærø 🎞"}
    assert (await run.describe())["steps"]["s0"]["output"]["number"] == 2**70


async def test_workflows_are_registered_from_files_listed_and_deleted(client, unique, tmp_path):
    name = unique("w")
    (file := tmp_path / "w.yaml").write_text(f"name: {name}\nsteps:\n  - id: a\n    task: t\n")
    assert await client.register(file) == name
    assert await client.workflow(name) in await client.list_workflows()
    await client.delete_workflow(name)
    for attempt in (client.workflow, client.delete_workflow, client.start):
        with pytest.raises(NotFound):
            await attempt(name)
    with pytest.raises(InvalidDefinition) as caught:
        await client.register({"name": "a b", "steps": [{"id": "a", "task": "t", "depends_on": ["z"]}]})
    assert len(caught.value.faults) == 2


async def test_bad_input_starts_nothing(project, client):
    name = await project.register("w", "echo", input_schema={"type": ["integer", "string"]})
    with pytest.raises(InvalidInput, match=r"input\[1\]"):
        await client.start_many(name, [1, None, 3])
    with pytest.raises(InvalidInput):
        await client.start(name, object())
    with pytest.raises(TooLarge):
        await client.start(name, "x" * (9 << 20))
    assert await (await client.start(name, 1)).result(timeout=30) == 1
    assert await client.count_runs(workflow=name) == 1


@pytest.mark.parametrize("run_id", ["0" * 32, "", "a b\r\nPUB", "*"])
async def test_an_unknown_run_is_not_found_whatever_is_asked(client, run_id):
    run = client.run(run_id)
    for call in (run.result, run.status, run.cancel, run.resume, run.retry, lambda: run.signal("s")):
        with pytest.raises(NotFound):
            await call()
    for iterator in (run.events(), run.replay(), run.stream()):
        with pytest.raises(NotFound):
            await anext(iterator)


async def test_a_timeout_leaves_the_run_going_and_cancel_ends_it(project, client):
    run = await client.start(await project.register("w", LONG_SLEEP))
    with pytest.raises(TimeoutError, match="still running"):
        await run.result(timeout=0.05)
    await run.cancel()
    assert (await failure_of(run)).status == "cancelled"
    for call in (run.cancel, run.resume):
        with pytest.raises(Conflict):
            await call()


async def test_resuming_keeps_finished_steps_and_retrying_does_not(project, client):
    run = await client.start(await project.register("w", "echo", "fragile"), 7)
    assert "paper" in (await failure_of(run)).error
    (letter,) = await until(lambda: client.list_dead_letters(run_id=run.id))
    project.broken = False
    assert (await client.replay_dead_letter(letter.sequence)).id == run.id
    assert await run.result(timeout=30) == 7
    again = await run.retry(input=8)
    assert await again.result(timeout=30) == 8
    assert project.calls == [(run.id, "s0"), (again.id, "s0")]


async def test_of_concurrent_resumes_one_wins(project, client):
    run = await client.start(await project.register("w", "fragile", LONG_SLEEP))
    await failure_of(run)
    project.broken = False
    outcomes = await asyncio.gather(*(run.resume() for _ in range(5)), return_exceptions=True)
    assert sorted(type(outcome).__name__ for outcome in outcomes) == ["Conflict"] * 4 + ["NoneType"]


async def test_following_gives_the_whole_log_and_replay_each_state(project, client):
    run = await client.start(await project.register("w", "echo", "echo"), 1)
    followed = [event async for event in run.events(follow=True)]
    assert (followed[0].type, followed[-1].type) == ("workflow.started", "workflow.completed")
    assert [event async for event in run.events(after=followed[0].seq)] == followed[1:]
    states = [state async for _, state in run.replay()]
    assert (states[0]["status"], states[-1]) == ("running", await run.describe())


async def test_streamed_output_arrives_until_a_signal_ends_the_run(project, client):
    run = await client.start(await project.register("w", "listen"))
    chunks = run.stream()
    first = await anext(chunks)
    assert (first.step_id, first.value) == ("s0", "waiting")
    await run.signal("go", [1])
    assert [chunk.value async for chunk in chunks][-1] == {"heard": [1]}
    with pytest.raises(Conflict):
        await run.signal("go")


async def test_an_event_releases_the_run_that_it_matches(project, client, unique):
    name = await project.register("w", wait_for(unique("paid")))
    first, second = await client.start_many(name, [{"id": 1}, {"id": 2}])
    await client.send_event(unique("paid"), {"id": 2, "sum": 5})
    assert await second.result(timeout=30) == {"id": 2, "sum": 5}
    assert await first.status() == "running"


async def test_an_approval_is_decided_once(project, client):
    granted, rejected = await client.start_many(await project.register("w", APPROVAL), [1, 2])
    with pytest.raises(InvalidInput, match="token"):
        await granted.approve("s0", token="guess")
    assert granted.id in [pending.run_id for pending in await client.list_approvals()]
    decisions = (granted.approve("s0", body=number) for number in range(3))
    outcomes = await asyncio.gather(*decisions, return_exceptions=True)
    assert sum(isinstance(outcome, Conflict) for outcome in outcomes) == 2
    assert await granted.result(timeout=30) == outcomes.index(None)
    await rejected.reject("s0", body="over budget")
    assert "over budget" in (await failure_of(rejected)).error


async def test_lists_filter_before_they_cut_and_page_through_every_run(project, client):
    name = await project.register("w", "echo")
    runs = await client.start_many(name, range(700))
    assert await asyncio.gather(*(run.result(timeout=60) for run in runs)) == list(range(700))
    listed, cursor = [], ""
    for _ in range(3):
        page = await client.list_runs(workflow=name, status="completed", limit=250, cursor=cursor)
        listed, cursor = listed + page.runs, page.next_cursor
    assert cursor == ""
    assert sorted(run.run_id for run in listed) == sorted(run.id for run in runs)
    assert listed == sorted(listed, key=lambda run: run.created_at, reverse=True)
    assert await client.count_runs(workflow=name) == 700
    assert await client.count_runs(workflow=name, before=datetime(2020, 1, 1, tzinfo=UTC)) == 0
    for bad in ({"status": "done"}, {"limit": 0}, {"cursor": "x"}):
        with pytest.raises(InvalidInput):
            await client.list_runs(**bad)


async def test_runs_are_retried_and_cancelled_in_bulk(project, client):
    name = await project.register("w", "fragile", LONG_SLEEP)
    runs = await client.start_many(name, range(3))
    await asyncio.gather(*map(failure_of, runs))
    project.broken = False
    ids = {run.id for run in runs}
    assert (await client.retry_runs(name, mode="rerun", dry_run=True)).keys() == ids
    assert {run.id for run in (await client.retry_runs(name, mode="replay")).values()} == ids

    async def all_running():
        return await client.count_runs(workflow=name, status="running") == 3

    await until(all_running)
    assert {run.id for run in await client.cancel_runs(name)} == ids
    assert {await run.status() for run in runs} == {"cancelled"}


async def test_closing_ends_every_wait(project, server):
    async with Client(server.nats_url) as client:
        run = await client.start(await project.register("w", LONG_SLEEP))
        waiting = asyncio.create_task(run.result())
        await run.status()
    with pytest.raises(Unavailable, match="closed"):
        await waiting
    with pytest.raises(DagNatsError, match="not connected"):
        await client.list_workflows()


async def test_a_nats_that_is_not_set_up_says_so(nats_server):
    with pytest.raises(Unavailable, match="dagnats serve"):
        await Client(nats_server.url).connect()


async def test_arguments_of_a_wrong_kind_start_nothing(client, project):
    name = await project.register("w", "echo")
    mistakes = {
        "flow.name": client.start(project.chain("w", "echo")),
        "must be text": client.start(name, 1, idempotency_key=17),
        "not a str": client.start_many(name, "abc"),
        "not a dict": client.start_many(name, {"a": 1}),
        "must be a datetime": client.schedule(name, at="2h"),
    }
    for cause, call in mistakes.items():
        with pytest.raises(InvalidInput, match=cause):
            await call
    assert await client.count_runs(workflow=name) == 0
