"""Starting, scheduling, finding and reading runs, one or many at once."""

import asyncio
import contextlib
import re
from collections.abc import AsyncGenerator, AsyncIterator, Iterator, Mapping
from typing import Annotated, Any, Literal

from aiohttp import web
from msgspec import Meta, Raw, Struct

from dagnats.client import bulk
from dagnats.client.filters import run_filter
from dagnats.client.scheduling import SCHEDULED, ScheduledRun, is_later
from dagnats.client.services import Services
from dagnats.core.dataflow import run_output
from dagnats.core.state import COMPLETED
from dagnats.core.view import view
from dagnats.definition import labels
from dagnats.errors import Conflict, DagNatsError, InvalidInput, NotFound
from dagnats.protocol import values, wire
from dagnats.protocol.records import RunSummary
from dagnats.protocol.times import HOUR, SECOND, parse_duration, parse_time
from dagnats.server.bridge import arrays
from dagnats.server.bridge.access import Access
from dagnats.server.bridge.call import Call
from dagnats.server.bridge.failures import Refusal
from dagnats.server.bridge.routing import RouteGroup
from dagnats.store.objects import LostObject
from dagnats.store.run_index import MAX_PAGE, RunFilter

_Waiting = Annotated[str, Meta(description="What it waits for, in words. Absent if it is moving.")]
Bytes = Annotated[int, Meta(description="Its size, in its place, if it fits no message.")]

routes = RouteGroup("runs", Access.API)

UNKNOWN_RUN = {404: "No such run."}

_DEFAULT_PAGE = 1000
_READS_AT_ONCE = 16
_LONGEST_WAIT = HOUR

Instant = Annotated[str, Meta(description="An RFC 3339 time, or a duration such as 2h: that long ago.")]
_Outputs = Annotated[Literal["base64", "json"], Meta(description="The form of the steps' outputs.")]


# For OpenAPI, the shape of what `core.view` makes. A test holds the two together.
class MapItem(Struct, forbid_unknown_fields=True):
    status: str
    attempts: int
    output: Any = None
    output_bytes: Bytes = 0
    error: str = ""
    traceback: str = ""
    child_run_id: str = ""


class StepObject(Struct, forbid_unknown_fields=True):
    status: str
    attempts: int
    output: Annotated[Any, Meta(description="Base64 of its JSON, or with `outputs=json` the JSON.")] = None
    output_bytes: Bytes = 0
    error: str = ""
    traceback: Annotated[str, Meta(description="Of the failure in `error`.")] = ""
    waiting: _Waiting = ""
    reason: Annotated[str, Meta(description="Why it was skipped.")] = ""
    iterations: int = 0
    child_run_id: str = ""
    wake_at: str = ""
    started_at: str = ""
    completed_at: str = ""
    map_instances: list[MapItem] = []


class RunObject(Struct, forbid_unknown_fields=True):
    """A run and its steps."""

    run_id: str
    workflow_id: str
    revision: str
    status: str
    created_at: str
    root_run_id: str
    trace_id: str
    steps: dict[str, StepObject]
    labels: dict[str, str] = {}
    input: Any = None
    input_bytes: Bytes = 0
    output: Any = None
    output_bytes: Bytes = 0
    state: Annotated[Any, Meta(description="What its function last gave to `ctx.set_state`.")] = None
    error: str = ""
    waiting: _Waiting = ""
    paused: bool = False
    completed_at: str = ""
    deadline: str = ""
    parent_run_id: str = ""
    parent_step_id: str = ""
    priority_offset: int = 0
    trace_parent: str = ""
    dynamic_steps: list[dict[str, Any]] = []


# Routes match in this order, so fixed paths come before `/runs/{run_id}`.
@routes.add("POST", "/runs/bulk", status=201, max_calls=64)
async def start_runs(call: Call, body: bulk.BulkStart) -> bulk.BulkStarted:
    """Start a run for each of up to 1,000 inputs. None starts unless all are acceptable."""
    with unknown_workflow_as_bad_input():
        return await call.services.bulk.start(body)


