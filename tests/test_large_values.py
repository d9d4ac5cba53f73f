"""Values that fit no message, through a real engine. Its NATS takes 64 KiB, and a value may have 4 MiB."""

import asyncio
import json
import subprocess
from datetime import UTC, datetime, timedelta

import pytest

from dagnats import Client, RunFailed, StepFailed, TooLarge, Worker, WorkflowContext
from dagnats.jetstream.connection import NatsOptions
from dagnats.protocol import subjects, wire
from dagnats.store.objects import Objects
from dagnats.store.store import Store
from dagnats.testing import Simulation
from tests.support import NatsServer, Server
from tests.support.first_release import FirstRelease
from tests.support.waiting import until

LIMIT = 4 << 20
TEXT = "".join(f'{number} é"\\' for number in range(20_000))
PARTS = [TEXT[start : start + 2000] for start in range(0, len(TEXT), 2000)]


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("large")
    (folder / "nats.conf").write_text("max_payload: 65536\n")
    nats = NatsServer(folder / "nats", "-c", str(folder / "nats.conf")).start()
    server = Server(folder / "node", nats_url=nats.url, max_value_bytes=LIMIT, orchestrators=1, bridges=2)
    try:
        yield server.start()
    finally:
        server.kill()
        nats.kill()


class Flows:
    """Workflows whose task types are the names of these handlers, made unique."""

    HANDLERS = {  # noqa: RUF012
        "echo": lambda value: value,
        "upper": lambda text: text.upper(),
        "length": lambda value: len(value),
        "make": lambda size: "x" * size,
    }

    def __init__(self, client, unique, url):
        self.client, self.unique = client, unique
        self.worker = Worker(url)
        for name, handler in self.HANDLERS.items():
            self.worker.task(unique(name))(handler)

    async def register(self, *steps, name="flow", **fields):
        steps = [step | {"task": self.unique(step["task"])} if "task" in step else step for step in steps]
        await self.client.register({"name": self.unique(name), "steps": steps, **fields})
        return self.unique(name)

    async def start(self, value, *steps, **fields):
        return await self.client.start(await self.register(*steps, **fields), value)

    async def result(self, value, *steps, **fields):
        return await (await self.start(value, *steps, **fields)).result(timeout=30)


@pytest.fixture
def idle(client, unique, server):
    return Flows(client, unique, server.nats_url)


@pytest.fixture
async def flows(idle):
    async with idle.worker:
        yield idle


def step(name, task, *after, **fields):
    return {"id": name, "task": task, "depends_on": list(after), **fields}


def mapped(task, **config):
    return [step("list", "echo"), step("each", task, "list", type="map", config=config)]


async def waiting_of(run, step_id):
    return (await run.describe())["steps"][step_id].get("waiting", "")


async def test_a_value_passes_a_chain_and_a_join_and_is_read_over_http(flows, api):
    steps = [step("a", "echo"), step("b", "upper", "a"), step("c", "length", "a")]
    run = await flows.start(TEXT, *steps, step("d", "echo", "b", "c"))

    expected = {"b": TEXT.upper(), "c": len(TEXT)}
    assert await run.result(timeout=30) == expected
    assert await flows.client.run(run.id).result() == expected
    assert await api.get(f"/runs/{run.id}/output") == expected
    shown, size = await api.get(f"/runs/{run.id}"), len(json.dumps(TEXT, ensure_ascii=False).encode())
    assert (shown["input_bytes"], shown["steps"]["a"]["output_bytes"]) == (size, size)
    assert shown["output_bytes"] > size
    assert not {"input", "output"} & shown.keys()
    assert (await api.get(f"/runs/{run.id}/steps/b"))["input_bytes"] == size
    assert await (await run.retry()).result(timeout=30) == expected


async def test_small_outputs_that_add_up_reach_a_join(flows):
    forks = [step(name, "make") for name in "abc"]
    assert await flows.result(40_000, *forks, step("d", "echo", *"abc")) == dict.fromkeys("abc", "x" * 40_000)


