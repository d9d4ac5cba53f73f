"""Pauses, cancels that compensate, and what a run with sources shows."""

import json

import pytest

from dagnats import Conflict, NotFound, RunFailed
from tests.support import until
from tests.support.project import LONG_SLEEP


async def reaches(run, step_id, status):
    async def is_there():
        return (await run.describe())["steps"][step_id]["status"] == status

    await until(is_there)


async def start_saga(project, **fields):
    definition = project.chain(
        "saga", {"task": project.unique("echo"), "compensate": "undo"}, LONG_SLEEP, **fields
    )
    definition["steps"].append(
        {"id": "undo", "task": project.unique("echo"), "input": "failure.original_output"}
    )
    run = await project.client.start(await project.client.register(definition), {"id": 1})
    await reaches(run, "s1", "running")
    return run


async def was_undone(project, run):
    with pytest.raises(RunFailed) as failure:
        await run.result(timeout=30)
    assert (failure.value.status, failure.value.error) == ("cancelled", "")
    return (run.id, "undo") in project.calls


async def test_a_pause_holds_the_next_step_and_may_be_repeated(project, api):
    run = await project.client.start(await project.register("flow", "listen", "echo"))
    await reaches(run, "s0", "running")
    await run.unpause()
    await run.pause()
    assert await api.post(f"/runs/{run.id}/pause") == {"status": "paused", "run_id": run.id}
    await run.signal("go", 5)
    await reaches(run, "s0", "completed")
    for path in ("", "/outline"):
        shown = await api.get(f"/runs/{run.id}{path}")
        assert (shown["status"], shown["paused"]) == ("running", True)
    assert "pause" in shown["steps"][1]["waiting"]
    assert not project.calls

    assert (await api.post(f"/runs/{run.id}/unpause"))["status"] == "unpaused"
    assert await run.result(timeout=30) == 5
    assert "paused" not in await run.describe()
    for action in ("pause", "unpause"):
        assert (await api.call("POST", f"/runs/{run.id}/{action}")).status == 409
        assert (await api.call("POST", f"/runs/unknown/{action}")).status == 404
    with pytest.raises(Conflict):
        await run.pause()
    with pytest.raises(NotFound):
        await project.client.run("unknown").unpause()


async def test_a_cancel_compensates_only_if_it_is_clearly_asked_to(project, api):
    run = await start_saga(project)
    for query in ("compensate=maybe", "compensate=", "compensate"):
        answer = await api.call("POST", f"/runs/{run.id}/cancel?{query}")
        assert (answer.status, "compensate" in answer.body) == (400, True)
    await api.post(f"/runs/{run.id}/cancel?compensate=true")
    assert await was_undone(project, run)
    assert (await api.get(f"/runs/{run.id}/steps/undo"))["input"] == {"id": 1}

    run = await start_saga(project)
    await api.post(f"/runs/{run.id}/cancel?compensate=false")
    assert not await was_undone(project, run)


async def test_many_runs_can_be_cancelled_with_compensation(project):
    run = await start_saga(project)
    await until(lambda: project.client.cancel_runs(project.unique("saga"), compensate=True))
    assert await was_undone(project, run)


async def test_the_body_of_a_cancelling_event_is_not_read_as_the_request(project, unique):
    run = await start_saga(project, cancel_on=[{"event": unique("left"), "compensate": True}])
    await project.client.send_event(unique("left"), {"error": "from outside", "overdue": True})
    assert await was_undone(project, run)


async def test_an_approval_shows_its_input_exactly_or_only_its_size(project, api, session):
    ask = {"type": "approval", "config": {"timeout": "1h"}}
    steps = [{"id": name, "input": f"input.{name}", **ask} for name in ("small", "large")]
    name = await api.register(project.unique("flow"), *steps, {"id": "plain", **ask})
    text = '{"small": {"Sum":1.10}, "large": "%s"}' % ("x" * 70_000)
    run_id = (await api.post("/runs", data=f'{{"workflow": "{name}", "input": {text}}}'))["run_id"]

    async def pending():
        found = {
            each.step_id: each for each in await project.client.list_approvals() if each.run_id == run_id
        }
        return len(found) == 3 and {step: (each.input, each.input_bytes) for step, each in found.items()}

    assert await until(pending) == {"small": ({"Sum": 1.1}, 0), "large": (None, 70_002), "plain": (None, 0)}
    async with session.get(f"{api.url}/approvals?run_id={run_id}") as response:
        listed = await response.text()
    assert '"input":{"Sum":1.10}' in listed
    assert ["input" in each for each in json.loads(listed)].count(True) == 1
    await project.client.run(run_id).approve("small")
    assert (await api.get(f"/runs/{run_id}/steps/small"))["input"] == {"Sum": 1.1}
    await project.client.run(run_id).cancel()


async def test_a_finished_run_shows_its_sources_reasons_inputs_and_children(project, api):
    echo, child = project.unique("echo"), await project.register("child", "echo")
    name = await api.register(
        project.unique("flow"),
        {"id": "list", "task": echo, "input": "input.list"},
        {"id": "never", "task": echo, "when": "input.flag"},
        {
            "id": "each",
            "type": "map",
            "input": {"n": "item", "flag": "input.flag"},
            "config": {"items": "step.list.output", "workflow": child},
        },
    )
    run = await api.ended(await api.start(name, {"list": [7, 8], "flag": False}))
    path, children = (
        f"/runs/{run['run_id']}",
        [i["child_run_id"] for i in run["steps"]["each"]["map_instances"]],
    )
    outline = {step["id"]: step for step in (await api.get(f"{path}/outline"))["steps"]}
    assert outline["never"]["reason"] == run["steps"]["never"]["reason"] == "its `when` is false"
    assert (outline["each"]["sources"], "depends_on" in outline["each"]) == (["list"], False)
    assert (await api.get(f"{path}/steps/list"))["input"] == [7, 8]
    whole, item = await api.get(f"{path}/steps/each"), await api.get(f"{path}/steps/each.map.1")
    assert (whole["input"], [each["child_run_id"] for each in whole["items"]]) == ([7, 8], children)
    assert (item["input"], item["child_run_id"]) == ({"n": 8, "flag": False}, children[1])
