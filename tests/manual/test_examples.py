"""The programs in docs/examples, run as a user runs them. worker.js is tested with the bridge."""

import asyncio
import json
import runpy
import shlex
import subprocess
import sys
from contextlib import asynccontextmanager
from types import SimpleNamespace

import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer as HttpServer

from dagnats import RunFailed
from dagnats.cli.demo import pipeline as demo
from dagnats.jetstream.options import NatsOptions
from dagnats.testing import Simulation
from tests.manual.pages import ROOT, blocks

EXAMPLES = ROOT / "docs/examples"


@pytest.fixture
def launch(server, tmp_path):
    @asynccontextmanager
    async def launch(example, *arguments, **variables):
        inherited = {name: value for name, value in server.env.items() if not name.startswith("OPENAI_")}
        process = await asyncio.create_subprocess_exec(
            *(sys.executable, EXAMPLES / example, *arguments),
            cwd=tmp_path,
            env=inherited | variables | {"DAGNATS_NATS_URL": server.nats_url},
            stdout=subprocess.PIPE,
        )
        try:
            yield process.stdout
            assert await process.wait() == 0
        finally:
            if process.returncode is None:
                process.kill()
                await process.wait()

    return launch


def load(example):
    return SimpleNamespace(**runpy.run_path(str(EXAMPLES / example)))


async def test_the_pipeline_finds_copies(launch, tmp_path):
    folder = tmp_path.resolve() / "photos"
    (folder / "old").mkdir(parents=True)
    for name, text in {"a": "beach", "old/a": "beach", "same size": "hills", "other": "sea"}.items():
        (folder / name).write_text(text)
    (folder / "link").symlink_to("a")
    async with launch("file_pipeline.py", "photos") as output:
        assert (await output.read()).decode() == f"{folder}/a = {folder}/old/a\n5 bytes are copies\n"


async def test_the_pipeline_reports_a_file_that_has_gone(tmp_path):
    paths = [str(tmp_path / name) for name in ("a", "gone", "b")]
    for name in "ab":
        (tmp_path / name).write_text("beach")
    pipeline = load("file_pipeline.py")
    async with Simulation(pipeline.worker) as sim:
        sim.replace("find_candidates", lambda folder: paths)
        report = await (await sim.start(await sim.register(pipeline.flow), str(tmp_path))).result()
    assert report["duplicates"] == [[paths[0], paths[2]]]
    assert [paths[1] in error for error in report["errors"]] == [True]


async def test_the_demo_goes_on_without_a_file_that_it_cannot_read(tmp_path):
    (tmp_path / "a.py").write_text("import json\n")
    async with Simulation(demo.make_worker(NatsOptions())) as sim:
        sim.replace("find_files", lambda folder: [f"{folder}/gone.py", f"{folder}/a.py"])
        run = await sim.start(await sim.register(demo.flow), str(tmp_path))
        assert await run.result() == {"files": 1, "lines": 1, "most_imported": [["json", 1]]}


async def test_the_new_project_reports_as_many_words_as_asked():
    project = runpy.run_path(str(ROOT / "dagnats/cli/init/template/app.py.txt"))
    async with Simulation(project["worker"]) as sim:
        run = await sim.start(await sim.register(project["flow"]), {"text": "a b\nb", "top": 1})
        assert await run.result() == {"b": 2}


async def test_the_saga_ships_or_undoes_and_never_sells_twice(launch):
    [commands] = [text for _, text in blocks(EXAMPLES / "README.md") if "order_saga.py" in text]
    printed = []
    for line in commands.splitlines():
        async with launch(*shlex.split(line, comments=True)[1:]) as output:
            printed.append((await output.read()).decode().splitlines())
    left = "left: {'euros': 40, 'lamp': 3}"
    assert printed == [
        ["shipped with Posten", left],
        ["compensated: step ship failed: no carrier goes to AQ", left],
        ["shipped with Posten", left],
    ]


