"""Two bridges on one store, with the engine's side played by hand."""

import asyncio
import json
import shutil
import subprocess
from pathlib import Path

import aiohttp
import pytest

from dagnats import DagNatsError, Worker
from dagnats.jetstream.options import NatsOptions
from dagnats.store.store import Store
from tests.support import NatsServer, Server, until
from tests.support.tasks import Engine

TOKEN = "a-token-for-the-test-bridge"


@pytest.fixture(scope="module")
def bridges(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bridges")
    nats = NatsServer(folder / "nats").start()
    servers = [
        Server(folder / name, nats_url=nats.url, roles="bridge", bridge_token=TOKEN, max_value_bytes="1MiB")
        for name in "ab"
    ]
    try:
        yield [server.start() for server in servers]
        assert not any("Traceback" in server.log for server in servers), [server.log for server in servers]
    finally:
        for program in (*servers, nats):
            program.kill()


@pytest.fixture
async def engine(bridges):
    store = await Store.open(NatsOptions(bridges[0].nats_url), "test")
    yield Engine(store)
    await store.close()


class Caller:
    def __init__(self, session, url):
        self.session, self.url = session, url

    async def post(self, path, data=None, **body):
        async with self.session.post(f"{self.url}/v1/{path}", data=data or json.dumps(body)) as response:
            text = await response.text()
        return response.status, json.loads(text) if response.content_type == "application/json" else text

    async def poll(self, *task_types, timeout_ms=20_000, **fields):
        status, tasks = await self.post("tasks/poll", task_types=task_types, timeout_ms=timeout_ms, **fields)
        assert status == 200, tasks
        return tasks

    async def resolve(self, task, action, **fields):
        return await self.post(f"tasks/{task['task_id']}/resolve", json.dumps({"action": action, **fields}))


@pytest.fixture
async def callers(bridges):
    async with aiohttp.ClientSession(headers={"Authorization": f"Bearer {TOKEN}"}) as session:
        yield [Caller(session, server.http) for server in bridges]


@pytest.fixture
def http(callers):
    return callers[0]


@pytest.fixture
async def task(engine, http, unique):
    await engine.send(
        unique("job"), {"k": 1}, attempt=2, metadata={"m": "1"}, headers="traceparent: 00-ab\r\n"
    )
    [task] = await http.poll(unique("idle"), unique("job"))
    return task


async def test_a_poll_gives_all_that_a_worker_needs(task, unique):
    assert (task["task_type"], task["input"], task["attempt"]) == (unique("job"), {"k": 1}, 2)
    assert (task["metadata"], task["traceparent"]) == ({"m": "1"}, "00-ab")


@pytest.mark.parametrize(
    ("action", "fields", "kind", "payload"),
    [
        ("complete", {"output": [10**30]}, "step.completed", [10**30]),
        ("continue", {"output": 1}, "step.continue", 1),
        ("pause", {"duration_ms": 5}, "step.paused", {"duration_ms": 5, "log_seq": 1}),
        (
            "fail",
            {"error": "no", "failure_type": "permanent"},
            "step.failed",
            {"error": "no", "failure_type": "non_retriable"},
        ),
    ],
)
async def test_a_result_counts_once_through_any_bridge(engine, callers, task, action, fields, kind, payload):
    assert await callers[1].resolve(task, action, **fields) == (200, "")
    [result] = await engine.results(task["run_id"])
    assert (result["type"], result["payload"], result["attempt_number"]) == (kind, payload, 2)
    for caller in callers:
        assert await caller.resolve(task, action, **fields) == (404, "task not found\n")


async def test_bad_resolves_name_the_cause_and_the_task_stays_held(http, task):
    path = f"tasks/{task['task_id']}/resolve"
    for data, status, cause in [
        ("{", 400, "invalid JSON"),
        ("{}", 400, "action is required"),
        ('{"action":"explode"}', 400, "invalid action: explode"),
        ('{"action":"fail","error":1}', 400, "$.error"),
        ('{"action":"pause","duration_ms":3600001}', 400, "duration_ms must be in"),
        ('{"action":"wait_signal","name":"a"}', 400, "timeout_ms must be in"),
        ('{"action":"wait_signal","name":">","timeout_ms":1}', 400, "invalid signal name"),
        ('{"action":"wait_signal","name":"a","timeout_ms":1}', 408, ""),
        ('{"action":"send_signal","run_id":"a.b","name":"c"}', 400, "invalid run id"),
        ('{"action":"complete","attempt":1}', 409, "attempt 2"),
        ('{"action":"complete","output":' + "[" * 200 + "]" * 200 + "}", 400, "nested"),
        ('{"action":"complete","output":"' + "x" * 2**20 + '"}', 413, "too large"),
    ]:
        answer = await http.post(path, data)
        assert (answer[0], cause in answer[1]) == (status, True), answer
    assert await http.resolve(task, "complete") == (200, "")


@pytest.mark.parametrize(
    ("path", "body"),
    [
        ("tasks/poll", {}),
        ("tasks/poll", {"task_types": ["a.*"]}),
        ("tasks/poll", {"task_types": ["a"], "group": "b c"}),
        ("workers/connect", {"task_types": ["a"]}),
        ("workers/connect", {"task_types": ["a"], "worker_id": "a >"}),
    ],
)
async def test_names_that_could_reach_another_subject_are_refused(http, path, body):
    assert (await http.post(path, **body))[0] == 400


async def test_tasks_that_no_poll_waits_for_are_not_kept(engine, callers, unique):
    first, second = callers
    abandoned = asyncio.create_task(first.poll(unique("a"), max_tasks=50))

    async def pulling():
        return (await engine.consumer(unique("a")) or {}).get("num_waiting")

    await until(pulling)
    abandoned.cancel()
    await until(lambda: _negated(pulling()))
    runs = {await engine.send(unique(name)) for name in "aabb"}
    taken = await first.poll(unique("a"), unique("b"))
    assert len(taken) == 1
    while len(taken) < 4:
        taken += await second.poll(unique("a"), unique("b"), max_tasks=4)
    assert {task["run_id"] for task in taken} == runs


async def _negated(awaitable):
    return not await awaitable


async def test_a_silent_worker_loses_its_task(engine, callers, unique):
    await engine.send(unique("job"))
    [task] = await callers[0].poll(unique("job"), lease_ms=1000)
    assert await callers[1].poll(unique("job")) == [task]


async def test_a_worker_is_listed_while_it_is_connected(engine, http, unique):
    directory, body = engine.store.bucket("workers"), {"worker_id": unique("w"), "task_types": ["a"]}
    async with http.session.post(f"{http.url}/v1/workers/connect", json=body) as response:
        assert response.content_type == "text/event-stream"
        assert json.loads((await directory.get(unique("w"))).value)["transport"] == "bridge"
        response.close()
    await until(lambda: _negated(directory.get(unique("w"))))


@pytest.fixture(params=["nats", "bridge"])
def worker(request, bridges):
    if request.param == "nats":
        return Worker(bridges[0].nats_url, shutdown_timeout=0)
    return Worker(bridge_url=bridges[0].http, token=TOKEN, shutdown_timeout=0)


async def async_agent(_, ctx):
    page = await ctx.load_checkpoint(int)
    if page is None:
        await ctx.checkpoint(1)
        ctx.pause(0.25, checkpoint=await ctx.load_checkpoint() + 1)
    await ctx.stream({"page": page})
    await ctx.send_signal("asked", page)
    ctx.continue_loop([await ctx.wait_signal("answer"), ctx.previous()])


def plain_agent(_, ctx):
    page = ctx.blocking.load_checkpoint(int)
    if page is None:
        ctx.blocking.checkpoint(1)
        ctx.pause(0.25, checkpoint=ctx.blocking.load_checkpoint() + 1)
    ctx.blocking.stream({"page": page})
    ctx.blocking.send_signal("asked", page)
    ctx.continue_loop([ctx.blocking.wait_signal("answer"), ctx.previous()])


@pytest.mark.parametrize("agent", [async_agent, plain_agent])
async def test_an_agent_works_alike_on_either_transport(engine, worker, unique, agent):
    worker.task(unique("job"), group="gpu")(agent)
    signals, streamed = engine.store.bucket("signals"), []
    async with worker:
        run_id = await engine.send(unique("job.gpu"))
        engine.connection.subscribe(f"stream.{run_id}.a", lambda message: streamed.append(message.data))
        assert (await engine.result(run_id))["payload"] == {"duration_ms": 250, "log_seq": 1}
        await engine.send(unique("job.gpu"), run_id=run_id, resumed=True, log_seq=2, previous="before")
        assert (await until(lambda: signals.get(f"{run_id}.asked"))).value == b"2"
        await signals.put(f"{run_id}.answer", b'"yes"')

        async def later_results():
            return (await engine.results(run_id))[1:]

        [result] = await until(later_results)
    assert (result["type"], result["payload"]) == ("step.continue", ["yes", "before"])
    assert streamed == [b'{"page":2}']


async def test_a_withdrawal_reaches_a_plain_handler_on_either_transport(engine, worker, unique):
    seen = []

    @worker.task(unique("job"), concurrency=1)
    def waits(_, ctx):
        try:
            ctx.blocking.wait_signal("never")
        finally:
            seen.append(ctx.cancelled)

    async with worker:
        run_id = await engine.send(unique("job"))
        await until(lambda: engine.events(run_id), what="step.started")
        engine.withdraw(run_id)
        assert await until(lambda: seen) == [True]
    assert await engine.results(run_id) == []
    assert (await engine.consumer(unique("job")))["num_ack_pending"] == 0


async def test_misuse_fails_the_step_and_says_why_on_either_transport(engine, worker, unique):
    cases = {
        "the output is too large": lambda _: "x" * 2**20,
        "ctx.blocking.checkpoint()": lambda ctx: ctx.checkpoint(1),
        "at most an hour": lambda ctx: ctx.pause(3601),
        "no signal go within": lambda ctx: ctx.blocking.wait_signal("go", timeout=0.01),
        "invalid signal name": lambda ctx: ctx.blocking.send_signal("a b"),
    }
    worker.task(unique("job"))(lambda cause, ctx: cases[cause](ctx))
    async with worker:
        for cause in cases:
            assert cause in (await engine.result(await engine.send(unique("job"), cause)))["payload"]["error"]


async def test_a_wrong_token_stops_a_worker_at_its_start(bridges):
    worker = Worker(bridge_url=bridges[0].http, token="wrong")
    worker.task("job")(lambda: 0)
    with pytest.raises(DagNatsError, match="401"):
        await worker.__aenter__()


@pytest.mark.skipif(not shutil.which("node"), reason="needs node")
async def test_the_javascript_example_completes_and_fails_tasks(engine, bridges):
    script = Path(__file__).parents[3] / "docs/examples/worker.js"
    with subprocess.Popen([shutil.which("node"), script, bridges[0].http], env=bridges[0].env) as node:
        try:
            assert (await engine.result(await engine.send("shout", {"text": "hi"})))["payload"] == {
                "text": "HI"
            }
            assert "TypeError" in (await engine.result(await engine.send("shout", {})))["payload"]["error"]
        finally:
            node.kill()


async def test_a_bridge_that_stops_takes_results_for_a_while_and_gives_the_rest_back(
    engine, callers, bridges, unique
):
    async def refuses_polls():
        return (await callers[1].post("tasks/poll", task_types=[unique("none")], timeout_ms=50))[0] == 503

    await engine.send(unique("job"))
    [task] = await callers[1].poll(unique("job"))
    await engine.send(unique("job"))
    [finished] = await callers[1].poll(unique("job"))
    waiting = asyncio.create_task(callers[0].poll(unique("job")))
    stopping = asyncio.create_task(asyncio.to_thread(bridges[1].stop))
    try:
        await until(refuses_polls)
        assert (await callers[1].resolve(finished, "complete"))[0] == 200
        assert await stopping == 0
        assert await waiting == [task]
        assert (await callers[0].resolve({"task_id": "no.such"}, "complete"))[0] == 404
    finally:
        await stopping
        await asyncio.to_thread(bridges[1].start)


def lost(times):
    return f"Dagnats-Lost-Deliveries: {times}\r\n"


async def test_a_task_that_was_lost_twice_has_an_answer_to_itself(engine, http, unique):
    for headers in ("", lost(2), "", lost(2)):
        await engine.send(unique("job"), headers=headers)
    answers = []
    while sum(map(len, answers)) < 4:
        answers.append(await http.poll(unique("job"), max_tasks=10))
    assert [len(tasks) for tasks in answers if any(task.get("alone") for task in tasks)] == [1, 1]


async def test_tasks_that_were_lost_three_times_are_lent_one_at_a_time(engine, http, unique):
    for _ in range(2):
        await engine.send(unique("job"), headers=lost(3))
    [first] = await http.poll(unique("job"), max_tasks=10)
    assert await http.poll(unique("job"), timeout_ms=150) == []
    await http.resolve(first, "complete")
    assert len(await http.poll(unique("job"))) == 1


async def test_a_python_worker_runs_such_a_task_alone(engine, bridges, unique):
    worker, running, crowds = Worker(bridge_url=bridges[0].http, token=TOKEN), set(), []

    async def job(name):
        running.add(name)
        crowds.append(set(running))
        await asyncio.sleep(0.1)
        running.remove(name)

    worker.task(unique("job"))(job)
    runs = [
        await engine.send(unique("job"), name, headers=lost(2 * ("lost" in name)))
        for name in ("a", "lost1", "lost2")
    ]
    async with worker:
        for run_id in runs:
            await engine.result(run_id)
    assert sorted(map(sorted, crowds)) == [["a"], ["lost1"], ["lost2"]]


async def test_a_checkpoint_that_is_not_json_fails_the_handler_that_loads_it(engine, bridges, unique):
    worker = Worker(bridge_url=bridges[0].http, token=TOKEN)

    @worker.task(unique("job"))
    async def job(ctx):
        return await ctx.load_checkpoint()

    run_id = await engine.send(unique("job"), attempt=2)
    await engine.store.bucket("checkpoints").put(f"{run_id}.a", b"\xff")
    async with worker:
        assert "checkpoint cannot be read" in (await engine.result(run_id))["payload"]["error"]


@pytest.mark.parametrize("output", [b'"caf\xe9"', b"NaN"])
async def test_a_result_that_is_not_utf8_json_is_refused_and_the_task_kept(http, task, output):
    resolve = b'{"action":"complete","task_id":"%b","output":%b}' % (task["task_id"].encode(), output)
    for path, body in ((f"{task['task_id']}/resolve", resolve), ("resolve", b'{"resolves":[%b]}' % resolve)):
        status, text = await http.post(f"tasks/{path}", body)
        assert (status, text[:12]) == (400, "invalid JSON")
    assert (await http.resolve(task, "complete"))[0] == 200
