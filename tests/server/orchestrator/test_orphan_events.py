import json

import pytest

from dagnats.protocol import subjects
from dagnats.protocol.names import new_id
from tests.support import until

FLOW = {
    "name": "foreign",
    "version": "1",
    "steps": [{"id": "a", "task": "t", "timeout": 0, "type": "normal"}],
}
ENVELOPE = {"trigger": "cron", "source": "nightly", "workflow_id": "foreign", "data": {"n": 1}}


async def start_as_go_does(bench, payload):
    run_id = new_id()
    event = {"type": "workflow.started", "run_id": run_id, "step_id": "", "payload": payload}
    await bench.store.publisher.store(f"history.{run_id}", json.dumps(event).encode())
    return run_id


@pytest.mark.parametrize(
    ("payload", "input"), [({"workflow_def": FLOW, "input": [1]}, [1]), (ENVELOPE, ENVELOPE), (FLOW, None)]
)
async def test_each_start_of_the_go_implementation_runs(bench, payload, input):
    await bench.services.workflows.register(FLOW)
    run_id = await start_as_go_does(bench, payload)

    assert (await bench.take(run_id, "a")).get("input") == input
    await bench.report(run_id, "a", "out")
    assert (await bench.ended(run_id))["output"] == "out"


@pytest.mark.parametrize(
    ("payload", "cause"),
    [
        ({"workflow_def": FLOW | {"steps": []}}, "steps"),
        (ENVELOPE | {"workflow_id": "ghost"}, "ghost"),
        (3, ""),
    ],
)
async def test_a_start_that_cannot_run_fails_with_the_cause(bench, payload, cause):
    run = await bench.ended(await start_as_go_does(bench, payload))

    assert run["status"] == "failed"
    assert run["error"].startswith("cannot start") and cause in run["error"]


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (b"\xff", "unreadable"),
        (b'{"type": "step.completed", "run_id": "another"}', "run_id"),
        (b'{"type": "step.completed", "step_id": "a"}', "no run"),
        (b" " * 65_500, "unreadable"),
    ],
    ids=["not JSON", "wrong run", "unknown run", "too large to keep whole"],
)
async def test_an_event_of_no_run_is_dead_lettered_and_acked(bench, body, cause):
    run_id = new_id()
    await bench.store.publisher.store(f"history.{run_id}", body)

    [letter] = await until(lambda: bench.stored(subjects.DEAD_LETTERS, f"dead.{run_id}.>"))
    assert cause in letter.header("Dagnats-Dlq-Error")
    assert letter.data and body.startswith(letter.data)
    await bench.acked()
