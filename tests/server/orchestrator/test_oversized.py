"""The server of these tests takes messages, and values, of up to 64 KiB."""

import pytest

LARGE = "x" * 40_000
FORK = [{"id": "left", "task": "t"}, {"id": "right", "task": "t"}]
BOTH = {"depends_on": ["left", "right"]}


async def finish_fork(bench, run_id):
    await bench.complete(run_id, "left", LARGE)
    await bench.complete(run_id, "right", LARGE)


@pytest.mark.parametrize(
    "join", [{"task": "t"}, {"type": "sub_workflow", "config": {"workflow": "flow"}}], ids=["task", "child"]
)
async def test_a_join_that_fits_no_message_fails_its_step_and_calls_the_handler(bench, join):
    steps = [*FORK, {"id": "join", **BOTH, **join, "on_failure": "mend"}, {"id": "mend", "task": "t"}]
    run_id = await bench.start(steps)
    await finish_fork(bench, run_id)

    assert "too large" in str((await bench.take(run_id, "mend"))["input"])


async def test_a_child_output_that_fits_no_message_fails_the_parent(bench):
    await bench.services.workflows.register({"name": "child", "steps": FORK})
    run_id = await bench.start([{"id": "c", "type": "sub_workflow", "config": {"workflow": "child"}}])
    await finish_fork(bench, (await bench.services.runs.load(run_id)).steps["c"].child_run_id)

    run = await bench.ended(run_id)
    assert run["status"] == "failed"
    assert "output is too large" in run["error"]


async def test_a_run_larger_than_any_message_is_saved_and_read_whole(bench):
    run_id = await bench.start(FORK)
    await finish_fork(bench, run_id)
    await bench.acked()

    assert (await bench.ended(run_id))["output"] == {"left": LARGE, "right": LARGE}
    assert await bench.services.runs.snapshot_difference(run_id) == ""