async def test_a_map_splits_a_large_array_and_gathers_its_outputs(flows):
    steps = [*mapped("upper"), step("again", "length", "each", type="map")]
    assert await flows.result([*PARTS, TEXT], *steps) == [*map(len, PARTS), len(TEXT)]
    collected = await flows.result(PARTS, *mapped("upper", errors="collect"))
    assert collected == [{"output": part.upper()} for part in PARTS]


@pytest.mark.parametrize(
    ("value", "config", "error"),
    [(TEXT, {}, "needs an array"), (PARTS, {"max_items": 3}, "max_items")],
    ids=["text", "too many"],
)
async def test_a_map_that_cannot_split_its_input_fails(flows, value, config, error):
    with pytest.raises(RunFailed, match=error):
        await flows.result(value, *mapped("echo", **config))


async def test_paths_reach_the_members_of_a_large_object_and_no_further(flows):
    value = {"id": 7, "doc": {"text": TEXT, "rows": PARTS}}
    named = step("b", "echo", "a", input={"n": "input.id", "text": "step.a.output.doc.text"})
    assert await flows.result(value, step("a", "echo"), named, singleton={"mode": "skip", "key": "id"}) == {
        "n": 7,
        "text": TEXT,
    }
    labelled = await flows.start(value, step("a", "length"), labels={"id": "input.id", "doc": "input.doc"})
    assert (await labelled.describe())["labels"] == {"id": "7"}
    with pytest.raises(RunFailed, match=r"cannot read input\.doc\.rows\.3: it is in a large value of \d+"):
        await flows.result(value, step("a", "echo", input="input.doc.rows.3"))


async def test_a_child_takes_and_gives_large_values(flows):
    child = await flows.register(step("x", "upper"), step("y", "length"), name="child")
    steps = [{"id": "c", "type": "sub_workflow", "config": {"workflow": child}}, step("d", "echo", "c")]
    assert await flows.result(TEXT, *steps) == {"x": TEXT.upper(), "y": len(TEXT)}


async def test_a_loop_and_a_compensator_get_large_values_through_the_bridge(idle, server):
    worker, undone = Worker(bridge_url=server.http), []
    worker.task(idle.unique("grow"))(
        lambda text, ctx: ctx.previous() + text if ctx.iteration else ctx.continue_loop(text)
    )
    worker.task(idle.unique("undo"))(lambda failure: undone.append(failure["original_output"]))
    worker.task(idle.unique("fail"))(lambda: 1 / 0)
    loop = step("a", "grow", type="agent_loop", config={"max_iterations": 3}, compensate="undo")
    async with worker:
        with pytest.raises(RunFailed, match="ZeroDivisionError"):
            await idle.result(TEXT, loop, step("b", "fail", "a"), step("undo", "undo"))
    assert undone == [TEXT * 2]


async def test_a_sticky_worker_gets_a_large_task(flows):
    assert await flows.result(
        TEXT, step("a", "echo"), step("b", "length", "a"), sticky="hard", timeout="1m"
    ) == len(TEXT)


def add_function(worker, name, task, child):
    @worker.workflow(name)
    async def function(given: dict, ctx: WorkflowContext):
        if "last" in given:
            return given
        doubled = await ctx.run(lambda: given["text"] * 2, name="double")
        upper = await ctx.call(task, doubled)
        await ctx.sleep(0.4)  # longer than it stays in memory, so it is replayed
        return ctx.restart({"last": await ctx.child(child, upper + doubled)})


async def test_a_function_takes_passes_and_returns_large_values(idle):
    child, name = await idle.register(step("a", "echo"), name="child"), idle.unique("function")
    add_function(idle.worker, name, idle.unique("upper"), child)

    @idle.worker.workflow(idle.unique("greedy"))
    async def greedy(ctx: WorkflowContext):
        with pytest.raises(StepFailed, match="max_value_bytes"):
            await ctx.run(lambda: "x" * LIMIT, name="make")
        return "y" * LIMIT

    async with idle.worker:
        run = await idle.client.start(name, {"text": TEXT})
        assert await run.result(timeout=30) == {"last": TEXT.upper() * 2 + TEXT * 2}
        with pytest.raises(RunFailed, match=f"{LIMIT + 2} bytes, and max_value_bytes"):
            await (await idle.client.start(greedy)).result(timeout=30)


