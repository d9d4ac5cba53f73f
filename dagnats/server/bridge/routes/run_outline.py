"""A run in small pieces, now or as it was at an event, for callers that watch large runs."""

import contextlib
from collections import Counter
from typing import Annotated, Any

import msgspec
from aiohttp import web
from msgspec import Meta, Raw, Struct

from dagnats.client.reading import step_output
from dagnats.core import actions, state
from dagnats.core.dataflow import input_of
from dagnats.core.sources import Resolver, Unresolved
from dagnats.core.transition import StepRef, find_step
from dagnats.core.view import view
from dagnats.definition.model import INLINE, MAP, RECEIVE, SLEEP
from dagnats.errors import NotFound
from dagnats.protocol import events, functions, names, values, wire
from dagnats.server.bridge.access import Access
from dagnats.server.bridge.call import Call
from dagnats.server.bridge.routes.runs import UNKNOWN_RUN, Bytes, send_value
from dagnats.server.bridge.routing import RouteGroup
from dagnats.store.objects import LostObject
from dagnats.store.runs import Cursor

routes = RouteGroup("runs", Access.API)

_ITEMS_SHOWN = 50
_ITEMS = msgspec.json.Decoder(list[Raw])
_STEP_FIELDS = (
    "status",
    "attempts",
    "iterations",
    "waiting",
    "reason",
    "child_run_id",
    "started_at",
    "completed_at",
)


class StepOutline(Struct, omit_defaults=True):
    id: str
    type: str
    task: str
    status: str
    attempts: int
    depends_on: tuple[str, ...] = ()
    sources: Annotated[tuple[str, ...], Meta(description="The other steps that its sources name.")] = ()
    on_failure: str = ""
    compensate: str = ""
    iterations: int = 0
    waiting: str = ""
    reason: Annotated[str, Meta(description="Why it was skipped.")] = ""
    child_run_id: str = ""
    started_at: str = ""
    completed_at: str = ""
    items: Annotated[dict[str, int], Meta(description="How many of a map's items have each status.")] = {}


class RunOutline(Struct, omit_defaults=True):
    """`seq` is the last event that changed the run."""

    run_id: str
    workflow_id: str
    revision: str
    status: str
    created_at: str
    seq: int
    resumable: bool
    steps: list[StepOutline]
    error: str = ""
    waiting: str = ""
    paused: bool = False
    completed_at: str = ""
    deadline: str = ""
    parent_run_id: str = ""
    trace_id: str = ""
    labels: dict[str, str] = {}
    unread: Annotated[
        list[int], Meta(description="The `seq` of each message that is yet to be received.")
    ] = []
    input: Raw = wire.ABSENT
    output: Raw = wire.ABSENT
    state: Raw = wire.ABSENT
    input_bytes: Bytes = 0
    output_bytes: Bytes = 0


class ItemOutline(Struct, omit_defaults=True):
    id: str
    status: str
    attempts: int
    error: str = ""
    child_run_id: str = ""


class StepDetail(Struct, omit_defaults=True):
    """`items` are up to 50 of a map's items: those with an error, then those that are not done."""

    id: str
    status: str
    attempts: int
    input: Raw = wire.ABSENT
    output: Raw = wire.ABSENT
    error: str = ""
    traceback: str = ""
    child_run_id: str = ""
    description: Annotated[str, Meta(description="Of an approval.")] = ""
    when: Annotated[Any, Meta(description="The condition of a step that was skipped.")] = None
    items: list[ItemOutline] = []
    input_bytes: Bytes = 0
    output_bytes: Bytes = 0


class _Moment(Struct):
    at: Annotated[int, Meta(ge=0, lt=10**18, description="As it was after the event of this sequence.")] = 0


class _Outlining(_Moment):
    payloads: Annotated[bool, Meta(description="With the run's input, output and state.")] = False


@routes.add("GET", "/runs/{run_id}/outline", errors=UNKNOWN_RUN, max_calls=64)
async def get_run_outline(call: Call, run_id: str, query: _Outlining) -> RunOutline:
    """A run's graph and statuses, without the steps' payloads, and with counts for a map's items.

    The first 8 or more characters of the id will do.
    """
    try:
        run = await _read(call, run_id, query.at)
    except NotFound:
        run = await _read(call, await call.services.reader.resolve(run_id), query.at)
    shown = view(run, outputs_as_json=True)
    steps = shown.pop("steps")
    if not query.payloads:
        shown |= {"input": wire.ABSENT, "output": wire.ABSENT, "state": wire.ABSENT}
    return RunOutline(
        seq=run.seq,
        resumable=not state.resume_refusal(run),
        unread=[seq for each in run.function.unread.values() for seq, _ in each] if run.function else [],
        steps=[
            StepOutline(
                id=node.id,
                type=node.step.type,
                task=node.step.task,
                depends_on=node.step.depends_on,
                sources=tuple(parent for parent in node.parents if parent not in node.depends_on),
                on_failure=node.step.on_failure,
                compensate=node.step.compensate,
                items=dict(Counter(item["status"] for item in steps[node.id].get("map_instances", ()))),
                **{name: value for name, value in steps[node.id].items() if name in _STEP_FIELDS},
            )
            for node in run.graph.nodes.values()
        ],
        **{name: value for name, value in shown.items() if name in RunOutline.__struct_fields__},
    )


