import asyncio
import json

from dagnats.client.redrive import AutoRedrive
from tests.support import free_port, until
from tests.support.project import APPROVAL, LONG_SLEEP, wait_for
from tests.support.servers import BIN


async def test_a_workflow_from_file_to_deletion(cli, project, tmp_path):
    definition = project.chain("w", "echo", "echo")
    name = definition["name"]
    (file := tmp_path / "w.json").write_text(json.dumps(definition))
    assert await cli.json("workflow", "validate", file) == {"valid": True, "name": name, "steps": 2}
    assert "created: 2 steps" in (await cli("workflow", "register", file)).stdout
    assert (await cli.json("workflow", "register", "-", input=file.read_text()))["action"] == "updated"
    assert name in (await cli("workflow", "list")).stdout
    assert project.unique("echo") in (await cli("workflow", "show", name)).stdout
    assert await cli.json("workflow", "show", name) in await cli.json("workflow", "list")
    drawn = (await cli("workflow", "graph", name)).stdout
    assert "-->" in drawn and drawn == (await cli("workflow", "graph", file)).stdout
    await cli("workflow", "delete", name)
    assert "not found" in await cli.error("workflow", "show", name)


async def test_every_fault_of_a_file_gets_a_line(cli, tmp_path):
    (file := tmp_path / "w.yaml").write_text("name: a b\nsteps:\n  - {id: a, task: t, retrys: 1}\n")
    faults = (await cli.json("workflow", "validate", file, status=1))["faults"]
    assert len(faults) == 2
    assert (await cli("workflow", "register", file, status=1)).stderr == "".join(
        f"error: {f}\n" for f in faults
    )


async def test_a_completed_run_in_every_view(cli, project):
    name = await project.register("w", "echo")
    done = await cli("run", "start", name, "-", "--output", input='{"n": 12345678901234567890123}')
    assert json.loads(done.stdout) == {"n": 12345678901234567890123}
    (listed,) = (await cli.json("run", "list", "--workflow", name, "--state", "completed", "--since", "1h"))[
        "runs"
    ]
    run_id = listed["run_id"]
    assert f"Started: {run_id}" in done.stderr
    assert run_id in (await cli("run", "list", "--workflow", name)).stdout
    assert (await cli("run", "count", "--workflow", name)).stdout == "1\n"
    assert "completed" in (await cli("run", "status", run_id[:8])).stdout
    assert (await cli.json("run", "status", "--last"))["run_id"] == run_id
    assert (await cli.json("run", "output", run_id))["output"] == json.loads(done.stdout)
    assert "workflow.completed" in (await cli("run", "watch", run_id)).stdout
    (event,) = await cli.json("run", "events", run_id, "--type", "step.completed")
    assert "step.completed" in (await cli("run", "events", run_id, "--step", "s0")).stdout
    assert "agrees" in (await cli("run", "replay", run_id, "--check")).stdout
    states = await cli.json("run", "replay", run_id, "--to", event["seq"] - 1)
    assert {state["run"]["status"] for state in states} == {"running"}
    assert "already finished" in await cli.error("run", "cancel", run_id)


async def test_a_failed_run_is_inspected_and_redriven(cli, project):
    name = await project.register("w", "fragile")
    watched = await cli("run", "start", name, "1", "--watch", "--json", status=1)
    run_id = json.loads(watched.stdout)["run_id"]
    assert "failed" in await cli.error("run", "output", run_id)
    (letter,) = await cli.json("dlq", "list", "--run", run_id)
    assert json.loads(letter["body"])["input"] == 1
    for command in (("run", "inspect", run_id), ("dlq", "list", "--run", run_id)):
        assert "[31mpaper" in (await cli(*command)).stdout  # as text: click would strip a real escape
    assert len((await cli.json("run", "inspect", run_id))["failures"]) == 1
    for command in (("run", "resume", run_id), ("dlq", "replay", letter["sequence"])):
        await cli(*command)
        await cli("run", "watch", run_id, status=1)
    project.broken = False
    await cli("dlq", "replay", "--run", run_id)
    assert await project.client.run(run_id).result(timeout=30) == 1
    again = await cli.json("run", "retry", run_id, "2")
    assert await project.client.run(again["new_run_id"]).result(timeout=30) == 2


async def test_a_waiting_run_is_moved_on_from_outside(cli, project, unique):
    name = await project.register("w", APPROVAL, wait_for(unique("paid")), "listen", APPROVAL)
    run = await project.client.start(name, {"id": 7})
    await until(lambda: cli.json("run", "events", run.id, "--type", "approval.requested"))
    assert run.id in (await cli("run", "approvals")).stdout
    assert "waits for approval" in (await cli("run", "status", run.id)).stdout
    assert "(hidden)" in (await cli("run", "events", run.id, "--full")).stdout
    await cli("run", "approve", run.id, "s0")
    await cli("event", "send", unique("paid"), '{"id": 7}')
    await cli("run", "signal", run.id, "go", '"now"')

    async def heard():
        return (await run.describe())["steps"]["s2"].get("output") == "now"

    await until(heard)
    await cli("run", "reject", run.id, "s3", '"over budget"')
    assert "over budget" in await cli.error("run", "watch", run.id)


async def test_streamed_output_is_printed_until_the_run_ends(project, server):
    run = await project.client.start(await project.register("w", "listen"))
    command = [BIN / "dagnats", "run", "stream", run.id, "--json", "--nats-url", server.nats_url]
    process = await asyncio.create_subprocess_exec(*command, stdout=asyncio.subprocess.PIPE)
    assert json.loads(await process.stdout.readline()) == {"step_id": "s0", "value": "waiting"}
    await run.signal("go", 1)
    rest, _ = await process.communicate()
    assert (json.loads(rest.splitlines()[-1])["value"], process.returncode) == ({"heard": 1}, 0)


