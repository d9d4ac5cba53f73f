"""Every decision about a run. `begin` and `advance` depend on their arguments alone.

They change the run in place, so that an event costs the same however large the run is, and return what
must be done in the world. An event that does not fit the run's state changes nothing.
"""

from collections.abc import Callable

from dagnats.core import actions, function_events, lifecycle, pausing, ready_steps, retries, run_labels, sagas
from dagnats.core.graph import Graph
from dagnats.core.state import (
    COMPENSATE_FAILED,
    FAILED,
    PENDING,
    RUNNING,
    STEP_ACTIVE,
    STEP_DONE,
    Function,
    LogEntry,
    Run,
)
from dagnats.core.steps import (
    approvals,
    cancellation,
    chains,
    children,
    function_calls,
    maps,
    receives,
    responses,
    sleeps,
    task_results,
    waits,
)
from dagnats.core.transition import StepRef, Transition, find_step
from dagnats.definition import model
from dagnats.protocol import batches, events, gates, names, values, wire
from dagnats.protocol.times import format_time
from dagnats.protocol.versions import CORRECTED_RULES, FIRST_RULES, LATEST_RULES

__all__ = ["advance", "begin", "read_start"]

_StepHandler = Callable[[Transition, StepRef, LogEntry], None]


def read_start(event: wire.Event) -> wire.Start | None:
    """What `begin` needs, if this is an event that can begin a run."""
    if event.type not in (events.WORKFLOW_STARTED, events.WORKFLOW_PINNED):
        return None
    try:
        return wire.decode(wire.START, event.payload)
    except ValueError:
        return None


def begin(graph: Graph, log_entry: LogEntry, start: wire.Start) -> tuple[Run, list[actions.Action]]:
    event = log_entry.event
    run = Run(
        run_id=event.run_id,
        workflow_id=start.workflow,
        status=PENDING,
        created_at=format_time(log_entry.time_ns),
        revision=graph.revision,
        first_seq=log_entry.seq,
        seq=log_entry.seq,
        steps={},
        input=start.input,
        parent_run_id=start.parent_run_id,
        parent_step_id=start.parent_step_id,
        root_run_id=start.root_run_id,
        depth=start.depth,
        listener=start.listener,
        trace_parent=event.trace_parent,
        trace_state=event.trace_state,
        remaining=graph.main.size,
        size_bytes=len(start.input),
        rules=start.rules,
        max_value_bytes=max(start.max_value_bytes, 0),
        max_stored_bytes=max(start.max_stored_bytes, 0),
        graph=graph,
    )
    if start.input_ref is not None:
        run.input, run.stored_input = wire.ABSENT, run.take_stored(start.input_ref)
    if start.rules == FIRST_RULES and graph.needs_second_format:  # an older client started it
        run.rules = CORRECTED_RULES
    transition = Transition(run, log_entry.seq, log_entry.time_ns, [], [], [])
    try:
        if (start.labels or graph.labels) and run.has_corrected_rules:
            run.labels = run_labels.at_start(graph, start)
        if not FIRST_RULES <= start.rules <= LATEST_RULES:
            run.rules = FIRST_RULES
            lifecycle.end(
                transition,
                FAILED,
                f"the start names version {start.rules} of the rules, which does not exist",
            )
        elif start.error:
            lifecycle.end(transition, FAILED, start.error)
        elif error := _input_error(run, start):
            lifecycle.end(transition, FAILED, error)
        else:
            if graph.is_function:
                run.function, run.graph = Function(), graph.for_function_run()
            lifecycle.admit(transition)
            ready_steps.proceed(transition)
    except Exception as error:
        _fail_on_engine_error(transition, error)
    return run, transition.without_retracted() if transition.retracted else transition.actions


def _input_error(run: Run, start: wire.Start) -> str:
    graph, stored = run.graph, run.stored_input
    if not stored:
        violation = graph.input_violation(start.input, limited=run.has_corrected_rules)
        return violation and f"input validation: {violation}"
    if graph.definition.input_schema is not None and not start.input_checked:
        return f"input validation: {values.out_of_reach('the input', stored)}"
    try:
        for path in graph.definition.input_paths:
            values.require_reachable(stored, path.split("."))
    except values.OutOfReach as error:
        return f"the run's input: {error}"
    return ""


def advance(run: Run, log_entry: LogEntry) -> list[actions.Action]:
    """Apply the next event of a run's log. Notes (`events.is_note`) must not be passed."""
    event = log_entry.event
    run.seq = log_entry.seq
    transition = Transition(run, log_entry.seq, log_entry.time_ns, [], [], [])
    try:
        if on_run_event := _RUN_EVENTS.get(event.type):
            on_run_event(transition, log_entry)
        elif (ref := find_step(run, event.step_id)) and ref.state.status in STEP_ACTIVE:
            handlers = _STEP_EVENTS.get(ref.type, _TASK_EVENTS)
            if on_step_event := handlers.get(event.type):
                on_step_event(transition, ref, log_entry)
        elif ref and (ref.state.status not in STEP_DONE or ref.node.is_aux):  # it may run again
            task_results.track_duplicate_window(transition, ref, log_entry)
            if ref.state.abandoned:
                task_results.on_late_result(transition, ref, log_entry)
        elif ref and run.chain:
            chains.on_late_event(transition, ref, log_entry)
        ready_steps.proceed(transition)
    except wire.Unreadable:
        pass  # raised before anything is changed
    except Exception as error:
        _fail_on_engine_error(transition, error)
    return transition.without_retracted() if transition.retracted else transition.actions


