"""What stands between a stored event and `advance`.

An event that cannot be read changes no state. If it is the result that a step waits for, it asks for an
ordinary failure to be appended, so every release folds the log alike and recovery treats it as any effect.
"""

import contextlib
import itertools
import json
import re
from typing import Any

from msgspec import Raw, Struct
from msgspec.json import Decoder

from dagnats.core import function_events
from dagnats.core.actions import Action, Append
from dagnats.core.advance import advance, read_start
from dagnats.core.state import STEP_ACTIVE, LogEntry, Run
from dagnats.core.steps import maps
from dagnats.core.steps.function_turns import function_step
from dagnats.core.transition import StepRef, find_step
from dagnats.definition import labels, model
from dagnats.errors import InvalidInput
from dagnats.protocol import batches, events, functions, gates, names, trace_context, wire
from dagnats.protocol.nesting import MAX_NESTING, TOO_DEEP, nests_beyond
from dagnats.protocol.times import format_time
from dagnats.protocol.versions import CORRECTED_RULES

_MAX_TOKENS = 100_000  # past these the message id has to do
_TOKEN = re.compile(rb'"(?:[^"\\]++|\\.)*+"?|[\[\]{}]', re.DOTALL)
_SCALAR = re.compile(rb'\s*+:\s*+("[^"]{0,1024}"|[-+.\w]{1,32}(?=\s*+[,}]))')
_NUMBER = re.compile(r"\d{1,20}(?:\.0*)?", re.ASCII)
# Workers' ids are `{run}.{step}.{type}`, and then what `events.worker_message_id` and a pause add.
_WORKER_ID = re.compile(
    r"(?P<step>.+)\.(?P<type>step\.(?:completed|failed|continue|paused|started))(?P<numbers>(?:\.\d{1,20}){0,3})",
    re.ASCII,
)
_GO_CONTINUE_ID = re.compile(r"(?P<step>.+)\.continue\.(?:(?P<iteration>\d{1,9})|bridge)\.\d+", re.ASCII)

_MAX_CAUSE = 1000
_MAX_NUMBER = 2**53
_OUTPUTS = frozenset({events.STEP_COMPLETED, events.MAP_INSTANCE_COMPLETED, events.STEP_CONTINUE})
_OF_TASKS = _OUTPUTS | {events.STEP_FAILED, events.STEP_PAUSED}
_OF_CHILDREN = frozenset({events.CHILD_COMPLETED, events.CHILD_FAILED})
_OF_FUNCTIONS = function_events.EVENT_TYPES | {events.FUNCTION_MESSAGE}
_WITH_VALUES = _OUTPUTS | {
    events.MAP_BATCH_COMPLETED,
    events.CHILD_COMPLETED,
    events.WAIT_MATCHED,
    events.APPROVAL_GRANTED,
}
# How the steps that have no task are ended.
_ENDED_BY = {
    model.WAIT_FOR_EVENT: {events.WAIT_MATCHED},
    model.APPROVAL: {events.APPROVAL_GRANTED, events.APPROVAL_REJECTED},
    model.RESPOND: {events.STEP_COMPLETED},
}
_PAYLOADS: dict[str, Decoder[Any]] = {
    events.STEP_PAUSED: wire.PAUSE,
    events.MAP_BATCH_COMPLETED: batches.ITEMS,
    events.STEP_LABELLED: wire.LABELS,
    events.CHILD_COMPLETED: wire.CHILD_ENDED,
    events.CHILD_FAILED: wire.CHILD_ENDED,
    events.SLOT_GRANTED: gates.VERDICT,
    events.SLOT_DENIED: gates.VERDICT,
    events.TASK_MISSING: wire.MISSING_TASK,
    events.MAP_SPLIT: wire.ARRAY_ITEMS,
    events.COMPENSATION_REQUESTED: wire.COMPENSATION_REQUEST,
}


class Origin(Struct, gc=False):
    """What is not known is empty, or None."""

    run_id: str = ""
    type: str = ""
    step_id: str = ""
    attempt: int | None = None
    iteration: int | None = None
    log_seq: int | None = None  # of a pause
    child_run_id: str = ""


def from_body(data: bytes) -> Origin:
    event, payload = _scalars(data)
    return Origin(
        event.get("run_id", ""),
        event.get("type", "").removesuffix(events.LARGE_SUFFIX),
        event.get("step_id", ""),
        _number(event.get("attempt_number", "")) or None,
        _number(event.get("iteration", "")),
        _number(payload.get("log_seq", "")),
        payload.get("child_run_id", ""),
    )


