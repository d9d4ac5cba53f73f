import asyncio
import json
import logging
import os
import uuid

import pytest
from aiohttp import web
from click.testing import CliRunner
from opentelemetry import trace
from opentelemetry.proto.collector.logs.v1.logs_service_pb2 import ExportLogsServiceRequest
from opentelemetry.proto.collector.metrics.v1.metrics_service_pb2 import ExportMetricsServiceRequest
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest

from dagnats import Client, Retry, TaskContext, Worker, WorkflowContext
from dagnats.cli import main
from dagnats.jetstream.connection import Connection, NatsOptions
from dagnats.protocol import trace_context
from dagnats.server.supervisor import settings
from tests.support import Server, free_port, until
from tests.support.http import Api

CALLER = "00f067aa0ba902b7"


def new_context(flags="01"):
    trace_id = uuid.uuid4().hex
    return trace_id, f"00-{trace_id}-{CALLER}-{flags}"


async def cli(server, *arguments, status=0, **env):
    runner = CliRunner(env={"DAGNATS_NATS_URL": server.nats_url, **env}, catch_exceptions=False)
    done = await asyncio.to_thread(runner.invoke, main, arguments)
    assert status is None or done.exit_code == status, done.output
    return done


async def cli_json(server, *arguments):
    return json.loads((await cli(server, *arguments, "--json", status=None)).stdout or "[]")


async def spans_of(server, target, last):
    async def probe():
        spans = await cli_json(server, "trace", target)
        return any(span["name"] == last for span in spans) and spans

    return await until(probe)


@pytest.fixture(scope="module")
def traced(tmp_path_factory):
    """Its collector is away until a test starts one."""
    port = free_port()
    server = Server(
        tmp_path_factory.mktemp("traced"),
        orchestrators=1,
        tracing="on",
        metrics_interval="1s",
        otlp_endpoint=f"http://127.0.0.1:{port}",
        otlp_headers="x-key=open%20sesame",
    )
    server.collector_port = port
    yield server.start()
    server.kill()


async def test_with_tracing_off_a_callers_context_reaches_child_runs_unchanged(server, api, unique):
    child, worker, seen = await api.register(unique("child")), Worker(server.nats_url), []
    parent = await api.register(
        unique("parent"), {"id": "a", "type": "sub_workflow", "config": {"workflow": child}}
    )
    trace_id, context = new_context()
    headers = {"traceparent": context, "tracestate": "a=1"}

    @worker.task(child)
    async def note(_, ctx: TaskContext):
        seen.append((ctx.traceparent, ctx.tracestate))

    async with worker, Client(server.nats_url) as client:
        run_id = await api.start(parent, headers=headers)
        await api.post("/runs/bulk", {"workflow_id": parent, "inputs": [1]}, headers=headers)
        await client.start(parent, **headers)
        await cli(server, "run", "start", parent, TRACEPARENT=context, TRACESTATE="a=1")
        state = trace.TraceState([("a", "1")])
        current = trace.SpanContext(int(trace_id, 16), int(CALLER, 16), False, trace.TraceFlags(1), state)
        with trace.use_span(trace.NonRecordingSpan(current)):
            await client.start_many(parent, [1])
        await until(lambda: len(seen) == 5)
        await api.start(parent)
        await client.start(parent, traceparent="00-x\r\nNats-Msg-Id: 1", tracestate="a=1")
        await until(lambda: len(seen) == 7)

    assert seen == [(context, "a=1")] * 5 + [("", "")] * 2
    assert (await api.ended(run_id))["trace_id"] == trace_id
    assert "was not traced" in (await cli(server, "trace", run_id, status=1)).stderr


async def test_spans_form_one_tree_from_the_caller_to_each_attempt(traced, session):
    api, worker, given = Api(session, traced.http), Worker(traced.nats_url), []
    await api.register("inner", {"id": "each", "type": "map", "task": "work"})
    await api.register(
        "outer",
        {"id": "first", "task": "work", "retry": {"max_attempts": 1, "initial_delay": "1ms"}},
        {"id": "sub", "type": "sub_workflow", "depends_on": ["first"], "config": {"workflow": "inner"}},
    )

    @worker.task
    async def work(_, ctx: TaskContext):
        given.append(trace_context.parse(ctx.traceparent))
        if (ctx.step_id, ctx.attempt) == ("first", 1):
            raise ValueError("\x1b[2Jflaky")
        return [1, 2]

    trace_id, context = new_context()
    async with worker:
        run_id = await api.start("outer", headers={"traceparent": context})
        spans = await spans_of(traced, trace_id, "run outer")

    names = {span["span_id"]: span["name"] for span in spans} | {CALLER: "caller"}
    assert sorted((names[span["parent_span_id"]], span["name"]) for span in spans) == [
        ("caller", "run outer"),
        ("run inner", "step each"),
        ("run outer", "step first"),
        ("run outer", "step sub"),
        *[("step each", "task work")] * 2,
        *[("step first", "task work")] * 2,
        ("step sub", "run inner"),
    ]
    attempts = {(trace_id, span["span_id"], "01") for span in spans if span["name"] == "task work"}
    assert set(given) == attempts
    assert [span["error"] for span in spans if span["error"]] == ["ValueError: \x1b[2Jflaky"]
    tree = (await cli(traced, "trace", run_id[:8])).stdout
    assert "\n        task work" in tree
    assert r"first attempt 1: ValueError: \x1b[2Jflaky" in tree
    assert (await cli_json(traced, "run", "inspect", run_id, "--trace"))["spans"] == spans
    assert [span["trace_id"] for span in await cli_json(traced, "trace", "search", "--workflow=outer")] == [
        trace_id
    ]


