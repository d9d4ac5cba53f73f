"""What nodes and workers have logged about a run."""

import contextlib
from collections import deque
from typing import Annotated

from msgspec import Meta, Struct

from dagnats.client.filters import instant
from dagnats.jetstream.message import Stored
from dagnats.protocol import telemetry, wire
from dagnats.protocol.telemetry import LogRecord
from dagnats.protocol.times import SECOND, format_time, parse_time
from dagnats.server.bridge.access import Access
from dagnats.server.bridge.call import Call
from dagnats.server.bridge.routes.runs import UNKNOWN_RUN, Instant
from dagnats.server.bridge.routing import RouteGroup
from dagnats.server.telemetry.query import catch_up, following

routes = RouteGroup("runs", Access.API)

_MAX_RECORDS = 200
_SEARCH_SECONDS = 2.0
_LATE_NS = 60 * SECOND  # a cancelled handler may log after its run has ended


class RunLogs(Struct):
    """`records` are the last 200 that were found, oldest first."""

    records: list[LogRecord]
    found: int
    next: Annotated[str, Meta(description="The `after` that goes on from here.")]
    is_complete: Annotated[bool, Meta(description="False if the search ran out of time.")]


class _Search(Struct):
    step: Annotated[str, Meta(description="Only this step's records, and its items' if it is a map.")] = ""
    after: Instant = ""
    before: Instant = ""


@routes.add("GET", "/runs/{run_id}/logs", errors=UNKNOWN_RUN, max_calls=16)
async def get_run_logs(call: Call, run_id: str, query: _Search) -> RunLogs:
    """The published log records that name a run, by the time at which they were stored."""
    after_ns, before_ns = instant(query.after), instant(query.before)
    run = await call.services.reader.get(run_id)
    since_ns = max(after_ns or 0, parse_time(run.created_at))
    if before_ns is None and run.finished:
        before_ns = parse_time(run.completed_at) + _LATE_NS
    records: deque[LogRecord] = deque(maxlen=_MAX_RECORDS)
    found, next_ns, needle = 0, since_ns, run_id.encode()

    def on_record(stored: Stored) -> None:
        nonlocal found, next_ns
        if before_ns is not None and stored.time_ns > before_ns:
            follower.caught_up.set()
            return
        next_ns = stored.time_ns + 1
        if needle in stored.message.data:
            with contextlib.suppress(wire.Unreadable):  # any program may write here
                record = wire.decode(telemetry.LOG_RECORD, stored.message.data)
                if _is_about(record, run_id, query.step):
                    records.append(record)
                    found += 1

    connection = call.bridge.store.connection
    with following(connection, telemetry.LOGS, since_ns, on_record) as follower:
        async with call.bridge.wait_limit(_SEARCH_SECONDS):
            await catch_up(connection, follower)
    return RunLogs(list(records), found, format_time(next_ns), follower.caught_up.is_set())


def _is_about(record: LogRecord, run_id: str, step: str) -> bool:
    named = record.attributes.get("run_id")
    if not (named == run_id if named else run_id in record.body):
        return False
    step_id = str(record.attributes.get("step_id", ""))
    return not step or step_id == step or step_id.startswith(f"{step}.map.")