async def test_bulk_commands(cli, project):
    name = await project.register("w", LONG_SLEEP)
    assert "input[1]" in await cli.error("run", "bulk", "--workflow", name, "1", "{")
    ids = (
        await cli("run", "bulk", "--workflow", name, "1", "--from-file", "-", input="2\r\n\r\n3")
    ).stdout.split()
    assert len(ids) == 3

    async def all_listed():
        return (await cli.json("run", "cancel-all", "--workflow", name, "--dry-run"))["total"] == 3

    await until(all_listed)
    assert sorted((await cli.json("run", "cancel-all", "--workflow", name))["cancelled"]) == sorted(ids)
    assert (await cli.json("run", "retry-all", "--workflow", name, "--mode", "rerun"))["total"] == 0


async def test_the_deployment_is_shown(cli, project, server):
    pids = {process.pid for process in server.family()}
    shown = await cli.json("shard", "status")
    assert [shard["shard"] for shard in shown["shards"]] == list(range(16))
    assert {shard["pid"] for shard in shown["shards"]} <= pids
    assert all(process["memory_bytes"] for process in shown["processes"])
    assert "orchestrator" in (await cli("shard", "status")).stdout
    assert (await cli.json("status"))["shards_owned"] == 16
    assert project.unique("echo") in (await cli("status", "--detail")).stdout
    assert project.unique("echo") in (await cli("workers", "list")).stdout


async def test_shards_without_an_owner_are_a_failure(cli_for, store, nats_server):
    cli = cli_for(nats_server.url)
    assert {shard["pid"] for shard in (await cli.json("shard", "status", status=1))["shards"]} == {None}
    assert "16 of 16 shards have no live owner" in await cli.error("status")
    assert "no runs yet" in await cli.error("run", "status", "--last")


async def test_mistakes_get_one_line(cli, project, tmp_path):
    name = await project.register("w", "echo")
    mistakes = {
        ("run", "start", "no-such-workflow"): "not found",
        ("run", "start", name, "{oops"): "input",
        ("run", "start", name, f"@{tmp_path}/absent"): "No such file",
        ("run", "status", "deadbeef"): "run not found",
        ("run", "list", "--since", "yesterday"): "neither a time",
        ("run", "list", "--state", "done"): "invalid status",
        ("dlq", "replay", 10**30): "not found",
        ("event", "send", "a b"): "invalid event name",
        ("workflow", "validate", tmp_path): "Is a directory",
        ("clean", "--older-than", "30", "--force"): "not a duration",
        ("clean", "--all"): "--force",
        ("backup", tmp_path / "absent" / "b.zip"): "no folder",
        ("status", "--nats-url", f"nats://user:secret@127.0.0.1:{free_port()}"): "cannot connect",
    }
    for arguments, cause in mistakes.items():
        line = await cli.error(*arguments)
        assert cause in line and "secret" not in line


async def test_dlq_watch_resumes_a_run_only_so_often(project, server):
    run = await project.client.start(await project.register("w", "fragile"), 1)

    async def watched(count, max_replays):
        options = f"--run={run.id} --interval=50ms --max-replays={max_replays} --nats-url={server.nats_url}"
        process = await asyncio.create_subprocess_exec(
            BIN / "dagnats", "dlq", "watch", "--json", *options.split(), stdout=asyncio.subprocess.PIPE
        )
        try:
            async with asyncio.timeout(40):
                records = [json.loads(await process.stdout.readline()) for _ in range(count)]
        finally:
            process.terminate()
            await process.wait()
        return [(record["action"], record["replays"]) for record in records]

    assert await watched(3, max_replays=2) == [("replayed", 1), ("replayed", 2), ("exhausted", 2)]
    project.broken = False
    assert await watched(1, max_replays=3) == [("replayed", 3)]
    assert await run.result(timeout=30) == 1


async def test_a_failed_child_is_redriven_only_through_its_parent(project):
    client, child = project.client, await project.register("child", "fragile")
    run = await client.start(
        await project.register("w", {"type": "sub_workflow", "config": {"workflow": child}})
    )
    await until(lambda: client.list_dead_letters(run_id=run.id))
    [failed] = (await client.list_runs(workflow=child)).runs
    await until(lambda: client.list_dead_letters(run_id=failed.run_id))
    services = client._services
    for run_id, expected in (failed.run_id, []), (run.id, ["replayed"]):
        redrive = AutoRedrive(
            services.dead_letters, services.control, services.runs, max_replays=1, run_id=run_id
        )
        assert [outcome.action async for outcome in redrive.sweep()] == expected


async def test_input_files_may_be_utf16(cli, project, tmp_path):
    name, file = await project.register("w", "echo"), tmp_path / "input.json"
    file.write_text('"žluť 🐟"\r\n', encoding="utf-16")
    assert json.loads((await cli("run", "start", name, f"@{file}", "--output")).stdout) == "žluť 🐟"
    assert (await cli.json("run", "bulk", "--workflow", name, "--from-file", file))["total"] == 1
    file.write_bytes(file.read_bytes()[:-1])
    assert "UTF-8" in await cli.error("run", "start", name, f"@{file}")


async def test_a_doubtful_definition_is_registered_with_a_warning(cli, unique):
    text = json.dumps({"name": unique("w"), "steps": [{"id": id, "type": "respond"} for id in "ab"]})
    for command in "validate", "register":
        assert (
            "warning: the respond steps a and b" in (await cli("workflow", command, "-", input=text)).stderr
        )