async def test_a_run_without_a_caller_is_traced_and_an_unsampled_one_is_not(traced, session):
    api, (_, context) = Api(session, traced.http), new_context("00")
    await api.register("solo")
    unsampled = await api.start("solo", headers={"traceparent": context})
    task = await api.take("solo")
    await api.resolve(task, "complete", output=1)
    await api.ended(unsampled)
    cancelled = await api.start("solo")
    assert (await api.take("solo"))["traceparent"].startswith(f"00-{cancelled}-")
    await api.post(f"/runs/{cancelled}/cancel")

    spans = await spans_of(traced, cancelled, "run solo")

    assert {(span["name"], span["attributes"]["dagnats.status"]) for span in spans} == {
        ("run solo", "cancelled"),
        ("step a", "cancelled"),
    }
    assert task["traceparent"] == context
    assert await cli_json(traced, "trace", unsampled) == []


async def test_logs_of_the_engine_and_of_handlers_are_found(traced, session, caplog):
    caplog.set_level(logging.INFO, "dagnats.task")
    api, worker = Api(session, traced.http), Worker(traced.nats_url, publish_logs=True)
    await api.register("chatty")

    @worker.task
    def chatty(count, ctx: TaskContext):
        for number in range(count):
            ctx.logger.info("line %d \x1b[2J", number)
        raise ValueError("oops")

    async with worker:
        run_id = await api.start("chatty", 3)
        await api.ended(run_id)
        await api.ended(await api.start("chatty", 20_000))
    connection = await Connection.open(NatsOptions(traced.nats_url), "test")
    for subject in ("telemetry.logs", "telemetry.spans", "telemetry.metrics", f"history.{uuid.uuid4().hex}"):
        await connection.request(subject, b"not JSON")
    await connection.close()

    [stray] = await until(lambda: cli_json(traced, "logs", "search", "UNREADABLE", "--service=orchestrator"))
    assert stray["severity"] == "WARN"
    records = await cli_json(traced, "logs", "--run", run_id[:8])
    assert [(each["severity"], each["traceId"]) for each in records] == [("INFO", run_id)] * 3 + [
        ("WARN", run_id)
    ]
    assert await cli_json(traced, "logs", "--trace-id", run_id, "--level=warning") == records[3:]
    shown = (await cli(traced, "logs", "--run", run_id, "--limit=2")).stdout.splitlines()
    assert (shown[0].endswith(r"line 2 \x1b[2J"), shown[-1]) == (True, "    ValueError: oops")
    assert 900 < len(await cli_json(traced, "logs", "--service=worker", "--limit=10000")) < 10_000