def from_message_id(run_id: str, message_id: str) -> Origin:
    owner, _, rest = message_id[:1024].partition(".")
    if owner != run_id:
        return Origin(child_run_id=owner)
    if found := _WORKER_ID.fullmatch(rest):
        numbers: list[int | None] = [int(each) for each in found["numbers"].split(".")[1:]]
        log_seq = numbers.pop() if found["type"] == events.STEP_PAUSED and len(numbers) > 1 else None
        attempt, iteration, *_ = [*numbers, None, None]
        return Origin(run_id, found["type"], found["step"], attempt or None, iteration, log_seq)
    if found := _GO_CONTINUE_ID.fullmatch(rest):
        return Origin(run_id, events.STEP_CONTINUE, found["step"], None, _number(found["iteration"] or ""))
    return Origin()


def _scalars(data: bytes) -> tuple[dict[str, str], dict[str, str]]:
    """The whole scalar members of the event and of its payload, as text."""
    event: dict[str, str] = {}
    payload: dict[str, str] = {}
    depth, member = 0, b""
    for token in itertools.islice(_TOKEN.finditer(data), _MAX_TOKENS):
        text = token[0]
        if text in (b"{", b"["):
            depth += 1
        elif text in (b"}", b"]"):
            depth -= 1
        elif depth == 1 or (depth == 2 and member == b'"payload"'):
            member = text if depth == 1 else member
            if found := _SCALAR.match(data, token.end()):
                with contextlib.suppress(ValueError):
                    if (value := json.loads(found[1])) is not None:
                        (event if depth == 1 else payload)[json.loads(text)] = str(value)
    return event, payload


def _number(text: str) -> int | None:
    return int(text.partition(".")[0]) if _NUMBER.fullmatch(text) else None


class UnreadableEvent(LogEntry, gc=False):
    """An entry of a log that is no event. Its `event` has only the run's id."""

    cause: str = ""


def flaw(run: Run, log_entry: LogEntry) -> str:
    """Why the entry, which must have its `data`, does not count in this run. Empty if it does."""
    if type(log_entry) is UnreadableEvent:
        return log_entry.cause
    event = log_entry.event
    if run.function and event.type in _OF_FUNCTIONS:
        return function_events.flaw(event) or encoding_flaw(log_entry.data)
    if event.type in _PAYLOADS:
        try:
            wire.decode(_PAYLOADS[event.type], event.payload)
        except wire.Unreadable as error:
            return f"its payload: {error}"
    if len(event.payload) <= 2 * MAX_NESTING and log_entry.data.isascii():
        return ""
    return _value_flaw(run, log_entry)


def pass_over(run: Run, log_entry: LogEntry, cause: str) -> list[Action]:
    """In the place of `advance`, for an entry with a `flaw`."""
    todo = _fail_its_step(run, log_entry, cause)
    if type(log_entry) is UnreadableEvent or _value_flaw(run, log_entry):
        return todo
    if run.function and log_entry.event.type in _OF_FUNCTIONS:
        return todo
    return advance(run, log_entry) + todo  # which passes over a payload that it cannot decode


def checked_start(event: wire.Event) -> wire.Start | None:
    """As `read_start`. A start with a field that cannot be used fails its run, and loses that field."""
    start = read_start(event)
    if start is None or start.rules < CORRECTED_RULES:
        return start
    if event.trace_parent or event.trace_state:
        event.trace_parent, event.trace_state = trace_context.checked(event.trace_parent, event.trace_state)
    for field, is_valid in _START_NAMES:
        if (name := getattr(start, field)) and not is_valid(name):
            start.error = f"cannot start: invalid {field} {name[:140]!r}"
            setattr(start, field, "")
    for field in ("depth", "max_value_bytes", "max_stored_bytes"):
        if not 0 <= getattr(start, field) < _MAX_NUMBER:
            start.error = f"cannot start: its {field} is out of range"
            setattr(start, field, 0)
    if start.labels:
        try:
            labels.checked(start.labels)
        except InvalidInput as error:
            start.error, start.labels = f"cannot start: {error}", {}
    if cause := encoding_flaw(bytes(start.input)):
        start.error, start.input = f"cannot start: its input is {cause}", wire.ABSENT
    return start


_START_NAMES = (
    ("workflow", names.is_name),
    ("listener", names.is_token),
    ("parent_run_id", names.is_token),
    ("parent_step_id", names.is_step_id),
    ("root_run_id", names.is_token),
)


