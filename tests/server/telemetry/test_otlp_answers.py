import asyncio
import contextlib

import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer as HttpServer
from opentelemetry.proto.collector.logs.v1 import logs_service_pb2 as logs

from dagnats.jetstream import api
from dagnats.protocol import telemetry, wire
from dagnats.server.exporter import forwarding
from dagnats.server.exporter.collector import Collector, retry_after
from dagnats.server.telemetry.families import Family
from dagnats.server.telemetry.metric_stream import _record
from tests.support import until

NOW = "2026-01-01T00:00:00Z"


@contextlib.asynccontextmanager
async def collecting(answer):
    posts = []

    async def handle(request):
        posts.append((request.match_info["signal"], await request.read()))
        return answer(posts)

    app = web.Application()
    app.router.add_post("/v1/{signal}", handle)
    async with HttpServer(app) as server:
        collector = Collector(str(server.make_url("")), {})
        try:
            yield collector, posts
        finally:
            await collector.close()


@pytest.mark.parametrize(("status", "tries"), [(429, 2), (401, 2), (500, 2), (400, 1)])
async def test_records_wait_unless_the_collector_will_never_take_them(status, tries):
    async with collecting(lambda posts: web.Response(status=200 if posts[1:] else status)) as (to, posts):
        await to.deliver("logs", b"x")
    assert len(posts) == tries


async def test_a_partial_success_is_logged_once_and_not_retried(caplog):
    body = logs.ExportLogsServiceResponse(partial_success={"rejected_log_records": 3, "error_message": "old"})
    async with collecting(lambda _: web.Response(body=body.SerializeToString())) as (collector, posts):
        await collector.deliver("logs", b"x")
        await collector.deliver("logs", b"y")
    assert (len(posts), caplog.text.count("rejected 3 and says 'old'")) == (2, 1)


def test_retry_after_is_seconds_or_a_date():
    headers = ["30", "Thu, 01 Jan 1970 00:01:00 GMT", "", "-1", "nan", "9" * 400]
    assert [retry_after(header, 10) for header in headers] == [30, 50, 0, 0, 0, 3600]


def test_resource_attributes_follow_the_standard_variables():
    given = {"OTEL_RESOURCE_ATTRIBUTES": "a=b%2Cc, service.name=x", "OTEL_SERVICE_NAME": "shop"}
    assert forwarding.resource_attributes(given) == {"a": "b,c", "service.name": "shop"}
    assert forwarding.resource_attributes({"OTEL_RESOURCE_ATTRIBUTES": "a=b,c"}) == {}


def test_metrics_have_units():
    names = ["cpu_seconds_total", "stream_bytes", "runs_total"]
    assert [_record(Family(name, "gauge", "", []), NOW, NOW).unit for name in names] == ["s", "By", "{count}"]


async def test_metrics_that_must_wait_do_not_hold_up_logs(store):
    def answer(posts):
        return web.Response(status=429 if posts[-1][0] == "metrics" else 200, headers={"Retry-After": "600"})

    async with collecting(answer) as (collector, posts):
        tasks = [
            asyncio.create_task(
                forwarding._keep_forwarding(store, collector, signal, {"service.name": "shop"})
            )
            for signal in ("metrics", "logs")
        ]
        try:
            metric = _record(Family("up", "gauge", "", [({}, 1)]), NOW, NOW)
            store.connection.publish(telemetry.METRICS, wire.encode(metric))
            await until(lambda: posts)
            record = {"timestamp": NOW, "severity": "INFO", "body": "hi", "serviceName": telemetry.SERVICE}
            store.connection.publish("telemetry.logs", wire.encode(record))
            await until(lambda: posts[1:])
        finally:
            for task in tasks:
                task.cancel()
    assert [signal for signal, _ in posts] == ["metrics", "logs"]
    sent = logs.ExportLogsServiceRequest.FromString(posts[1][1]).resource_logs[0]
    assert sent.resource.attributes[0].value.string_value == "shop"


async def test_export_goes_on_from_the_first_releases_one_cursor(store):
    for body in ("sent", "waiting"):
        record = {"timestamp": NOW, "severity": "INFO", "body": body, "serviceName": telemetry.SERVICE}
        await store.publisher.store("telemetry.logs", wire.encode(record))
    info = await api.request(store.connection, "STREAM.INFO.TELEMETRY")
    await store.bucket("cursors").put("otlp", wire.encode({"stream_created": info["created"], "seq": 1}))
    async with collecting(lambda _: web.Response()) as (collector, posts):
        task = asyncio.create_task(forwarding._keep_forwarding(store, collector, "logs", {}))
        try:
            await until(lambda: posts)
        finally:
            task.cancel()
    sent = logs.ExportLogsServiceRequest.FromString(posts[0][1]).resource_logs[0].scope_logs[0]
    assert [each.body.string_value for each in sent.log_records] == ["waiting"]