@routes.add("POST", "/runs/cancel", max_calls=64)
async def cancel_runs(call: Call, body: bulk.BulkCancel) -> bulk.BulkCancelled:
    """Cancel up to 1,000 open runs."""
    return await call.services.bulk.cancel(body)


@routes.add("POST", "/runs/retry", max_calls=64)
async def retry_runs(call: Call, body: bulk.BulkRetry) -> bulk.BulkRetried:
    """Retry up to 1,000 failed runs: mode `rerun` starts new ones, and `replay` resumes them."""
    with unknown_workflow_as_bad_input():
        return await call.services.bulk.retry(body)


class Unscheduled(Struct):
    status: Literal["cancelled"]


class _ScheduledSelection(Struct):
    workflow: str = ""


@routes.add("GET", "/runs/scheduled", max_calls=64)
async def list_scheduled_runs(call: Call, query: _ScheduledSelection) -> list[ScheduledRun]:
    """The runs that wait for their time, the soonest first, without their inputs."""
    return await call.services.scheduler.all(query.workflow)


@routes.add("GET", "/runs/{run_id}/scheduled", errors={404: "It has started, or was never scheduled."})
async def get_scheduled_run(call: Call, run_id: str) -> ScheduledRun:
    """A run that has not started yet."""
    return await call.services.scheduler.get(run_id)


@routes.add("DELETE", "/runs/{run_id}/scheduled", errors={400: "It is unknown, cancelled or started."})
async def cancel_scheduled_run(call: Call, run_id: str) -> Unscheduled:
    """Keep a scheduled run from starting."""
    try:
        await call.services.scheduler.cancel(run_id)
    except (NotFound, Conflict) as error:
        raise InvalidInput(str(error)) from None
    return Unscheduled("cancelled")


class StartRequest(Struct):
    workflow: str
    input: Raw = wire.ABSENT
    run_at: str = ""
    labels: Annotated[dict[str, Any] | None, Meta(description="Up to 16, each a text or a number.")] = None


class Started(Struct, omit_defaults=True):
    run_id: str
    status: Annotated[str, Meta(description="`scheduled` if the run waits for its `run_at`.")] = ""


class RunCount(Struct):
    count: int


class _Selection(Struct):
    workflow: str = ""
    status: Annotated[str, Meta(description="One or more, separated by commas.")] = ""
    after: Instant = ""
    before: Instant = ""
    label: Annotated[
        list[str], Meta(description="KEY:VALUE. Repeat it for several, which must all match.")
    ] = []

    def as_filter(self) -> RunFilter:
        return run_filter(
            self.workflow, self.status.split(","), self.after, self.before, labels.from_pairs(self.label, ":")
        )


class _Listing(_Selection):
    limit: Annotated[str, Meta(description="1,000 unless a positive number; at most 10,000.")] = ""
    cursor: Annotated[str, Meta(description="The X-Next-Cursor header of the previous page.")] = ""
    view: Annotated[Literal["full", "summary"], Meta(description="Summaries are much cheaper.")] = "full"
    outputs: _Outputs = "base64"

    @property
    def page_size(self) -> int:
        is_positive = re.fullmatch(r"[1-9][0-9]{0,18}", self.limit)
        return min(int(self.limit), MAX_PAGE) if is_positive else _DEFAULT_PAGE


class _Reading(Struct):
    wait: Annotated[str, Meta(description="Answer when the run ends, or after this long: 30s, 1h.")] = ""
    outputs: _Outputs = "base64"


@contextlib.contextmanager
def unknown_workflow_as_bad_input() -> Iterator[None]:
    """It is named in the body, so the answer is 400, not 404."""
    try:
        yield
    except NotFound as error:
        raise InvalidInput(str(error)) from None


async def start(services: Services, request: StartRequest, headers: Mapping[str, str]) -> Started:
    """`headers` is asked for names in lower case."""
    key = headers.get("idempotency-key", "")
    if request.run_at and is_later(at_ns := _instant(request.run_at)):
        with unknown_workflow_as_bad_input():
            run_id = await services.scheduler.schedule(
                request.workflow, request.input, at_ns, idempotency_key=key, labels=request.labels
            )
        return Started(run_id, SCHEDULED)
    with unknown_workflow_as_bad_input():
        run_id = await services.starter.start(
            request.workflow, request.input, idempotency_key=key, labels=request.labels
        )
    return Started(run_id)