def _fail_on_engine_error(transition: Transition, error: Exception) -> None:
    """A fault of ours ends the run that met it, the same way in every replay, and holds up no other."""
    run, cause = transition.run, f"engine error: {error!r}"
    transition.actions.append(actions.ReportError(error))
    if run.status == RUNNING and run.has_corrected_rules:
        try:
            sagas.after_engine_error(transition, cause)
            ready_steps.proceed(transition)
        except Exception as second:
            transition.actions.append(actions.ReportError(second))
        else:
            return
    if not run.finished:
        is_half_undone = run.has_corrected_rules and (
            run.undo or (run.unwinding and run.unwinding.compensating)
        )
        run.unwinding = None
        lifecycle.end(transition, COMPENSATE_FAILED if is_half_undone else FAILED, cause)


def _on_granted(transition: Transition, log_entry: LogEntry) -> None:
    step_id, number = log_entry.event.step_id, wire.decode(gates.VERDICT, log_entry.event.payload).number
    ref = find_step(transition.run, step_id)
    if ref and ref.state.ticket == number != 0:
        task_results.on_granted(transition, ref)
    elif not step_id and transition.run.ticket == number != 0:
        lifecycle.on_granted(transition)
    # Its release may have overtaken it. A function's restart may have dropped the step since.
    elif ref or not step_id or (transition.run.function and names.is_step_id(step_id)):
        transition.actions.append(actions.Release(step_id, number))


def _on_batch_completed(transition: Transition, log_entry: LogEntry) -> None:
    """As if each item's result had come alone. Maps that a saga undoes, and so hears late of, have none."""
    if not transition.run.has_corrected_rules:
        return
    results = wire.decode(batches.ITEMS, log_entry.event.payload)
    ref = find_step(transition.run, log_entry.event.step_id)
    if ref is None or not (items := ref.state.items) or ref.node.starts_children:
        return
    for result in results:
        if 0 <= (index := result.index) < len(items) and items[index].status in STEP_ACTIVE:
            item = StepRef(names.map_item_id(ref.id, index), ref.node, items[index], True)
            task_results.on_completed_in_batch(transition, item, log_entry, result.value)
            ready_steps.proceed(transition)


def _on_impossible(transition: Transition, ref: StepRef, log_entry: LogEntry) -> None:
    """The engine could not do what a step without a task asked for."""
    if log_entry.event.attempt_number == ref.state.attempts:
        cancellation.stop_step(transition, ref)
        transition.fail(ref, retries.read_failure(log_entry.event.payload).error)


_RUN_EVENTS: dict[str, Callable[[Transition, LogEntry], None]] = {
    events.WORKFLOW_CANCELLED: sagas.on_cancelled,
    events.WORKFLOW_RESUMED: lifecycle.on_resumed,
    events.WORKFLOW_PAUSED: pausing.on_paused,
    events.WORKFLOW_UNPAUSED: pausing.on_unpaused,
    events.WORKFLOW_TIMEOUT: sagas.on_workflow_timeout,
    events.COMPENSATION_REQUESTED: sagas.on_compensation_requested,
    events.SLOT_GRANTED: _on_granted,
    events.SLOT_DENIED: lifecycle.on_denied,
    events.FUNCTION_MESSAGE: receives.on_message,
    events.MAP_BATCH_COMPLETED: _on_batch_completed,
    **dict.fromkeys(function_events.EVENT_TYPES, function_events.on_written),
}

_TASK_EVENTS: dict[str, _StepHandler] = {
    events.STEP_STARTED: task_results.on_started,
    events.STEP_COMPLETED: task_results.on_completed,
    events.MAP_INSTANCE_COMPLETED: task_results.on_completed,
    events.STEP_FAILED: task_results.on_failed,
    events.STEP_CONTINUE: task_results.on_continue,
    events.STEP_PAUSED: task_results.on_paused,
    events.STEP_LABELLED: task_results.on_labelled,
    events.CHAIN_LEFT: chains.on_left,
    events.STEP_DUE: task_results.on_due,
    events.STEP_RECALLED: task_results.on_recalled,
    events.TASK_MISSING: task_results.on_missing,
    events.STICKY_DUE: task_results.on_sticky_due,
    events.LOOP_TIMEOUT: task_results.on_loop_timeout,
}

_STEP_EVENTS: dict[str, dict[str, _StepHandler]] = {
    model.MAP: {events.MAP_SPLIT: maps.on_split, events.STEP_FAILED: maps.on_impossible},
    model.SLEEP: {events.SLEEP_COMPLETED: sleeps.on_completed},
    model.WAIT_FOR_EVENT: {
        events.WAIT_MATCHED: waits.on_matched,
        events.WAIT_TIMEOUT: waits.on_timeout,
        events.STEP_FAILED: _on_impossible,
    },
    model.APPROVAL: {
        events.APPROVAL_GRANTED: approvals.on_decided,
        events.APPROVAL_REJECTED: approvals.on_decided,
        events.APPROVAL_EXPIRED: approvals.on_expired,
        events.STEP_FAILED: _on_impossible,
    },
    model.SUB_WORKFLOW: {
        events.CHILD_COMPLETED: children.on_ended,
        events.CHILD_FAILED: children.on_ended,
    },
    model.FUNCTION: {
        events.STEP_FAILED: task_results.on_failed,
        events.STEP_LABELLED: task_results.on_labelled,
    },
    model.INLINE: {events.STEP_DUE: function_calls.on_inline_due},
    model.RECEIVE: {events.WAIT_TIMEOUT: receives.on_timeout},
    model.RESPOND: {events.STEP_COMPLETED: responses.on_completed, events.STEP_FAILED: _on_impossible},
}