async def test_a_collector_gets_all_three_signals_even_those_from_before_it_was_up(traced, session):
    api, spans, metrics, logs, keys = Api(session, traced.http), [], {}, [], []
    await api.register("early", {"id": "a", "type": "sleep", "config": {"duration": "1ms"}})
    run_id = await api.start("early")
    assert (await api.ended(run_id))["status"] == "completed"
    await until(lambda: "cannot be reached" in traced.log)

    async def receive(request):
        keys.append(request.headers["x-key"])
        signal, body = request.match_info["signal"], await request.read()
        if len(keys) == 1:
            return web.Response(status=503)
        if signal == "traces":
            for resource in ExportTraceServiceRequest.FromString(body).resource_spans:
                spans.extend(span for span in resource.scope_spans[0].spans if span.trace_id.hex() == run_id)
        elif signal == "metrics":
            for resource in ExportMetricsServiceRequest.FromString(body).resource_metrics:
                metrics.update((metric.name, metric) for metric in resource.scope_metrics[0].metrics)
        else:
            for resource in ExportLogsServiceRequest.FromString(body).resource_logs:
                logs.extend(record.body.string_value for record in resource.scope_logs[0].log_records)
        return web.Response()

    def early(name, kind):
        points = getattr(metrics[name], kind).data_points if name in metrics else []
        return [point for point in points if point.attributes[0].value.string_value == "early"]

    app = web.Application(client_max_size=16 << 20)
    app.router.add_post("/v1/{signal}", receive)
    runner = web.AppRunner(app)
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", traced.collector_port).start()
    try:
        await until(lambda: len(spans) == 2 and any("cannot be reached" in line for line in logs), 60)
        await until(lambda: any(point.count for point in early("dagnats_run_duration_seconds", "histogram")))
        await until(lambda: "dagnats_processes" in metrics)
    finally:
        await runner.cleanup()

    assert [span.name for span in spans] == ["step a", "run early"]
    assert spans[0].parent_span_id == spans[1].span_id
    assert [point.as_double for point in early("dagnats_runs_started_total", "sum")] == [1]
    assert metrics["dagnats_processes"].WhichOneof("data") == "gauge"
    assert set(keys) == {"open sesame"}
    assert "sesame" not in traced.log


@pytest.mark.parametrize(
    ("text", "is_valid"),
    [
        (f"00-{'a' * 32}-{CALLER}-01", True),
        (f"01-{'a' * 32}-{CALLER}-01-later", True),
        (f"00-{'a' * 32}-{CALLER}-01-later", False),
        (f"00-{'a' * 32}-{CALLER}-01\n", False),
        (f"ff-{'a' * 32}-{CALLER}-01", False),
        (f"00-{'0' * 32}-{CALLER}-01", False),
        (f"00-{'a' * 32}-{'0' * 16}-01", False),
        (f"00-{'A' * 32}-{CALLER}-01", False),
    ],
)
def test_only_a_well_formed_context_is_kept(text, is_valid):
    kept = (f"00-{'a' * 32}-{CALLER}-01", "a=1")
    assert trace_context.checked(text, "a=1") == (kept if is_valid else ("", ""))


def test_settings(monkeypatch, tmp_path):
    monkeypatch.setattr(os, "environ", {"OTEL_EXPORTER_OTLP_ENDPOINT": "http://localhost:4318"})
    (file := tmp_path / "dagnats.yaml").write_text("tracing: on\n")
    loaded = settings.load({}, file).settings
    assert (loaded.tracing, loaded.otlp_endpoint) == ("on", "http://localhost:4318")
    for key, text in [
        ("tracing", "1.5"),
        ("otlp_endpoint", "http://u:hidden@localhost"),
        ("otlp_headers", "hidden"),
    ]:
        with pytest.raises(ValueError, match=settings.flag_name(key)) as refusal:
            settings.load({key: text}, file)
        assert "hidden" not in str(refusal.value)


async def test_each_step_of_a_function_has_a_span_and_counts_across_a_restart(traced, session):
    api, worker, given = Api(session, traced.http), Worker(traced.nats_url), []

    @worker.task
    async def remote():
        pass

    async def flaky(ctx: TaskContext):
        given.append(trace_context.parse(ctx.traceparent).span_id)
        if ctx.attempt == 1:
            raise ValueError("not yet")

    @worker.workflow(retries=Retry(1, delay="1ms"))
    async def talk(again: bool, ctx: WorkflowContext):
        await ctx.receive("say")
        if again:
            await asyncio.gather(ctx.run(flaky), ctx.call(remote), ctx.sleep("1ms"))
            ctx.restart(False)

    trace_id, context = new_context()
    async with worker:
        run_id = await api.start("talk", True, headers={"traceparent": context})
        for text in "ab":
            await api.post(f"/runs/{run_id}/messages/say", text)
        spans = await spans_of(traced, trace_id, "run talk")

    names = {span["span_id"]: span["name"] for span in spans} | {CALLER: "caller"}
    assert sorted((names[span["parent_span_id"]], span["name"]) for span in spans) == [
        ("caller", "run talk"),
        *[("run talk", f"step {step}") for step in ("flaky", "remote", "say", "say-2", "sleep")],
        ("step flaky", "attempt flaky"),
        ("step remote", "task remote"),
    ]
    assert set(given) <= set(names)

    async def counts():
        text = await api.get("/metrics")
        return 'runs_ended_total{workflow="talk",status="completed"} 1' in text and text

    text = await until(counts)
    assert 'runs_started_total{workflow="talk"} 1\n' in text
    assert 'steps_ended_total{workflow="talk",status="completed"} 5\n' in text
    assert 'attempts_failed_total{workflow="talk"} 1\n' in text