def encoding_flaw(data: bytes) -> str:
    if not data.isascii():
        try:
            data.decode()
        except UnicodeDecodeError as error:
            return f"not UTF-8: it has the byte 0x{data[error.start]:02x}"
    return ""


def failure_of(run: Run, ref: StepRef, error: str, time_ns: int) -> wire.Event:
    """The event that fails what a step is doing now, for good, and nothing that it does later."""
    state = ref.state
    kind, payload = events.STEP_FAILED, wire.encode(wire.Failure(error, wire.NON_RETRIABLE))
    if ref.type == model.SUB_WORKFLOW:
        kind, payload = events.CHILD_FAILED, wire.encode(wire.ChildEnded(state.child_run_id, ref.id, error))
    return wire.Event(
        kind, run.run_id, ref.id, format_time(time_ns), Raw(payload), state.attempts, state.iterations
    )


def _value_flaw(run: Run, log_entry: LogEntry) -> str:
    """The first rules take such a value as it is."""
    event, data = log_entry.event, log_entry.data
    if run.rules < CORRECTED_RULES or event.type not in _WITH_VALUES:
        return ""
    if not data.isascii() and (cause := encoding_flaw(bytes(event.payload))):
        return f"its payload is {cause}"
    is_long = len(event.payload) > 2 * MAX_NESTING
    if is_long and event.type == events.MAP_BATCH_COMPLETED:  # it wraps each output twice
        return TOO_DEEP if nests_beyond(bytes(event.payload), MAX_NESTING + 2) else ""
    if is_long and event.type in _OUTPUTS and nests_beyond(bytes(event.payload), MAX_NESTING):
        ref = find_step(run, event.step_id)
        # A respond step hands on what it got, which a map may have wrapped once more.
        return "" if ref and ref.node.step.type == model.RESPOND else TOO_DEEP
    return ""


def _fail_its_step(run: Run, log_entry: LogEntry, cause: str) -> list[Action]:
    origins = from_body(log_entry.data), from_message_id(run.run_id, log_entry.message_id)
    body, named = origins
    event = log_entry.event
    if type(log_entry) is not UnreadableEvent:
        body.type, body.step_id = event.type, event.step_id
        body.attempt, body.iteration = event.attempt_number or None, event.iteration
    kind = body.type or named.type
    ref = find_step(run, body.step_id) or find_step(run, named.step_id)
    if kind in function_events.EVENT_TYPES:  # whichever step it names, its worker goes on as if it counted
        ref = function_step(run) if run.function and functions.STEP_ID in run.steps else None
        body.attempt = None
    if ref is None or body.run_id not in ("", run.run_id):
        return []
    if kind == events.MAP_BATCH_COMPLETED:
        failed = _awaiting_batch(run, ref, event, origins)
    else:
        failed = [ref] if _is_awaited(ref, kind, origins) else []
    error = f"its {kind} could not be read: {cause[:_MAX_CAUSE]}"
    return [
        Append(
            failure_of(run, each, error, log_entry.time_ns),
            f"{run.run_id}.{each.id}.unreadable.{log_entry.seq}.engine",
        )
        for each in failed
    ]


def _awaiting_batch(
    run: Run, ref: StepRef, event: wire.Event, origins: tuple[Origin, Origin]
) -> list[StepRef]:
    """The items that the event is about, or their map if it does not show which."""
    items = maps.active_items(ref) if run.has_corrected_rules and not ref.node.starts_children else []
    awaiting = [item for item in items if _is_awaited(item, events.MAP_INSTANCE_COMPLETED, origins)]
    try:
        named = {result.step_id for result in batches.results_of(event)}
    except wire.Unreadable:
        return [ref] if awaiting else []
    return [item for item in awaiting if item.id in named]


def _is_awaited(ref: StepRef, kind: str, origins: tuple[Origin, Origin]) -> bool:
    """As with a result that can be read, what it does not say is taken to match."""
    state, step_type = ref.state, ref.type
    if state.status not in STEP_ACTIVE or any(
        each.attempt not in (None, state.attempts) or each.iteration not in (None, state.iterations)
        for each in origins
    ):
        return False
    if step_type == model.SUB_WORKFLOW:
        return kind in _OF_CHILDREN and state.child_run_id in (each.child_run_id for each in origins)
    if kind in function_events.EVENT_TYPES:
        return bool(state.task_seq)
    if step_type in _ENDED_BY:
        return kind in _ENDED_BY[step_type]
    if kind == events.STEP_PAUSED:
        return bool(state.task_seq) and all(each.log_seq in (None, state.task_seq) for each in origins)
    return kind in _OF_TASKS and bool(state.task_seq or state.paused)
