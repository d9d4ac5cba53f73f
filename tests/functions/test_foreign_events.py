"""Events in a function's log that no sound worker wrote."""

import json

import pytest
from msgspec import Raw

from dagnats import RunFailed, Worker, WorkflowContext
from dagnats.core import actions
from dagnats.core.advance import advance
from dagnats.core.state import LogEntry
from dagnats.protocol import wire


def call(**step):
    return {"calls": [{"id": "a", "name": "a", "step": {"id": "a", "task": "", "timeout": 0, **step}}]}


UNREADABLE = {
    "decisions": ("function.decided", {"payload": {"calls": 5}}),
    "task type": ("function.decided", {"payload": call(type="normal", task="a b\r\nPING")}),
    "subject": ("function.decided", {"payload": call(type="approval", config={"subject": "history.x"})}),
    "result": ("function.step.completed", {"step_id": "a", "payload": 1}),
    "suspension": ("function.suspended", {"payload": []}),
    "restart": ("function.restarted", {"payload": "again"}),
    "envelope": ("function.returned", {"timestamp": 5}),
}


@pytest.fixture
async def queued(server, client, unique):
    """A run whose first turn waits for `worker`, and a way to write to its log."""
    worker = Worker(server.nats_url)

    @worker.workflow(unique("echo"))
    async def echo(value, ctx: WorkflowContext):
        return [value, await ctx.receive("say")]

    await client.register(echo.definition())
    run = await client.start(echo, "first")

    async def write(kind, **fields):
        event = {"type": kind, "run_id": run.id, "step_id": "_function", **fields}
        data = json.dumps(event).encode().replace(b"BYTE", b"\xff")
        await client._services.store.publisher.store(f"history.{run.id}", data)

    return worker, run, write


@pytest.mark.parametrize("case", UNREADABLE)
async def test_an_unreadable_event_of_the_present_turn_fails_the_run_until_it_is_resumed(queued, case):
    worker, run, write = queued
    kind, fields = UNREADABLE[case]
    await write(kind, **fields)
    with pytest.raises(RunFailed, match=f"its {kind} could not be read"):
        await run.result(timeout=10)
    await run.resume()
    await run.send("say", "hello")
    async with worker:
        assert await run.result(timeout=10) == ["first", "hello"]


async def test_unreadable_messages_and_events_of_other_turns_change_nothing(queued, client):
    worker, run, write = queued
    await write("function.message", payload={"topic": 5})
    await write("function.message", payload={"topic": "say", "value": "BYTE"})
    await write("function.decided", payload=5, iteration=7)
    await run.send("say", "hello")
    async with worker:
        assert await run.result(timeout=10) == ["first", "hello"]


async def test_a_function_that_is_put_aside_with_nothing_to_wait_for_goes_on(queued):
    worker, run, write = queued
    await write("function.suspended", payload={})
    await run.send("say", "hello")
    async with worker:
        assert await run.result(timeout=10) == ["first", "hello"]


@pytest.mark.parametrize("checkpoint", [{}, [1]])
async def test_a_checkpoint_that_the_log_does_not_bear_out_is_not_used(queued, checkpoint):
    worker, run, write = queued
    await write("function.restarted", payload={"input": "second", "checkpoint": checkpoint})
    await run.send("say", "hello")
    async with worker:
        assert await run.result(timeout=10) == ["second", "hello"]


async def test_a_slot_for_a_step_that_a_restart_dropped_is_given_back(queued, client):
    run = await client._services.runs.load(queued[1].id)
    granted = wire.Event("slot.granted", run.run_id, "dropped", payload=Raw(b'{"number":7}'))
    assert advance(run, LogEntry(run.seq + 1, 0, granted)) == [actions.Release("dropped", 7)]