def _instant(run_at: str) -> int:
    try:
        return parse_time(run_at)
    except ValueError as error:
        raise InvalidInput(f"run_at: {error}") from None


@routes.add(
    "POST",
    "/runs",
    status=201,
    takes_values=True,
    headers={
        "Idempotency-Key": "Starts with the same key within 24 hours give the same run.",
        "traceparent": "W3C trace context, passed on to the run's tasks.",
    },
)
async def start_run(call: Call, body: StartRequest) -> Started:
    """Start a run."""
    return await start(call.services, body, call.request.headers)


@routes.add("GET", "/runs", max_calls=64, gives={"application/json": list[RunObject]})
async def list_runs(call: Call, query: _Listing) -> web.StreamResponse:
    """Runs, newest first. The header X-Next-Cursor is there when more match."""
    page = await call.services.index.page(query.as_filter(), limit=query.page_size, cursor=query.cursor)
    headers = {"X-Next-Cursor": page.next_cursor} if page.next_cursor else {}
    if query.view == "summary":
        return web.Response(body=wire.encode(page.runs), content_type="application/json", headers=headers)
    return await arrays.stream(call, _in_full(call.services, page.runs, query.outputs == "json"), headers)


async def _in_full(
    services: Services, summaries: list[RunSummary], outputs_as_json: bool
) -> AsyncGenerator[object, None]:
    for first in range(0, len(summaries), _READS_AT_ONCE):
        group = summaries[first : first + _READS_AT_ONCE]
        for run in await asyncio.gather(
            *(services.runs.load_unless_damaged(summary.run_id) for summary in group)
        ):
            if run is not None:
                yield view(run, outputs_as_json=outputs_as_json)


@routes.add("GET", "/runs/count", max_calls=64)
async def count_runs(call: Call, query: _Selection) -> RunCount:
    """How many runs match."""
    return RunCount(await call.services.index.count(query.as_filter()))


@routes.add(
    "GET", "/runs/{run_id}", errors=UNKNOWN_RUN, max_calls=8192, gives={"application/json": RunObject}
)
async def get_run(call: Call, run_id: str, query: _Reading) -> object:
    """A run and its steps. With `wait`, the run may still be open: look at its status."""
    run = None
    if query.wait:
        with call.bridge.waiting_calls.held():
            async with call.bridge.wait_limit(None):
                run = await call.services.waiter.finished(run_id, _seconds(query.wait))
    return view(run or await call.services.reader.get(run_id), outputs_as_json=query.outputs == "json")


@routes.add(
    "GET",
    "/runs/{run_id}/output",
    errors={**UNKNOWN_RUN, 409: "The run has not completed.", 410: "The value is lost."},
    max_calls=64,
    gives={"application/json": Any},
)
async def get_run_output(call: Call, run_id: str) -> web.StreamResponse:
    """The output of a completed run, of any size."""
    run = await call.services.reader.get(run_id)
    if run.status != COMPLETED:
        raise Conflict(f"run {run_id} has no output: it is {run.status}")
    output = run_output(run) or wire.NULL
    return await send_value(call, output, call.services.reader.output_chunks(run_id, output))


async def send_value(call: Call, value: bytes, chunks: AsyncIterator[bytes]) -> web.StreamResponse:
    response = web.StreamResponse(headers={"Content-Type": "application/json"})
    response.content_length = values.size_of(value)
    try:
        async for chunk in chunks:
            await response.prepare(call.request)
            await call.write(response, chunk)
    except ConnectionError:
        pass
    except DagNatsError as error:
        if not response.prepared:
            raise Refusal(410, str(error)) if isinstance(error, LostObject) else error from None
        call.hang_up()  # short of its length
    return response


def _seconds(wait: str) -> float:
    try:
        nanoseconds = parse_duration(wait)
    except ValueError as error:
        raise InvalidInput(f"wait: {error}") from None
    if nanoseconds > _LONGEST_WAIT:
        raise InvalidInput("wait: at most 1h")
    return nanoseconds / SECOND
