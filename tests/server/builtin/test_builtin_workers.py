"""A node with built-in workers and no orchestrator, whose side is played by hand."""

import asyncio
import contextlib
import json

import psutil
import pytest
from aiohttp import web

from dagnats.jetstream.options import NatsOptions
from dagnats.store.store import Store
from tests.support import Server, free_port, until
from tests.support.servers import has_exited
from tests.support.tasks import Engine

# Leaves the ids of itself and of a child that ignores SIGTERM in a file named after the run.
# It reads first: a command gets its input once the guardian knows of it.
FAMILY = 'read input; trap "" TERM; sleep 300 & trap - TERM; echo $$ $! > "$DAGNATS_RUN_ID"; '
COMMANDS = {
    "cat": "cat /dev/stdin",
    "words": "echo $HOME; *",
    "quiet": "true",
    "variables": ["sh", "-c", "env | grep ^DAGNATS_ | sort"],
    "fails": ["sh", "-c", "seq 100000 >&2; echo the cause >&2; exit 3"],
    "absent": "./no-such-program",
    "endless": "yes",
    "binary": r"printf '\377'",
    "hangs": ["sh", "-c", FAMILY + "wait"],
    "leaves": ["sh", "-c", FAMILY + "echo done"],
}


@pytest.fixture(scope="module")
def port():
    return free_port()


@pytest.fixture(scope="module")
def node(tmp_path_factory, port):
    server = Server(tmp_path_factory.mktemp("builtin"), roles="bridge", api_token="a-secret-of-the-server")
    url = f"http://127.0.0.1:{port}/hook?key=secret"
    entries = {f"worker.{name}.exec": command for name, command in COMMANDS.items()} | {
        "worker.slow.exec": COMMANDS["hangs"],
        "worker.slow.timeout": "2s",
        "worker.hook.http": url,
        "worker.hook.http_method": "PUT",
        "worker.hasty.http": url,
        "worker.hasty.timeout": "50ms",
    }
    (server.dir / "dagnats.yaml").write_text(json.dumps(entries))
    try:
        yield server.start()
        assert "Traceback" not in server.log
    finally:
        server.kill()


@pytest.fixture
async def engine(node):
    store = await Store.open(NatsOptions(node.nats_url), "test")
    yield Engine(store)
    await store.close()


async def outcome(engine, task_type, input=None, **fields):
    return (await engine.result(await engine.send(task_type, input, **fields)))["payload"]


async def family_of(node, run_id):
    file = node.dir / run_id
    pids = await until(lambda: file.exists() and file.read_text().split(), what="the command's start")
    assert len(pids) == 2
    family = []
    for pid in pids:
        with contextlib.suppress(psutil.NoSuchProcess):
            family.append(psutil.Process(int(pid)))
    return family


async def all_gone(family):
    await until(lambda: all(map(has_exited, family)), what="the end of the process group")


async def test_input_goes_in_on_stdin_and_output_is_json_or_text(engine):
    large = {"n": 10**30, "text": "$(exit 1) é" * 100_000}
    assert await outcome(engine, "cat", large) == large
    assert await outcome(engine, "words", large) == "$HOME; *"
    assert await outcome(engine, "quiet") is None


async def test_a_command_gets_its_ids_and_none_of_the_servers_settings(engine):
    variables = await outcome(engine, "variables", run_id="r1", attempt=3)
    assert variables.split() == ["DAGNATS_RETRY_COUNT=2", "DAGNATS_RUN_ID=r1", "DAGNATS_STEP_ID=a"]


@pytest.mark.parametrize(
    ("task_type", "start", "end", "kind"),
    [
        ("fails", "sh exited with status 3: ", "100000 the cause", "retriable"),
        ("absent", "cannot run ./no-such-program", "No such file or directory", "retriable"),
        ("endless", "the output is too large", "10 MiB", "non_retriable"),
        ("binary", "the output is neither JSON nor UTF-8", "byte 0", "non_retriable"),
    ],
)
async def test_a_command_that_fails_says_why(engine, task_type, start, end, kind):
    failure = await outcome(engine, task_type)
    assert failure["error"].startswith(start) and failure["error"].endswith(end)
    assert failure["failure_type"] == kind


async def test_the_whole_process_group_ends_with_its_task(engine, node):
    cancelled, timed_out, finished = [await engine.send(name) for name in ("hangs", "slow", "leaves")]
    families = [await family_of(node, run_id) for run_id in (cancelled, timed_out, finished)]
    assert [has_exited(process) for process in families[0]] == [False, False]
    engine.withdraw(cancelled)
    for family in families:
        await all_gone(family)
    assert (await engine.result(finished))["payload"] == "done"
    assert (await engine.result(timed_out))["payload"]["error"] == "sh did not finish within 2s"
    assert await engine.results(cancelled) == []


async def test_a_killed_worker_takes_its_commands_along_and_is_replaced(engine, node):
    run_id = await engine.send("hangs")
    family = await family_of(node, run_id)
    starts = node.log.count("takes tasks")
    family[0].parent().kill()
    await all_gone(family)
    # A task that is sent sooner may go to the dead worker's pull, and wait out its ack wait.
    await until(lambda: node.log.count("takes tasks") > starts, what="its replacement")
    await engine.store.bucket("workflow_runs").put(f"run.{run_id}", b'{"status":"cancelled","seq":2}')
    assert await outcome(engine, "quiet") is None


async def test_a_url_gets_the_input_and_its_answer_decides(engine, port):
    async def hook(request):
        asked = await request.json()
        if asked == "echo":
            return web.json_response([request.method, request.headers["Dagnats-Run-Id"]])
        if asked == "wait":
            await asyncio.Event().wait()
        if asked == "flood":
            return web.Response(body=b"x" * (11 << 20))
        return web.Response(status=asked, text="said\nso", headers={"Retry-After": "7", "Location": "/hook"})

    unreachable = (await outcome(engine, "hook"))["error"]
    host = f"127.0.0.1:{port}"
    assert unreachable.startswith(f"cannot reach {host}") and "secret" not in unreachable
    app = web.Application()
    app.router.add_route("*", "/hook", hook)
    runner = web.AppRunner(app, handler_cancellation=True)
    await runner.setup()
    try:
        await web.TCPSite(runner, "127.0.0.1", port).start()
        assert await outcome(engine, "hook", "echo", run_id="r2") == ["PUT", "r2"]
        assert await outcome(engine, "hook", 201) == "said\nso"
        for status in (307, 500):
            failure = {"error": f"{host} answered {status}: said so", "failure_type": "retriable"}
            assert await outcome(engine, "hook", status) == failure
        assert (await outcome(engine, "hook", 429))["retry_after_ms"] == 7000
        assert "too large" in (await outcome(engine, "hook", "flood"))["error"]
        assert (await outcome(engine, "hasty", "wait"))["error"] == f"{host} did not answer within 50ms"
    finally:
        await runner.cleanup()
