"""An orchestrator's spans of runs, steps and attempts. While `TRACER.is_on` is false, none is made.

Their ids derive from the run's, so that no state is kept, and any owner of the run makes the same ones.
"""

import hashlib
import logging
import re
import zlib
from collections.abc import Iterator
from typing import Final

from dagnats.core.actions import Action, Announce
from dagnats.core.retries import read_failure
from dagnats.core.state import CANCELLED, COMPLETED, SKIPPED, LogEntry, Run, StepState
from dagnats.core.transition import StepRef, find_step
from dagnats.jetstream.connection import Connection
from dagnats.jetstream.message import header_lines, id_header
from dagnats.protocol import events, functions, names, telemetry, trace_context, wire
from dagnats.protocol.telemetry import STATUS_ERROR, Attribute, Span, SpanStatus
from dagnats.protocol.times import MINUTE, parse_time
from dagnats.server.telemetry.function_steps import ended_steps, inline_started_ns, is_failed_attempt

_TEXT_CHARACTERS_MAX = 1000
_CLOCK_TOLERANCE_NS = MINUTE
_TRACE_ID = re.compile(r"(?!0{32})[0-9a-f]{32}")
_OUTCOMES = {
    events.STEP_COMPLETED: "completed",
    events.MAP_INSTANCE_COMPLETED: "completed",
    events.STEP_FAILED: "failed",
    events.STEP_CONTINUE: "continued",
}


log = logging.getLogger(__name__)


def trace_id_of(run: Run) -> str:
    if caller := trace_context.parse(run.trace_parent):
        return caller.trace_id
    root = run.root_run_id or run.run_id
    return root if _TRACE_ID.fullmatch(root) else names.derived_id(root)


def span_id(run_id: str, step_id: str = "", attempt: int = 0, iteration: int = 0) -> bytes:
    return hashlib.blake2b(f"{run_id} {step_id} {attempt} {iteration}".encode(), digest_size=8).digest()


def ended_by(run: Run, log_entry: LogEntry, todo: list[Action]) -> Iterator[Span]:
    """The spans that an event has ended, once it is applied."""
    if run.function:
        yield from _ended_in_function(run, log_entry, todo)
        return
    now, step_id = log_entry.time_ns, ""
    if ref := find_step(run, log_entry.event.step_id):
        has_counted = bool(todo) or ref.state.ended_ns == now
        if has_counted and ref.node.step.task and log_entry.event.type in _OUTCOMES:
            yield _attempt(run, ref, log_entry)
        if run.steps[ref.node.id].ended_ns == now:
            step_id = ref.node.id
            yield _step(run, step_id)
    if run.completed_at and Announce in map(type, todo):
        for other, state in run.steps.items():
            if other != step_id and _ended_without_event(run, other, state, now):
                yield _step(run, other)
        for ref in failed_on_input(run):
            if ref.is_item:
                yield _unstarted_item(run, ref)
        yield _run(run, now)


def _ended_in_function(run: Run, log_entry: LogEntry, todo: list[Action]) -> Iterator[Span]:
    """Each step's span goes out as it ends, since a restart drops the step. The run's is the function's."""
    event, now = log_entry.event, log_entry.time_ns
    ended = ended_steps(run, log_entry, todo)
    if event.step_id != functions.STEP_ID and (ref := find_step(run, event.step_id)):
        if is_failed_attempt(run, log_entry):
            yield _failed_inline_attempt(run, ref, log_entry)
        elif todo and ref.node.step.task and event.type in _OUTCOMES:
            yield _attempt(run, ref, log_entry)
    if has_ended := bool(run.completed_at) and Announce in map(type, todo):
        ended = [
            key for key, state in run.steps.items() if state.ended_ns == now and key != functions.STEP_ID
        ]
    for step_id in ended:
        # The log hears late that a slow step of `ctx.run` has begun.
        yield _step(run, step_id, inline_started_ns(log_entry) if event.call else 0)
    if has_ended:
        yield _run(run, now)


def _failed_inline_attempt(run: Run, ref: StepRef, log_entry: LogEntry) -> Span:
    event = log_entry.event
    return _span(
        run,
        f"attempt {ref.id}",
        (span_id(run.run_id, ref.id, event.attempt_number), span_id(run.run_id, ref.id)),
        (inline_started_ns(log_entry), log_entry.time_ns),
        read_failure(event.payload).error or "failed",
        status="failed",
        step_id=ref.id,
        attempt=event.attempt_number,
        worker_id=event.worker_id,
    )


def failed_on_input(run: Run) -> Iterator[StepRef]:
    """Steps and items that never started, and so have no event. They are reported when the run ends."""
    if not run.graph.has_sources:
        return
    for step_id, state in run.steps.items():
        if state.error and not state.attempts:
            yield StepRef(step_id, run.graph.nodes[step_id], state)
        for index, item in enumerate(state.items or ()):
            if item.error and not item.attempts:
                yield StepRef(names.map_item_id(step_id, index), run.graph.nodes[step_id], item, True)


def _ended_without_event(run: Run, step_id: str, state: StepState, now: int) -> bool:
    return bool(state.ended_ns) and (
        state.ended_ns == now
        or state.status in (SKIPPED, CANCELLED)
        or not state.attempts
        or (state.items is not None and not any(item.attempts for item in state.items))
        or step_id in run.fragments
    )


