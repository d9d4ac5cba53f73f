"""A run as the API shows it: every step, and for what is not moving, why."""

from typing import Any

from msgspec import Raw

from dagnats.core.branching import skip_reason
from dagnats.core.dataflow import run_output
from dagnats.core.graph import Node
from dagnats.core.limit_tickets import priority_offset
from dagnats.core.state import CANCELLED, COMPLETED, PENDING, QUEUED, SKIPPED, STEP_ACTIVE, Run, StepState
from dagnats.core.transition import timer_key
from dagnats.definition import model
from dagnats.protocol import events, timers, values
from dagnats.protocol.times import format_duration, format_time

__all__ = ["run_output", "view"]

_NOT_REACHED = StepState(PENDING)


def view(run: Run, *, outputs_as_json: bool = False) -> dict[str, Any]:
    """For `wire.encode`. A step's output is base64 unless `outputs_as_json`."""
    held = {step_id for _, step_id in run.held}
    trace = run.trace_parent.split("-")
    shown = {
        "run_id": run.run_id,
        "workflow_id": run.workflow_id,
        "revision": run.revision,
        "status": run.status,
        "created_at": run.created_at,
        "root_run_id": run.root_run_id or run.run_id,
        "trace_id": trace[1] if len(trace) > 1 else "",
    }
    optional = {
        "labels": run.labels,
        **_value("input", run.input_value),
        **_value("output", run_output(run) if run.status == COMPLETED else b""),
        "state": run.function and _as_json(run.function.state),
        "error": run.error,
        "waiting": _run_waits_for(run),
        "paused": run.paused,
        "completed_at": run.completed_at,
        "deadline": _due(run, "", events.WORKFLOW_TIMEOUT),
        "parent_run_id": run.parent_run_id,
        "parent_step_id": run.parent_step_id,
        "priority_offset": priority_offset(run),
        "trace_parent": run.trace_parent,
        "dynamic_steps": [step for steps in run.fragments.values() for step in steps],
    }
    steps = {node.id: _step(run, node, node.id in held, outputs_as_json) for node in run.graph.nodes.values()}
    return shown | _present(optional) | {"steps": steps}


def _step(run: Run, node: Node, held: bool, output_as_json: bool) -> dict[str, Any]:
    state = run.steps.get(node.id, _NOT_REACHED)
    never_will_run = state.status == PENDING and run.finished and not node.is_aux
    optional = {
        **(
            _value("output", state.output)
            if output_as_json or values.is_stored(state.output)
            else {"output": state.output}
        ),
        "error": state.error,
        "traceback": state.traceback,
        "waiting": _place(run) if held or state.on_hold else _step_waits_for(run, node, state),
        "reason": state.status == SKIPPED and skip_reason(run, node, state),
        "iterations": state.iterations,
        "child_run_id": state.child_run_id,
        "wake_at": _due(run, node.id, events.SLEEP_COMPLETED),
        "started_at": state.started_ns and format_time(state.started_ns),
        "completed_at": state.ended_ns and format_time(state.ended_ns),
        "map_instances": [_item(item) for item in state.items or ()],
    }
    return {"status": CANCELLED if never_will_run else state.status, "attempts": state.attempts} | _present(
        optional
    )


def _place(run: Run) -> str:
    return "the end of the run's pause" if run.paused else f"a place under max_steps ({run.graph.max_steps})"


def _item(item: StepState) -> dict[str, Any]:
    return {"status": item.status, "attempts": item.attempts} | _present(
        {
            **_value("output", item.output),
            "error": item.error,
            "traceback": item.traceback,
            "child_run_id": item.child_run_id,
        }
    )


def _run_waits_for(run: Run) -> str:
    if run.finished:
        return ""
    if run.function and run.function.interruption:
        return "its function, to clean up"
    if run.unwinding:
        return "compensation" if run.unwinding.compensating else "its running steps, before compensation"
    if run.status != PENDING:
        return ""
    limits = run.graph.definition.concurrency
    if not (limits and limits.max_runs):
        return "the singleton lock"
    return f"a place under max_runs ({limits.max_runs}{f' for each {limits.key}' if limits.key else ''})"


def _step_waits_for(run: Run, node: Node, state: StepState) -> str:
    if state.status not in STEP_ACTIVE:
        return ""
    config = node.step.config
    match node.step.type:
        case model.SLEEP:
            return f"the end of its sleep at {_due(run, node.id, events.SLEEP_COMPLETED)}"
        case model.WAIT_FOR_EVENT | model.RECEIVE:
            what = "a message on" if node.step.type == model.RECEIVE else "the event"
            until = _due(run, node.id, events.WAIT_TIMEOUT)
            return f"{what} {config.event}" + (until and f", until {until}")
        case model.APPROVAL:
            return f"approval, until {_due(run, node.id, events.APPROVAL_EXPIRED)}"
        case model.SUB_WORKFLOW:
            return f"the child run {state.child_run_id}"
        case model.MAP if state.items is None:
            return "its array, to be read from the object store"
        case model.MAP:
            items = state.items or []
            gated = sum(1 for item in items if item.ticket and not item.task_seq)
            at_gate = f", {gated} of which wait for {_limits(node)}" if gated else ""
            large = max((item.large_task_bytes for item in items if item.status == QUEUED), default=0)
            worker = f"; some wait for a worker of {node.queue}{_able_to_take(large)}" if large else ""
            return f"{state.open_parts} of its {len(items)} items{at_gate}{worker}"
        case model.PLANNER if state.open_parts:
            return f"{state.open_parts} of its planned steps"
    return _task_waits_for(run, node, state)


def _task_waits_for(run: Run, node: Node, state: StepState) -> str:
    if timer := run.timers.get(timer_key(node.id, events.STEP_DUE)):
        what = "its retry" if timer.action != timers.DISPATCH_DELAY else "its next task"
        return f"{'the end of its pause' if state.paused else what} at {format_time(timer.due_ns)}"
    if state.status != QUEUED:
        return ""
    if not state.task_seq:
        return _limits(node)
    worker = f"the worker {state.sticky_worker}" if state.sticky_worker else f"a worker of {node.queue}"
    return worker + _able_to_take(state.large_task_bytes)


def _able_to_take(size: int) -> str:
    return f" that can read an input of {size} bytes from the object store" if size else ""


def _limits(node: Node) -> str:
    step, limits = node.step, []
    if step.max_task_concurrency:
        limits.append(f"a place under max_task_concurrency ({step.max_task_concurrency})")
    if rate := step.rate_limit or step.keyed_rate_limit:
        limits.append(f"the rate limit ({rate.limit} per {format_duration(rate.period)})")
    return " and ".join(limits)


def _due(run: Run, step_id: str, event_type: str) -> str:
    timer = run.timers.get(timer_key(step_id, event_type))
    return format_time(timer.due_ns) if timer else ""


def _value(name: str, value: bytes | Raw) -> dict[str, Any]:
    return {f"{name}_bytes": values.size_of(value)} if values.is_stored(value) else {name: _as_json(value)}


def _as_json(value: bytes | Raw) -> Raw:
    """Under the first rules a value may be invalid UTF-8, which would spoil every page that shows it."""
    data = bytes(value)
    return Raw(data if data.isascii() else data.decode(errors="replace").encode())


def _present(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if value}
