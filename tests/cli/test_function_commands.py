"""The command line and the HTTP API on the runs of workflow functions."""

import asyncio
import json
import sys
from types import SimpleNamespace

import pytest

from dagnats import PermanentError, Worker, WorkflowContext
from dagnats.definition.file_schema import file_schema
from dagnats.worker.functions import check
from tests.support import until


@pytest.fixture
def worker(server):
    return Worker(server.nats_url, shutdown_timeout=5)


async def double(number: int) -> int:
    return 2 * number


async def waits_at(run, step_id):
    async def probe():
        return "waiting" in (await run.describe())["steps"].get(step_id, {})

    await until(probe)


async def test_messages_state_and_forced_cancels(cli, api, client, worker, unique):
    @worker.workflow(unique("chat"))
    async def chat(ctx: WorkflowContext):
        heard = []
        try:
            while True:
                heard.append(await ctx.receive("say"))
                await ctx.set_state(heard)
        finally:
            await ctx.receive("never")

    async with worker:
        first, second, third = runs = [await client.start(chat) for _ in range(3)]
        for text in ('"one"', '"again"'):
            await cli("run", "send", first.id, "say", text, "--idempotency-key", "k")
        for key, text in (("k", "again"), ("l", "two"), ("l", "again")):
            await api.post(f"/runs/{first.id}/messages/say", text, headers={"Idempotency-Key": key})
        await cli("run", "send", first.id, "say")
        await waits_at(first, "say-4")
        assert '["one","two",null]' in (await cli("run", "inspect", first.id)).stdout
        assert (await api.get(f"/runs/{first.id}/outline?payloads=true"))["state"] == ["one", "two", None]

        both = ("--workflow", chat.name, "--force", "--compensate")
        assert "cannot both" in await cli.error("run", "cancel-all", *both)
        await cli("run", "cancel", first.id)
        await waits_at(first, "never")
        await cli("run", "cancel", first.id, "--force")
        await api.post(f"/runs/{second.id}/cancel?force=true")
        await cli("run", "cancel-all", "--workflow", chat.name, "--force")
        assert [(await api.ended(run.id))["status"] for run in runs] == ["cancelled"] * 3
    assert "finished" in await cli.error("run", "send", third.id, "say")


async def test_a_failure_is_shown_and_redriven(cli, api, client, project, worker, unique):
    async def pay():
        if project.broken:
            raise PermanentError("no funds")

    @worker.workflow(unique("order"))
    async def order(ctx: WorkflowContext):
        await asyncio.gather(ctx.call(unique("echo"), {"n": 1}, name="ask"), ctx.sleep("1ms"))
        await ctx.run(pay)
        return "paid"

    async with worker:
        run = await client.start(order)
        watched = (await cli("run", "watch", run.id, status=1)).stdout
        assert "ask sleep" in watched
        assert "no funds" in watched
        inspected = await cli.json("run", "inspect", run.id)
        assert [each["step_id"] for each in inspected["failures"]] == ["pay", "_function"]
        assert "await ctx.run(pay)\n" in (await cli("run", "inspect", run.id)).stdout
        assert (await api.get(f"/runs/{run.id}/steps/ask"))["input"] == {"n": 1}
        assert "input" not in await api.get(f"/runs/{run.id}/steps/pay")

        project.broken = False
        await cli("dlq", "replay", inspected["dead_letters"][0]["sequence"])
        assert await run.result(timeout=30) == "paid"
    assert (await cli.json("run", "output", run.id))["outputs"] == {"_function": '"paid"'}
    await cli("run", "replay", run.id, "--check")


async def test_an_approval_may_lead_to_a_restart(cli, client, worker, unique):
    @worker.workflow(unique("rounds"))
    async def rounds(left: int, ctx: WorkflowContext):
        await ctx.approval("go", show=left)
        if left:
            ctx.restart(left - 1)

    async with worker:
        run = await client.start(rounds, 1)
        approvals, append = client._services.approvals, client._services.approvals._append

        async def append_slowly(request):
            await append(request)
            await waits_at(run, "go-2")

        await waits_at(run, "go")
        approvals._append = append_slowly
        await run.approve("go")
        await cli("run", "approve", run.id, "go-2")
        await run.result(timeout=30)


async def test_an_http_trigger_answers_with_the_result(api, worker, unique):
    @worker.workflow(unique("quote"))
    async def quote(request: dict, ctx: WorkflowContext):
        return {"price": await ctx.run(double, int(request["data"]["query"]["n"]))}

    quote.on_http(path := f"/api/{quote.name}", method="GET")
    async with worker:
        assert await api.get(f"{path}?n=4") == {"price": 8}
        assert (await api.call("GET", f"{path}?n=x")).body["error"] == "workflow_failed"


def test_files_are_not_offered_the_type_function():
    assert '"function"' not in json.dumps(file_schema())


async def test_check_lists_the_runs_that_new_code_does_not_fit(cli, client, server, unique, monkeypatch):
    ran = []

    async def note(number: int) -> int:
        ran.append(number)
        return number

    def version(change=""):
        worker = Worker(server.nats_url)

        @worker.workflow(unique("flow"))
        async def flow(number: int, ctx: WorkflowContext):
            if change == "new step" or (change == "patch" and await ctx.patched("extra")):
                await ctx.run(note, 0, name="extra")
            if change == "raise":
                raise KeyError("gone")
            await ctx.run(note, min(number, 2) if change == "arguments" else number)
            await ctx.receive("go")
            await ctx.run(note, 100)

        return worker

    async def checked(change, status):
        monkeypatch.setitem(sys.modules, "new_code", SimpleNamespace(worker=version(change)))
        return (await cli("worker", "new_code", "--check", status=status)).stdout

    async def logs():
        return [await cli.json("run", "events", run.id) for run in runs]

    monkeypatch.setattr(check, "MAX_PAGE", 2)
    monkeypatch.setattr(sys, "path", list(sys.path))
    async with version():
        runs = [await client.start(unique("flow"), number) for number in (3, 2, 1)]
        for run in runs:
            await waits_at(run, "go")
    await runs[2].send("go")  # so its next step is due, and is not in its past
    before = await logs()

    assert await checked("", 0) == "Workflow functions: 1. Open runs: 3. Not fitting: 0.\n"
    assert "note:" not in await checked("patch", 0)
    assert (await checked("new step", 0)).count("the new step extra") == 3
    assert (await checked("raise", 1)).count("KeyError") == 3
    line, _ = (await checked("arguments", 1)).splitlines()
    assert runs[0].id in line
    assert "stored step note" in line
    assert (sorted(ran), await logs()) == ([1, 2, 3], before)


async def test_the_output_of_one_step_of_a_failed_run(cli, client, worker, unique):
    def large() -> str:
        return "x" * 2_000_000

    @worker.workflow(unique("broken"))
    async def broken(ctx: WorkflowContext):
        await ctx.run(double, 21)
        await ctx.run(large)
        await ctx.run(int, "no number", name="parse")

    async with worker:
        run = await client.start(broken)
        await cli("run", "watch", run.id, status=1)
    step = ("run", "output", run.id, "--step")
    assert (await cli(*step, "double")).stdout == "42\n"
    assert await cli.json(*step, "large") == large()
    assert "no output: it is failed" in await cli.error(*step, "parse")
    assert "no step 'absent'" in await cli.error(*step, "absent")
