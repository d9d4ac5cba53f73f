"""The REST and request-reply APIs, on the shared server."""

import asyncio
import base64
import gzip
import io
import json
import re

import aiohttp
import jsonschema_rs
import msgspec
import pytest
from yarl import URL

from dagnats.jetstream.connection import Connection, NatsOptions
from dagnats.server.bridge.access import Access
from dagnats.server.bridge.routes import GROUPS
from dagnats.server.bridge.routes.runs import RunObject
from tests.support import until
from tests.support.http import Api, frames

NO_RUN = "0" * 32


@pytest.fixture
async def flow(api, unique):
    return await api.register(unique("flow"))


async def fail_next(api, flow):
    task = await api.take(flow)
    await api.resolve(task, "fail", error="broken", failure_type="permanent")
    assert (await api.ended(task["run_id"]))["status"] == "failed"


async def test_workflows_keep_their_revisions(api, unique):
    name = unique("flow")
    path, text = f"/workflows/{name}", f"name: {name}\nsteps:\n  - {{id: old, task: t}}\n"
    first = await api.post("/workflows", data=text, headers={"Content-Type": "application/yaml"})
    await api.register(name)
    assert await api.get(path) in await api.get("/workflows")
    assert (await api.get(path))["steps"][0]["id"] == "a"
    assert (await api.get(f"{path}?revision={first['revision']}"))["steps"][0]["id"] == "old"
    assert (await api.call("GET", f"/workflows/other?revision={first['revision']}")).status == 404
    assert [(await api.call(method, path)).status for method in ("DELETE", "DELETE", "GET")] == [
        200,
        404,
        404,
    ]


async def test_a_run_from_start_to_end(api, flow):
    value, key = {"n": 2**70, "text": "žluť " * 100_000}, {"Idempotency-Key": "once"}
    run_id = await api.start(flow, value, headers=key)
    assert await api.start(flow, value, headers=key) == run_id
    waiting = await api.get(f"/runs/{run_id}?wait=10ms")
    assert (waiting["status"], waiting["input"]) == ("running", value)
    ending = asyncio.create_task(api.ended(run_id))
    await api.resolve(await api.take(flow), "complete", output=[1])
    run = await ending
    assert (run["status"], run["output"], run["steps"]["a"]["output"]) == ("completed", [1], [1])
    assert base64.b64decode((await api.get(f"/runs/{run_id}"))["steps"]["a"]["output"]) == b"[1]"
    for shown in waiting, run:
        msgspec.convert(shown, RunObject)  # which refuses a field that OpenAPI does not have
    for action in "cancel", "resume", "signal/go":
        assert (await api.call("POST", f"/runs/{run_id}/{action}")).status == 409


async def test_lists_filter_and_page(api, flow, unique):
    run_ids = (await api.post("/runs/bulk", {"workflow_id": flow, "inputs": [1, 2, 3, 4, 5]}))["run_ids"]
    await api.start(await api.register(unique("other")))
    await api.post(f"/runs/{run_ids[0]}/cancel")

    async def counted():
        counts = [await api.get(f"/runs/count?workflow={flow}&status={s}") for s in ("cancelled", "running")]
        return counts == [{"count": 1}, {"count": 4}]

    await until(counted)
    pages, cursor = [], ""
    while cursor is not None:
        answer = await api.call("GET", f"/runs?workflow={flow}&limit=2&view=summary&cursor={cursor}")
        pages.append([run["run_id"] for run in answer.body])
        cursor = answer.headers.get("X-Next-Cursor")
    assert [len(page) for page in pages] == [2, 2, 1]
    assert [run_id for page in pages for run_id in page] == run_ids[::-1]
    [cancelled] = await api.get(f"/runs?workflow={flow}&status=cancelled,failed&after=1h")
    assert (cancelled["input"], list(cancelled["steps"])) == (1, ["a"])
    assert (await api.post("/runs/cancel", {"workflow_id": flow}))["cancelled"] == run_ids[1:]