def _run(run: Run, now: int) -> Span:
    caller = trace_context.parse(run.trace_parent)
    return _span(
        run,
        f"run {run.workflow_id}",
        (span_id(run.run_id), bytes.fromhex(caller.span_id) if caller else b""),
        (parse_time(run.created_at), now),
        "" if run.status in (COMPLETED, CANCELLED) else run.error or run.status,
        status=run.status,
    )


def _step(run: Run, step_id: str, started_by_ns: int = 0) -> Span:
    state = run.steps[step_id]
    started_ns = state.started_ns or state.ended_ns
    return _span(
        run,
        f"step {step_id}",
        (span_id(run.run_id, step_id), span_id(run.run_id)),
        (min(started_ns, started_by_ns or started_ns), state.ended_ns),
        "" if state.status == CANCELLED else state.error,
        status=state.status,
        step_id=step_id,
    )


def _unstarted_item(run: Run, item: StepRef) -> Span:
    return _span(
        run,
        f"item {item.node.id}",
        (span_id(run.run_id, item.id), span_id(run.run_id, item.node.id)),
        (item.state.ended_ns, item.state.ended_ns),
        item.state.error,
        status=item.state.status,
        step_id=item.id,
    )


def _attempt(run: Run, ref: StepRef, log_entry: LogEntry) -> Span:
    event, state = log_entry.event, ref.state
    attempt, iteration = event.attempt_number or state.attempts, event.iteration
    if iteration is None:
        iteration = max(state.iterations - (event.type == events.STEP_CONTINUE), 0)
    return _span(
        run,
        f"task {ref.node.step.task}",
        (span_id(run.run_id, ref.id, attempt, iteration), span_id(run.run_id, ref.node.id)),
        _time_worked(ref, log_entry, run.steps[ref.node.id].started_ns),
        read_failure(event.payload).error or "failed" if event.type == events.STEP_FAILED else "",
        status=_OUTCOMES[event.type],
        step_id=ref.id,
        attempt=attempt,
        iteration=iteration,
        worker_id=event.worker_id,
    )


def _time_worked(ref: StepRef, log_entry: LogEntry, ready_ns: int) -> tuple[int, int]:
    """By the worker's clock, as its own spans are, if it tells and is plausible."""
    event, now = log_entry.event, log_entry.time_ns
    try:
        start, end = parse_time(event.started_at), parse_time(event.timestamp)
        if ready_ns - _CLOCK_TOLERANCE_NS <= start <= end <= now + _CLOCK_TOLERANCE_NS:
            return start, end
    except ValueError:
        pass
    if event.due_ns:
        return max(event.due_ns - ref.node.step.timeout, ready_ns), now
    return ready_ns if ref.state.attempts == 1 and not ref.state.iterations else now, now


def _span(
    run: Run, name: str, ids: tuple[bytes, bytes], times: tuple[int, int], error: str, **facts: str | int
) -> Span:
    """`ids` are its own and its parent's."""
    attributes = [
        Attribute(
            f"dagnats.{key}",
            {"stringValue": value[:_TEXT_CHARACTERS_MAX]}
            if isinstance(value, str)
            else {"intValue": str(value)},
        )
        for key, value in {"workflow": run.workflow_id, "run_id": run.run_id, **facts}.items()
        if value
    ]
    status = SpanStatus(STATUS_ERROR, error[:_TEXT_CHARACTERS_MAX]) if error else None
    trace_id = bytes.fromhex(trace_id_of(run))
    return Span(trace_id, *ids, name, "SPAN_KIND_INTERNAL", str(times[0]), str(times[1]), attributes, status)


class Tracer:
    def __init__(self) -> None:
        self.is_on = False

    def start(self, connection: Connection, share: float) -> None:
        """`share` is how many of the runs without a caller's context are traced."""
        self._connection, self._threshold = connection, share * (1 << 32)
        self.is_on = True

    def follows(self, run: Run) -> bool:
        if caller := trace_context.parse(run.trace_parent):
            return caller.sampled
        return zlib.crc32((run.root_run_id or run.run_id).encode()) < self._threshold

    def step_parent(self, run: Run, step_id: str) -> str:
        """The traceparent of a child run."""
        return _traceparent(run, span_id(run.run_id, step_id))

    def task_headers(self, run: Run, task: wire.Task) -> str:
        is_turn = run.function and task.step_id == functions.STEP_ID
        attempt = () if is_turn else (task.step_id, task.attempt, task.iteration)
        parent = _traceparent(run, span_id(run.run_id, *attempt))
        return header_lines({"traceparent": parent, "tracestate": run.trace_state})

    def applied(self, run: Run, log_entry: LogEntry, todo: list[Action]) -> None:
        """Spans are sent once and not confirmed: a run waits for none of them."""
        try:
            if self.follows(run):
                for span in ended_by(run, log_entry, todo):
                    headers = id_header(f"{span.trace_id.hex()}.{span.span_id.hex()}.{log_entry.seq}")
                    self._connection.publish(telemetry.SPANS, wire.encode(span), headers=headers)
        except Exception:
            log.exception("run %s: a span was dropped", run.run_id)


def _traceparent(run: Run, parent_id: bytes) -> str:
    return f"00-{trace_id_of(run)}-{parent_id.hex()}-01"


TRACER: Final = Tracer()