def test_a_booking_that_runs_twice_counts_once(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    saga = load("order_saga.py")
    for _ in range(2):
        saga.charge(saga.Order("1", "lamp", 3, "NO"), SimpleNamespace(task_id="run.charge"))
    with pytest.raises(saga.PermanentError, match="not enough"):
        saga.charge(saga.Order("2", "lamp", 1, "NO"), SimpleNamespace(task_id="another-run.charge"))
    with saga.transaction() as shop:
        assert saga.balances(shop) == {"euros": 10, "lamp": 5}


@pytest.fixture
async def model():
    """A fake endpoint that gives its `replies` in turn. A number is the status of an error."""
    fake = SimpleNamespace(replies=[], requests=[])

    async def complete(request):
        assert request.headers["Authorization"] == "Bearer key"
        fake.requests.append(await request.json())
        reply = fake.replies.pop(0)
        if isinstance(reply, int):
            return web.Response(status=reply)
        return web.json_response({"choices": [{"message": {"role": "assistant", **reply}}]})

    app = web.Application()
    app.router.add_post("/v1/chat/completions", complete)
    async with HttpServer(app) as endpoint:
        url = str(endpoint.make_url("/v1"))
        fake.variables = {"OPENAI_BASE_URL": url, "OPENAI_MODEL": "fake", "OPENAI_API_KEY": "key"}
        yield fake


@pytest.fixture
def notes(tmp_path):
    folder = tmp_path / "notes"
    folder.mkdir()
    (folder / "monday.txt").write_text("buy milk")
    (folder / ".hidden").write_text("private")
    (tmp_path / "outside.txt").write_text("private")
    (folder / "link.txt").symlink_to("../outside.txt")
    return folder


def call(name, **arguments):
    function = {"name": name, "arguments": json.dumps(arguments)}
    return {"content": None, "tool_calls": [{"id": name, "type": "function", "function": function}]}


def tool_results(model):
    return [message["content"] for message in model.requests[-1]["messages"] if message["role"] == "tool"]


async def test_the_agent_writes_only_after_approval(launch, server, model, notes):
    proposal = call("propose_file", path="SUMMARY.md", text="Milk.")
    model.replies = [call("list_files"), 503, call("read_file", path="monday.txt"), proposal]
    async with launch("agent.py", "notes", "Summarize", **model.variables) as output:
        assert b"proposes SUMMARY.md:\n\nMilk.\n" in await output.readuntil(b"dagnats run approve")
        run_and_step = (await output.readline()).decode().split()
        assert not (notes / "SUMMARY.md").exists()
        assert server.cli("run", "approve", *run_and_step).returncode == 0
        assert (await output.read()).endswith(b"wrote SUMMARY.md\n")
    assert (notes / "SUMMARY.md").read_text() == "Milk."
    assert tool_results(model) == ["monday.txt", "buy milk"]


@asynccontextmanager
async def simulated_agent(model, notes, monkeypatch):
    for name, value in model.variables.items():
        monkeypatch.setenv(name, value)
    agent = load("agent.py")
    async with Simulation(agent.worker) as sim:
        yield await sim.start(await sim.register(agent.flow), {"folder": str(notes), "goal": "Tidy up"})


async def test_a_rejected_proposal_is_not_written(model, notes, monkeypatch):
    model.replies = [call("propose_file", path="monday.txt", text="")]
    async with simulated_agent(model, notes, monkeypatch) as run:
        await run.reject("approval")
        with pytest.raises(RunFailed, match="rejected"):
            await run.result()
    assert (notes / "monday.txt").read_text() == "buy milk"


async def test_the_agent_stays_in_its_folder_and_may_just_answer(model, notes, monkeypatch):
    paths = ["../outside.txt", "link.txt", ".hidden"]
    model.replies = [
        call(tool, path=path, text="") for tool in ("read_file", "propose_file") for path in paths
    ]
    model.replies.append({"content": "Nothing to do."})
    async with simulated_agent(model, notes, monkeypatch) as run:
        assert await run.result() == "Nothing to do."
    assert tool_results(model) == [f"error: {path} is hidden or outside the folder" for path in paths] * 2