async def test_events_and_streamed_output_are_live(api, flow):
    run_id = await api.start(flow)
    task, url, live = await api.take(flow), f"{api.url}/runs/{run_id}", {"Accept": "text/event-stream"}
    async with (
        api.session.get(f"{url}/events", headers=live) as log,
        api.session.get(f"{url}/stream") as output,
    ):
        await api.resolve(task, "stream", data={"word": "two\nlines"})
        await api.resolve(task, "complete")
        followed, streamed = await frames(log), await frames(output)
    assert [(frame["event"], json.loads(frame["data"])) for frame in streamed] == [
        ("chunk", {"step_id": "a", "attempt": 1, "data": {"word": "two\nlines"}}),
        ("end", {"status": "completed"}),
    ]
    assert (followed[0]["event"], followed[-1]["event"]) == ("workflow.started", "workflow.completed")
    assert [json.loads(frame["data"]) for frame in followed] == await api.get(f"/runs/{run_id}/events")
    async with api.session.get(f"{url}/events", headers=live | {"Last-Event-ID": followed[0]["id"]}) as rest:
        assert await frames(rest) == followed[1:]


async def test_a_signal_reaches_the_task(api, flow):
    run_id = await api.start(flow)
    await api.post(f"/runs/{run_id}/signal/go", {"ok": 1})
    assert await api.resolve(await api.take(flow), "wait_signal", name="go", timeout_ms=20_000) == {"ok": 1}


async def test_a_failed_run_is_replayed_resumed_and_retried(api, flow):
    run_id = await api.start(flow, "old")
    await fail_next(api, flow)
    [letter] = await until(lambda: api.get(f"/dead-letters?run_id={run_id}"))
    path = f"/dead-letters/{letter['sequence']}"
    assert json.loads(base64.b64decode((await api.get(path))["body"]))["input"] == "old"
    for again in f"{path}/replay", f"/runs/{run_id}/resume":
        await api.post(again)
        await fail_next(api, flow)
    for body, expected in (None, "old"), ({"input": None}, None), ({"input": "new"}, "new"):
        new_id = (await api.post(f"/runs/{run_id}/retry", body))["new_run_id"]
        assert (await api.get(f"/runs/{new_id}")).get("input") == expected

    async def retried():
        return (await api.post("/runs/retry", {"workflow_id": flow, "mode": "replay"}))["retried"]

    assert await until(retried) == [{"original_run_id": run_id}]


async def test_an_approval_and_an_event_release_their_steps(api, server, unique):
    match = {"left": "id", "op": "eq", "right": "input.id"}
    wait = {"event": unique("paid"), "match": match, "timeout": "1m"}
    flow = await api.register(
        unique("flow"),
        {"id": "ok", "type": "approval", "config": {"timeout": "1m", "subject": unique("ask")}},
        {"id": "paid", "type": "wait_for_event", "config": wait},
    )
    connection, asked = await Connection.open(NatsOptions(server.nats_url), "test"), []
    try:
        connection.subscribe(unique("ask"), asked.append)
        await connection.flush()
        run_id = await api.start(flow, {"id": 7})
        token = json.loads((await until(lambda: asked))[0].data)["token"]
    finally:
        await connection.close()
    [pending] = await until(lambda: api.get(f"/approvals?run_id={run_id}"))
    assert (pending["step_id"], token in str(pending)) == ("ok", False)
    path = f"/runs/{run_id}/approval/ok?action=approve&token="
    assert [(await api.call("POST", path + each, "fine")).status for each in ("", "x", token)] == [
        400,
        401,
        200,
    ]
    await api.post(f"/events/{unique('paid')}", {"id": 7})
    assert (await api.ended(run_id))["output"] == {"ok": "fine", "paid": {"id": 7}}


async def test_queues_show_tasks_that_no_worker_has_asked_for(api, flow):
    async def queue_is(**expected):
        return {"name": flow, **expected} in await api.get("/queues")

    await api.post("/runs/bulk", {"workflow_id": flow, "inputs": [1, 2]})
    await until(lambda: queue_is(waiting=2, running=0, served=False))
    await api.take(flow)
    await until(lambda: queue_is(waiting=1, running=1, served=True))
    assert "TASK_QUEUES" in [stream["name"] for stream in await api.get("/streams")]


async def test_the_api_on_nats(api, server, unique):
    connection, name = await Connection.open(NatsOptions(server.nats_url), "test"), unique("flow")

    async def ask(subject, body):
        data = body if isinstance(body, bytes) else json.dumps(body).encode()
        return json.loads((await connection.request(f"api.{subject}", data, timeout=20)).data)

    try:
        assert (await ask("workflows.register", {"name": name, "steps": [{"id": "a", "task": name}]}))["name"]
        run_id = (await ask("runs.start", {"workflow": name, "input": 5}))["run_id"]
        assert await ask("runs.get", run_id.encode()) == await api.get(f"/runs/{run_id}")
        for subject in "workflows.register", "runs.start", "runs.get":
            assert list(await ask(subject, b"\xff>")) == ["error"]
    finally:
        await connection.close()