@routes.add("GET", "/runs/{run_id}/steps/{step}", errors={404: "No such run or step."}, max_calls=64)
async def get_step(call: Call, run_id: str, step: str, query: _Moment) -> StepDetail:
    """The input, output and error of a step, or of a map's item such as `resize.map.7`."""
    run = await _read(call, run_id, query.at)
    ref = find_step(run, step)
    if ref is None:
        if step not in run.graph.nodes:
            raise NotFound(f"run {run_id} has no step {step[:140]!r}")
        return StepDetail(step, state.PENDING, 0)
    detail = StepDetail(
        id=step,
        status=ref.state.status,
        attempts=ref.state.attempts,
        error=ref.state.error,
        traceback=ref.state.traceback if ref.state.error else "",
        child_run_id=ref.state.child_run_id,
        description=ref.node.step.config.description,
        when=ref.node.step.when if ref.state.status == state.SKIPPED else None,
        items=_notable_items(ref),
    )
    detail.output, detail.output_bytes = await _shown(call, run, ref.state.output)
    given: bytes | Raw | None
    if run.function:
        given = await _called_with(call, run, run.function, ref)
    elif not ref.state.attempts:
        given = b""
    elif (ref.node.is_aux and not ref.is_item) or (given := _input(run, ref)) is None:
        given = await _sent_input(call, run, ref)
    detail.input, detail.input_bytes = await _shown(call, run, given)
    return detail


@routes.add(
    "GET",
    "/runs/{run_id}/steps/{step}/output",
    errors={404: "No such run or step.", 409: "The step has no output.", 410: "The value is lost."},
    max_calls=64,
    gives={"application/json": Any},
)
async def get_step_output(call: Call, run_id: str, step: str, query: _Moment) -> web.StreamResponse:
    """The output of a step or of a map's item, of any size."""
    output = step_output(await _read(call, run_id, query.at), step)
    return await send_value(call, output, call.services.reader.values.chunks(output))


async def _read(call: Call, run_id: str, at: int) -> state.Run:
    if not at:
        return await call.services.reader.get(run_id)
    cursor = Cursor(run_id)
    async for _ in call.services.runs.fold(cursor, at):
        pass
    if cursor.run is None:
        raise NotFound(f"run {run_id[:140]!r} has no event up to {at}")
    return cursor.run


def _input(run: state.Run, ref: StepRef) -> bytes | Raw | None:
    """A run forgets a named input, and a map's item, once they are done with. So read their sources again.

    None for an item of a large array.
    """
    node = ref.node
    source = node.items if node.step.type == MAP else node.input
    try:
        if source is None:
            data = input_of(run, StepRef(node.id, node, run.steps[node.id]))
        else:
            data = Resolver(run).input(source)
        if not (ref.is_item and data and (place := names.split_map_item(ref.id))):
            return data
        items = values.members(bytes(data)) if values.is_stored(data) else _ITEMS.decode(_raw(data))
        if not isinstance(items, list):
            return None
        item = items[place[1]]
        return item if node.input is None else Resolver(run, bytes(item)).input(node.input)
    except Unresolved:
        return b""


async def _sent_input(call: Call, run: state.Run, ref: StepRef) -> bytes | Raw:
    """Only a replay tells what a compensator, a failure handler or an item of a large array was given."""
    found: bytes | Raw = b""
    async for _, done in call.services.runs.fold(Cursor(run.run_id), run.seq):
        for action in done:
            if isinstance(action, actions.Dispatch) and action.task.step_id == ref.id:
                found = values.from_fields(action.task.input, action.task.input_ref)
            elif isinstance(action, actions.Spawn) and action.step_id == ref.id:
                found = action.input
        if found and ref.is_item:
            break
    return found


async def _called_with(call: Call, run: state.Run, function: state.Function, ref: StepRef) -> bytes | Raw:
    """Only the log has a completed step's input. The arguments of `ctx.run` are not stored."""
    if ref.id == functions.STEP_ID:
        return function.input if function.generation else run.input_value
    if ref.state.item or ref.type in (INLINE, RECEIVE, SLEEP):
        return ref.state.item
    found: bytes | Raw = b""
    async for log_entry in call.services.runs.events(run.run_id, function.checkpoint_seq or 1, run.seq):
        if log_entry.event.type == events.FUNCTION_DECIDED:
            with contextlib.suppress(wire.Unreadable):
                calls = wire.decode(functions.DECISIONS, log_entry.event.payload).calls
                given = (
                    values.from_fields(each.input, each.input_ref) for each in calls if each.id == ref.id
                )
                found = next(given, found)
    return found


def _notable_items(ref: StepRef) -> list[ItemOutline]:
    def rank(entry: tuple[int, state.StepState]) -> tuple[bool, bool, bool]:
        item = entry[1]
        return not item.error, item.status != state.RUNNING, item.status == state.COMPLETED

    return [
        ItemOutline(
            names.map_item_id(ref.id, index), item.status, item.attempts, item.error, item.child_run_id
        )
        for index, item in sorted(enumerate(ref.state.items or ()), key=rank)[:_ITEMS_SHOWN]
    ]


async def _shown(call: Call, run: state.Run, value: bytes | Raw) -> tuple[Raw, int]:
    """The value, or else its size. The items of a large map are in the object store even if small."""
    size = values.size_of(value)
    if size <= run.max_value_bytes or not (run.max_stored_bytes or values.is_stored(value)):
        with contextlib.suppress(LostObject):
            return _raw(await call.services.reader.values.get(value)), 0
    return wire.ABSENT, size


def _raw(data: bytes | Raw) -> Raw:
    """A run under the first rules may hold bytes that are not UTF-8."""
    return Raw(bytes(data).decode(errors="replace").encode()) if data else wire.ABSENT
