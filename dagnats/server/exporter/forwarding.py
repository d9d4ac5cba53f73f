"""Follows the stream from stored positions, so that a collector's outage or a restart loses nothing."""

import asyncio
import contextlib
import logging
import os
from collections.abc import Mapping
from typing import Any
from urllib.parse import unquote

import msgspec
from msgspec import Struct

from dagnats.jetstream import api
from dagnats.protocol import subjects, wire
from dagnats.protocol.times import MINUTE, format_time, parse_time
from dagnats.runtime.retry import Backoff, retry_while_unavailable
from dagnats.server.exporter import otlp
from dagnats.server.exporter.collector import Collector
from dagnats.server.process import Process
from dagnats.server.telemetry.readings import Reporter
from dagnats.store.cluster.leases import hold_share
from dagnats.store.cluster.members import Member
from dagnats.store.cluster.status import answer_reports
from dagnats.store.store import Store

log = logging.getLogger(__name__)

_NAME = "otlp"  # of its lease, and of the one cursor that the first release kept for all signals
_CONNECT_TIMEOUT_SECONDS = 30.0
_IDLE_SECONDS = 0.5
_FIRST_LOOK_BACK_NS = 5 * MINUTE


class _Cursor(Struct):
    stream_created: str  # a restored store has the cursor, and a new stream
    seq: int


_CURSOR = msgspec.json.Decoder(_Cursor)


async def serve(process: Process, endpoint: str, headers: dict[str, str]) -> None:
    async with contextlib.AsyncExitStack() as stack:
        store = await Store.open(process.nats, "dagnats-exporter", connect_timeout=_CONNECT_TIMEOUT_SECONDS)
        stack.push_async_callback(store.close)
        member = await Member.join(store, role=process.role, node=process.node, slot=process.slot)
        stack.push_async_callback(member.leave)
        answer_reports(store, member)
        Reporter(store, process)
        collector = Collector(endpoint, headers)
        stack.push_async_callback(collector.close)
        attributes = resource_attributes(os.environ)

        async def export(_: str, release: asyncio.Event) -> None:
            async with asyncio.TaskGroup() as group:
                # Each signal has its own position, so one that must wait holds up no other.
                tasks = [
                    group.create_task(
                        _keep_forwarding(store, collector, signal, attributes), name=f"export-{signal}"
                    )
                    for signal in otlp.SIGNALS
                ]
                await release.wait()
                for task in tasks:
                    task.cancel()

        await hold_share(
            store,
            member,
            [_NAME],
            export,
            siblings=1,
            stopping=process.stopping,
            on_settled=process.report_ready,
        )


async def _keep_forwarding(
    store: Store, collector: Collector, signal: str, attributes: dict[str, str]
) -> None:
    await retry_while_unavailable(
        lambda: _forward(store, collector, signal, attributes),
        f"cannot read the {signal} to export",
        Backoff(log, _IDLE_SECONDS),
    )


async def _forward(store: Store, collector: Collector, signal: str, attributes: dict[str, str]) -> None:
    cursors = store.bucket("cursors")
    info = await api.request(store.connection, f"STREAM.INFO.{subjects.TELEMETRY}")
    start: dict[str, Any] = {"start_time": format_time(parse_time(info["ts"]) - _FIRST_LOOK_BACK_NS)}
    key = f"{_NAME}-{signal}"
    for entry in filter(None, [await cursors.get(_NAME), await cursors.get(key)]):
        with contextlib.suppress(wire.Unreadable):
            cursor = wire.decode(_CURSOR, entry.value)
            if cursor.stream_created == info["created"] and cursor.seq <= info["state"]["last_seq"]:
                start = {"seq": max(cursor.seq + 1, start.get("seq", 0))}
    while True:
        page, more = await api.read_page(
            store.connection, subjects.TELEMETRY, next_by_subj="telemetry.>", **start
        )
        if page:
            if "seq" not in start:  # the first page too must outlast a restart
                await cursors.put(key, wire.encode(_Cursor(info["created"], page[0].seq - 1)))
            if body := otlp.request(signal, (stored.message for stored in page), attributes):
                await collector.deliver(signal, body)
            await cursors.put(key, wire.encode(_Cursor(info["created"], page[-1].seq)))
            start = {"seq": page[-1].seq + 1}
        if not more:
            await asyncio.sleep(_IDLE_SECONDS)


def resource_attributes(environment: Mapping[str, str]) -> dict[str, str]:
    """Those that OpenTelemetry's standard variables give."""
    attributes = {}
    try:
        for pair in filter(str.strip, environment.get("OTEL_RESOURCE_ATTRIBUTES", "").split(",")):
            key, equals, value = (_unquote(part) for part in pair.partition("="))
            if not (key and equals):
                raise ValueError(pair)
            attributes[key] = value
    except ValueError:  # the specification discards the whole value
        log.warning("OTEL_RESOURCE_ATTRIBUTES is ignored: write it as key=value,..., in UTF-8")
        attributes = {}
    if name := environment.get("OTEL_SERVICE_NAME"):
        if name.isprintable():
            attributes["service.name"] = name
        else:
            log.warning("OTEL_SERVICE_NAME is ignored: it is not printable UTF-8")
    return attributes


def _unquote(text: str) -> str:
    return unquote(text.strip().encode(), errors="strict")