async def test_openapi_describes_every_route_and_what_it_answers(api, flow):
    document = await api.get("/openapi.json")
    fixed = [group for group in GROUPS if group.access is not Access.HOOK]  # triggers choose the others
    routes = {(route.method.lower(), route.path) for group in fixed for route in group.routes}
    described = {(m, path): op for path, item in document["paths"].items() for m, op in item.items()}
    operations = {key: op for key, op in described.items() if op["tags"] != ["hooks"]}
    assert (document["openapi"], len(operations)) == ("3.1.0", len(routes))
    assert all(operation["summary"] for operation in operations.values())
    schemas = document["components"]["schemas"]
    assert set(re.findall(r'#/components/schemas/([^"]+)', json.dumps(document))) <= schemas.keys()
    values = {"run_id": await api.start(flow), "name": flow}
    for path in "/workflows/{name}", "/runs/{run_id}", "/runs/{run_id}/events", "/shards", "/workers":
        schema = operations["get", path]["responses"]["200"]["content"]["application/json"]["schema"]
        assert schema
        jsonschema_rs.validate(
            schema | {"components": document["components"]}, await api.get(path.format(**values))
        )


@pytest.mark.parametrize(
    ("request_line", "body", "status", "cause"),
    [
        ("POST /runs", b"", 400, "empty"),
        ("POST /runs", b"{", 400, "invalid JSON"),
        ("POST /runs", b'{"workflow": "\xff"}', 400, "invalid JSON"),
        ("POST /runs", b'{"workflow": "\\ud800"}', 400, "invalid JSON"),
        ("POST /runs", b'{"workflow": 5}', 400, "workflow"),
        ("POST /runs", b'{"workflow": "a.>\\r\\n"}', 400, "not found"),
        ("POST /runs", b'{"workflow": "w", "input": ' + b"[" * 50_000, 400, "deep"),
        ("POST /runs/bulk", b'{"workflow_id": "w", "inputs": []}', 400, "1 to 1000"),
        ("POST /runs/retry", b'{"workflow_id": "w", "mode": "x"}', 400, "rerun"),
        ("POST /workflows", b"[" * 50_000, 400, "deep"),
        ("POST /events/a.%3E", b"{}", 400, "event name"),
        ("POST /events/a", b"not json", 400, "event body"),
        (f"POST /runs/{NO_RUN}/signal/go", bytes(2**20 + 1), 413, "1048576"),
        (f"POST /runs/{NO_RUN}/approval/a?token=t&action=x", b"", 400, "action"),
        (f"POST /runs/{NO_RUN}/cancel", b"", 404, "run not found"),
        (f"GET /runs/{NO_RUN}?wait=soon", b"", 400, "wait"),
        (f"GET /runs/{NO_RUN}?wait=1s", b"", 404, "run not found"),
        (f"GET /runs/{NO_RUN}/events?follow=true", b"", 404, "run not found"),
        ("GET /runs/*/stream", b"", 404, "run not found"),
        ("GET /runs/a%20b%0D%0A%FF/events", b"", 404, "run not found"),
        ("GET /workflows/%3E", b"", 404, "not found"),
        ("GET /runs?status=done", b"", 400, "completed"),
        ("GET /runs?cursor=x", b"", 400, "cursor"),
        ("GET /runs?after=yesterday", b"", 400, "yesterday"),
        ("GET /dead-letters?limit=0", b"", 400, "limit"),
        ("GET /dead-letters/-1", b"", 404, "not found"),
        ("GET /nothing", b"", 404, "Not Found"),
        ("PUT /runs", b"", 405, "Not Allowed"),
    ],
    ids=lambda value: str(value)[:30],
)
async def test_a_bad_request_gets_one_line_with_the_cause(api, request_line, body, status, cause):
    method, path = request_line.split()
    async with api.session.request(
        method, URL(api.url + path, encoded=True), data=io.BytesIO(body)
    ) as answer:
        [line] = (await answer.text()).splitlines()
    assert answer.status == status, line
    assert cause in line


async def test_a_large_body_is_refused_before_it_is_sent_or_unpacked(api, server):
    reader, writer = await asyncio.open_connection("127.0.0.1", server.http_port)
    writer.write(b"POST /runs HTTP/1.1\r\nHost: localhost\r\nContent-Length: 999999999\r\n\r\n{")
    assert b" 413 " in await reader.readline()
    writer.close()
    packed = gzip.compress(bytes(20 << 20), 1)
    assert (await api.call("POST", "/runs", data=packed, headers={"Content-Encoding": "gzip"})).status == 413


