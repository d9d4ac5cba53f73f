"""Sees each event that an orchestrator has applied. This is on the hot path."""

import contextlib

from dagnats.core.actions import Action, Announce
from dagnats.core.state import CANCELLED, COMPLETED, LogEntry, Run, StepState
from dagnats.core.transition import find_step
from dagnats.protocol import batches, wire
from dagnats.protocol.events import MAP_BATCH_COMPLETED, STEP_FAILED
from dagnats.protocol.times import parse_time
from dagnats.server.telemetry.counters import COUNTED, WorkflowCounters
from dagnats.server.telemetry.function_steps import ended_steps, is_failed_attempt
from dagnats.server.telemetry.tracer import TRACER, failed_on_input


class Observer:
    def __init__(self) -> None:
        self.counted_seq = 0  # the events up to here were delivered before, and so counted

    def applied(self, run: Run, log_entry: LogEntry, todo: list[Action]) -> None:
        if TRACER.is_on:
            TRACER.applied(run, log_entry, todo)
        if log_entry.seq <= self.counted_seq:
            return
        event, now = log_entry.event, log_entry.time_ns
        COUNTED.events += 1
        counters = COUNTED.workflows.get(run.workflow_id) or COUNTED.of(run.workflow_id)
        if run.function and log_entry.seq != run.first_seq:
            _count_called(counters, run, log_entry, todo)
        elif event.step_id:
            state = run.steps.get(event.step_id)
            if state is None:
                _count_item(counters, run, event.step_id, now)
            elif event.type == MAP_BATCH_COMPLETED:
                _count_batch(counters, state, event, now)
            elif state.ended_ns == now:
                _count_step(counters, state, state.started_ns)
            if event.type == STEP_FAILED and (todo or (state is not None and state.ended_ns == now)):
                counters.attempts_failed += 1
        elif log_entry.seq == run.first_seq:
            counters.runs_started += 1
        if event.due_ns:
            COUNTED.timer_lateness.observe(now - event.due_ns)
        if run.completed_at and Announce in map(type, todo):
            counters.runs_ended[run.status] = counters.runs_ended.get(run.status, 0) + 1
            counters.run_time.observe(now - parse_time(run.created_at))
            if run.graph.has_sources:
                for ref in failed_on_input(run):
                    _count_step(counters, ref.state, ref.state.ended_ns)


def _count_called(counters: WorkflowCounters, run: Run, log_entry: LogEntry, todo: list[Action]) -> None:
    for step_id in ended_steps(run, log_entry, todo):
        if (state := run.steps[step_id]).status != CANCELLED:
            _count_step(counters, state, state.started_ns)
    if is_failed_attempt(run, log_entry) or (log_entry.event.type == STEP_FAILED and todo):
        counters.attempts_failed += 1


def _count_item(counters: WorkflowCounters, run: Run, item_id: str, now: int) -> None:
    if (item := find_step(run, item_id)) and item.state.ended_ns == now:
        whole = run.steps[item.node.id]
        _count_step(counters, item.state, whole.started_ns)
        if whole.ended_ns == now:
            _count_step(counters, whole, whole.started_ns)


def _count_batch(counters: WorkflowCounters, whole: StepState, event: wire.Event, now: int) -> None:
    items = whole.items or []
    with contextlib.suppress(wire.Unreadable):
        for item in wire.decode(batches.ITEMS, event.payload):
            if 0 <= item.index < len(items) and items[item.index].ended_ns == now:
                _count_step(counters, items[item.index], whole.started_ns)
    if whole.ended_ns == now:
        _count_step(counters, whole, whole.started_ns)


def _count_step(counters: WorkflowCounters, state: StepState, started_ns: int) -> None:
    if state.status == COMPLETED:
        counters.steps_completed += 1
    elif state.error:
        counters.steps_failed += 1
    else:
        return
    counters.step_time.observe(state.ended_ns - started_ns)
