import json

from tests.support import until

YEARLY = ("--cron", "@yearly")


async def test_a_run_is_shown_paused_and_cancelled_with_compensation(cli, project, unique):
    echo, child = unique("echo"), await project.register("child", "echo")
    steps = [
        {"id": "book", "task": echo, "compensate": "undo"},
        {"id": "undo", "task": echo},
        {"id": "never", "task": echo, "when": "input.flag"},
        {"id": "each", "type": "map", "config": {"items": "step.book.output.list", "workflow": child}},
        {"id": "ask", "type": "approval", "input": "step.each.output", "config": {"timeout": "1h"}},
    ]
    name = await project.client.register({"name": unique("flow"), "steps": steps})
    run = await project.client.start(name, {"flag": False, "list": [unique("item")]})

    async def is_asked():
        return f'["{unique("item")}"]' in (await cli("run", "approvals")).stdout

    await until(is_asked)
    assert await cli.json("run", "pause", run.id) == {"run_id": run.id, "paused": True}
    [item] = (await run.describe())["steps"]["each"]["map_instances"]
    for command in ("status", "inspect"):
        shown = (await cli("run", command, run.id)).stdout
        assert all(text in shown for text in ("Paused", "its `when` is false", item["child_run_id"]))
    await cli("run", "unpause", run.id)
    assert "Paused" not in (await cli("run", "status", run.id)).stdout
    await cli("run", "cancel", run.id, "--compensate")
    await cli("run", "watch", run.id, status=1)
    assert await run.status() == "cancelled"
    assert (run.id, "undo") in project.calls


async def test_a_schedule_takes_an_input_that_is_replaced_whole(cli, project, unique):
    name, id = await project.register("flow", "echo"), unique("t")

    async def fired(*data):
        run_id = (await cli.json("trigger", "fire", id, *data))["run_id"]
        return json.dumps((await project.client.run(run_id).result(timeout=30)).get("data", "none"))

    assert "--input" in await cli.error("trigger", "create", name, *YEARLY, "--input", "{oops")
    assert "not for" in await cli.error("trigger", "create", name, "--subject", "a", "--input", "1")
    large = json.dumps("x" * 70_000)
    assert "cron.input" in await cli.error("trigger", "create", name, *YEARLY, "--input", large)
    await cli("trigger", "create", name, "--id", id, *YEARLY, "--input", '{"Old": 1}')
    assert (await fired(), await fired("2")) == ('{"Old": 1}', "2")
    for text in ('{"New": null}', "0", "false"):
        await cli("trigger", "update", id, "--input", text)
        assert await fired() == text
    await cli("trigger", "update", id, "--input", "null")
    assert await fired() == '"none"'
    await cli("trigger", "delete", id)