async def test_stalled_uploads_hold_up_only_other_large_ones(make_server):
    server = await asyncio.to_thread(make_server(roles="bridge").start)
    size, writers = 8_000_000, []
    async with aiohttp.ClientSession() as session:
        api = Api(session, server.http)

        async def large_one_is(status):
            answer = await api.call("POST", "/runs", data=io.BytesIO(b" " * size))
            return answer.status == status and answer

        for _ in range(16):
            writers.append(writer := (await asyncio.open_connection("127.0.0.1", server.http_port))[1])
            writer.write(b"POST /runs HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n" % size)
            writer.write(bytes(size - 1))
            await writer.drain()
        assert (await until(lambda: large_one_is(429))).headers["Retry-After"] == "1"
        await api.start(await api.register("small"))
        for writer in writers:
            writer.close()
        await until(lambda: large_one_is(400))
    assert "Traceback" not in server.log


@pytest.mark.parametrize("header", [{"Origin": "https://other.example"}, {"Host": "other.example"}], ids=str)
async def test_without_a_token_other_sites_are_refused(api, header):
    assert (await api.call("GET", "/workflows", headers=header)).status == 403
    assert (await api.call("HEAD", "/health", headers=header)).status == 200
    assert await api.get("/health/cluster", headers=header) == {"mode": "standalone", "ok": True}


async def test_openapi_has_the_paths_of_enabled_triggers(api, unique):
    hook, off, quote = (
        f"/{root}/{unique(name)}" for root, name in [("hooks", "a"), ("hooks", "b"), ("api", "c")]
    )
    triggers = [
        {"id": unique("a"), "webhook": {"path": hook, "secret": "not-for-readers"}},
        {"id": unique("b"), "webhook": {"path": off}, "enabled": False},
        {"id": unique("c"), "http": {"path": quote, "method": "GET", "idempotency_header": "Key"}},
    ]
    await api.register(unique("flow"), triggers=triggers)
    paths = (await api.get("/openapi.json"))["paths"]
    assert off not in paths and "not-for-readers" not in str(paths)
    for operation, header in (paths[hook]["post"], "X-Signature-256"), (paths[quote]["get"], "Key"):
        assert (operation["security"], [each["name"] for each in operation["parameters"]]) == ([], [header])


async def test_registering_warns_of_what_is_unlikely_to_be_meant(api, unique):
    async def kinds(*steps, **fields):
        answer = await api.post("/workflows", {"name": unique("flow"), "steps": steps, **fields})
        return [warning["kind"] for warning in answer.get("warnings", [])]

    task, one, two = {"id": "a", "task": "t"}, {"id": "b", "type": "respond"}, {"id": "c", "type": "respond"}
    http = [{"id": unique("t"), "http": {"path": f"/api/{unique('t')}"}}]
    assert await kinds(task, triggers=http) == ["missing_respond", "missing_schemas"]
    assert await kinds(one, triggers=http, output_schema={"type": "object"}) == []
    assert await kinds(one, two) == ["duplicate_respond"]
    either = [
        step | {"depends_on": ["a"], "skip_if": {"step_id": "a", "field": "ok", "op": op, "value": True}}
        for step, op in ((one, "=="), (two, "!="))
    ]
    assert await kinds(task, *either) == ["skip_if"]


async def test_the_read_token_sees_no_approval_token(make_server):
    server = await asyncio.to_thread(make_server(api_token="all", read_token="look", orchestrators=1).start)
    async with aiohttp.ClientSession(headers={"Authorization": "Bearer all"}) as session:
        api, as_reader = Api(session, server.http), {"Authorization": "Bearer look"}
        step = {"id": "ok", "type": "approval", "config": {"timeout": "1m", "subject": "ask"}}
        run = f"/runs/{await api.start(await api.register('flow', step))}"
        token = (await until(lambda: api.get(f"{run}/events?after=1")))[0]["payload"]["token"]
        assert len(token) == 64
        for path in f"{run}/events", f"{run}/events?follow=true&limit=2":
            seen = str(await api.get(path, headers=as_reader))
            assert "(hidden)" in seen and token not in seen
        for path in run, f"{run}/outline?payloads=true", f"{run}/steps/ok", "/runs", "/approvals":
            assert token not in str(await api.get(path, headers=as_reader))