@pytest.mark.slow
async def test_a_simulation_passes_them_too():
    worker, text = Worker(), "x" * 9_000_000
    worker.task("upper")(lambda text: text.upper())
    add_function(worker, "function", "upper", "child")
    async with Simulation(worker) as simulation:
        await simulation.register({"name": "child", "steps": [step("a", "upper")]})
        run = await simulation.start("function", {"text": text})
        assert await run.result() == {"last": text.upper() * 4}


async def test_values_past_the_limit_are_refused_with_their_size(flows, api):
    refusal = rf"{LIMIT + 2} bytes, and max_value_bytes is {LIMIT}"
    with pytest.raises(TooLarge, match=refusal):
        await flows.start("x" * LIMIT, step("a", "echo"))
    with pytest.raises(RunFailed, match=refusal):
        await flows.result(LIMIT, step("a", "make"))
    with pytest.raises(RunFailed, match=r"map's output is too large.*max_value_bytes"):
        await flows.result([LIMIT // 2] * 3, *mapped("make"))


async def test_a_task_waits_for_a_worker_that_starts_later_and_a_lost_object_fails_it(idle, server):
    kept, lost = [await idle.start(TEXT, step("a", "length")) for _ in range(2)]
    assert "bytes from the object store" in await waiting_of(kept, "a")
    store = await Store.open(NatsOptions(server.nats_url), "test")
    objects = Objects(store, subjects.VALUES)
    [info] = [info async for info in objects.scan() if info.name.startswith(lost.id)]
    await objects.delete(info)
    await store.close()

    async with idle.worker:
        assert await kept.result(timeout=20) == len(TEXT)
        with pytest.raises(RunFailed, match=f"is lost: the object {info.name}"):
            await lost.result(timeout=20)


async def test_http_workers_and_callers_get_and_give_the_value_itself(api, unique, session):
    name = await api.register(unique("http"))
    for _ in range(4):  # over new connections, so through either bridge
        run_id = await api.start(name, TEXT, headers={"Connection": "close"})
        [task] = await api.post(
            "/v1/tasks/poll", {"task_types": [name], "timeout_ms": 20_000}, headers={"Connection": "close"}
        )
        assert task["input"] == TEXT
        assert "input_ref" not in task
        await api.resolve(task, "complete", output=PARTS)
        assert (await api.ended(run_id))["status"] == "completed"
        assert await api.get(f"/runs/{run_id}/output") == PARTS


@pytest.mark.slow
async def test_a_scheduled_run_keeps_its_large_input(flows, api):
    name = await flows.register(step("a", "length"), input_schema={"type": "string"})
    run_at = (datetime.now(UTC) + timedelta(seconds=2)).isoformat()
    started = await api.post("/runs", {"workflow": name, "input": TEXT, "run_at": run_at})
    assert started["status"] == "scheduled"

    async def has_started():
        return (await api.call("GET", f"/runs/{started['run_id']}")).status == 200

    await until(has_started)
    assert (await api.ended(started["run_id"]))["output"] == len(TEXT)


@pytest.mark.slow
async def test_the_command_line_reads_and_prints_large_values(flows, server, tmp_path):
    name = await flows.register(step("a", "upper"))
    (path := tmp_path / "input.json").write_text(json.dumps(TEXT))
    done = await asyncio.to_thread(server.cli, "run", "start", name, f"@{path}", "--output")
    assert json.loads(done.stdout) == TEXT.upper(), done.stderr


OLD_CLIENT = """
import asyncio, sys
from dagnats import Client

async def main():
    async with Client(sys.argv[1]) as client:
        run = client.run(sys.argv[2])
        print("waiting", flush=True)
        print(await run.result(timeout=3))

asyncio.run(main())
"""


@pytest.mark.slow
async def test_a_client_of_the_first_release_takes_no_reference_for_an_output(idle, server, tmp_path):
    run = await idle.start(200_000, step("a", "make"))
    command = [*FirstRelease(tmp_path).python, "-c", OLD_CLIENT, server.nats_url, run.id]
    old = await asyncio.create_subprocess_exec(*command, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
    await old.stdout.readline()
    async with idle.worker:
        printed, complaint = await old.communicate()
    assert (printed, old.returncode) == (b"", 1), complaint


@pytest.mark.slow
async def test_a_map_goes_on_through_kills_of_its_node(make_server, nats_server, unique):
    server = make_server(orchestrators=1, nats_url=nats_server.url).start()
    async with Client(server.nats_url) as client:
        flows = Flows(client, unique, server.nats_url)
        async with flows.worker:
            parts = [f"{number:03}x" * 25_000 for number in range(300)]
            run = await flows.start(parts, *mapped("upper", concurrency=4))
            for done in (1, 150):

                async def has_come_so_far(done=done):
                    items = (await run.describe())["steps"]["each"].get("map_instances", [])
                    return sum(item["status"] == "completed" for item in items) >= done

                await until(has_come_so_far, 60)
                await asyncio.to_thread(server.kill)
                await asyncio.to_thread(server.start)
            assert await run.result(timeout=90) == [part.upper() for part in parts]


async def test_a_batch_of_results_that_fits_no_message_reaches_the_bridge_that_holds_it(api, unique):
    name, anew = await api.register(unique("batch")), {"headers": {"Connection": "close"}}
    run_ids = [await api.start(name) for _ in range(12)]
    poll = {"task_types": [name], "timeout_ms": 20_000}
    tasks = [(await api.post("/v1/tasks/poll", poll, **anew))[0] for _ in run_ids]  # from either bridge

    resolves = [{"task_id": task["task_id"], "action": "complete", "output": "x" * 40_000} for task in tasks]
    outcomes = await api.post("/v1/tasks/resolve", {"resolves": resolves})
    assert [each["status"] for each in outcomes] == [200] * 12
    for run_id in run_ids:
        assert (await api.ended(run_id))["output"] == "x" * 40_000


@pytest.mark.parametrize(
    ("reader", "flaw", "error"),
    [
        ("child", {"bytes": 9}, "damaged: it is not JSON"),
        ("map", {"bytes": 9}, "damaged: it is no whole array"),
        ("task", {"bytes": 13, "sha256": "0" * 64}, "is damaged"),
        ("map", "[1,", "names no object"),
    ],
)
async def test_a_reference_that_does_not_match_its_object_fails_the_step(flows, server, reader, flaw, error):
    child = await flows.register(step("a", "echo"), name="child")
    readers = {
        "task": step("b", "echo", "a"),
        "map": step("b", "echo", "a", type="map"),
        "child": {"id": "b", "depends_on": ["a"], "type": "sub_workflow", "config": {"workflow": child}},
    }
    run = await flows.start(None, step("a", "unserved"), readers[reader])
    store, name = await Store.open(NatsOptions(server.nats_url), "test"), f"{run.id}.{'0' * 32}"
    await Objects(store, subjects.VALUES).put(name, b'["abc","def"]')
    size, part = (len(flaw), flaw) if isinstance(flaw, str) else (flaw["bytes"], flaw | {"object": name})
    event = {"type": "step.completed.large", "run_id": run.id, "step_id": "a", "attempt_number": 1}
    event["payload_ref"] = {"bytes": size, "parts": [part]}
    await store.publisher.store(subjects.history(run.id), wire.encode(event), "")
    await store.close()

    with pytest.raises(RunFailed, match=error):
        await run.result(timeout=20)


@pytest.mark.slow
async def test_values_near_the_size_of_a_message_pass_steps_and_children(flows):
    child = await flows.register(step("a", "echo"), name="child")
    spawn = {"id": "c", "depends_on": ["a"], "type": "sub_workflow", "config": {"workflow": child}}
    name = await flows.register(step("a", "echo"), spawn)
    texts = ["x" * (65536 - less) for less in (4099, 4097, 1500, 1200, *range(600, -1, -40))]
    runs = [await flows.client.start(name, text) for text in texts]
    assert [len(await run.result(timeout=30)) for run in runs] == [*map(len, texts)]
