"""What follows a step's final failure: its `on_failure` handler, or the run's unwinding.

A run that may have something to undo first lets its tasks finish, then runs one compensator at a time.
"""

import contextlib

from dagnats.core import actions, dataflow, lifecycle, pausing
from dagnats.core.sources import Unresolved
from dagnats.core.state import (
    CANCELLED,
    COMPENSATE_FAILED,
    COMPENSATED,
    COMPLETED,
    FAILED,
    PENDING,
    LogEntry,
    Run,
    StepState,
    Unwinding,
)
from dagnats.core.state_machine import StepEdges
from dagnats.core.steps import cancellation, children, function_turns, maps, tasks, waits
from dagnats.core.transition import StepRef, Transition, find_step
from dagnats.definition.model import MAP, SUB_WORKFLOW
from dagnats.protocol import events, functions, timers, wire
from dagnats.protocol.times import SECOND, format_duration

GRACE_PERIOD = 30 * SECOND
_WAS_CANCELLED = "the run was cancelled"


def after_failed_step(transition: Transition, ref: StepRef) -> None:
    if transition.run.unwinding:
        return
    if handler := ref.node.step.on_failure:
        _call(transition, handler, ref.id)
    else:
        unwind(transition, Unwinding(ref.id, ref.state.error))


def after_aux_step(transition: Transition, ref: StepRef) -> None:
    run, state = transition.run, ref.state
    compensating = run.unwinding is not None and run.unwinding.compensating
    assert state.serving
    served = state.serving[0]
    if state.status != COMPLETED:
        if compensating:
            transition.append(events.COMPENSATE_FAILED, served, {"error": state.error})
            _dead_letter(transition, ref)
            lifecycle.end(transition, COMPENSATE_FAILED, f"compensation of {served} failed: {state.error}")
        elif not run.unwinding:
            _dead_letter(transition, ref)
            unwind(transition, Unwinding(ref.id, state.error, COMPENSATE_FAILED))
        state.serving = None
        return
    state.serving = (None if run.unwinding else state.serving[1:]) or None
    if compensating:
        transition.append(events.COMPENSATE_STEP_COMPLETED, served)
        return
    StepEdges.RECOVER.follow(run.steps[served])
    transition.ended.append(StepRef(served, run.graph.nodes[served], run.steps[served]))
    if state.serving:
        _start_aux(transition, ref)


def on_cancelled(transition: Transition, log_entry: LogEntry) -> None:
    run = transition.run
    if not run.finished and (_is_forced(run, log_entry) or not _interrupt(transition, CANCELLED, "")):
        lifecycle.end(transition, CANCELLED)


def after_function(transition: Transition, cause: Unwinding) -> None:
    """End the run as it was asked to end, whatever its function made of that."""
    if cause.outcome == CANCELLED:
        lifecycle.end_cancelled(transition, cause.error)
    else:
        lifecycle.end(transition, cause.outcome, cause.error)


def _is_forced(run: Run, log_entry: LogEntry) -> bool:
    with contextlib.suppress(wire.Unreadable):
        return run.function is not None and wire.decode(functions.CANCELLATION, log_entry.event.payload).force
    return False


def _interrupt(transition: Transition, status: str, error: str) -> bool:
    """A function undoes its own work, in its `finally` blocks. False if none is running."""
    function = transition.run.function
    is_first = function is not None and function.interruption is None
    if not function_turns.interrupt(transition, status, error):
        return False
    if is_first:
        pausing.end_pause(transition)
    return True


def on_workflow_timeout(transition: Transition, log_entry: LogEntry) -> None:
    """The deadline also ends a saga's wait for its tasks, but never its compensation."""
    if transition.take_timer(log_entry.event) and not _interrupt(
        transition, FAILED, _timed_out(transition.run)
    ):
        _time_out(transition)
        pausing.end_pause(transition)


def _time_out(transition: Transition) -> None:
    run = transition.run
    if run.unwinding and run.unwinding.compensating:
        return
    if run.unwinding and run.unwinding.overdue:
        for ref in cancellation.active_steps(run):
            if not _undoes_itself(run, ref):
                cancellation.cancel_step(transition, ref)
        return
    _unwind_overdue(transition, Unwinding("", _timed_out(run), FAILED))


def _timed_out(run: Run) -> str:
    return f"workflow timeout exceeded ({format_duration(run.graph.definition.timeout)})"


def on_compensation_requested(transition: Transition, log_entry: LogEntry) -> None:
    run, request = transition.run, wire.decode(wire.COMPENSATION_REQUEST, log_entry.event.payload)
    if run.finished:
        return
    cause = "" if request.by_user else request.error or "its parent failed"
    unwinding = Unwinding("", cause, FAILED if request.error else CANCELLED)
    if not request.error and _interrupt(transition, CANCELLED, cause):
        return
    if run.status == PENDING:
        lifecycle.end_cancelled(transition, cause)
    elif request.overdue and not (run.unwinding and (run.unwinding.compensating or run.unwinding.overdue)):
        _unwind_overdue(transition, unwinding)
    elif not run.unwinding:
        unwind(transition, unwinding)
    elif request.by_user and run.unwinding.outcome != COMPENSATE_FAILED:
        run.unwinding.outcome = CANCELLED
    if run.paused_by_parent and not (request.by_user or request.overdue):
        run.paused_itself = False  # it is undone when its parent goes on
    else:
        pausing.end_pause(transition)


def after_engine_error(transition: Transition, error: str) -> None:
    """The run's state is in doubt, so nothing is waited for. What has completed is still undone."""
    run = transition.run
    if run.unwinding and run.unwinding.compensating:
        lifecycle.end(transition, COMPENSATE_FAILED, error)
        return
    cancellation.cancel_all_steps(transition)
    transition.ended[:] = [ref for ref in transition.ended if not ref.is_item]
    unwind(transition, Unwinding("", error, FAILED))
    for state in run.steps.values():
        state.counted = False
    run.active = 0


def unwind(transition: Transition, unwinding: Unwinding) -> None:
    run = transition.run
    run.unwinding = unwinding
    waits.stop_cancel_on(transition)
    active = list(cancellation.active_steps(run))
    is_saga = bool(run.undo) or any(ref.node.step.compensate for ref in active)
    for ref in active:
        if _undoes_itself(run, ref) and not ref.node.step.compensate:
            _undo_children(transition, ref, unwinding)
        elif ref.node.step.type == MAP and ref.node.step.compensate and _is_cut_short(run, ref, unwinding):
            maps.drain(transition, ref, unwinding.error or _WAS_CANCELLED)
        elif not (is_saga and _is_awaited(transition, ref)):
            cancellation.cancel_step(transition, ref)


def _is_cut_short(run: Run, ref: StepRef, unwinding: Unwinding) -> bool:
    """A saga lets a map finish only if all its items are out already, and nobody has asked it to stop."""
    is_stopped = run.paused or unwinding.outcome == CANCELLED
    return maps.has_items_waiting(run, ref) or (is_stopped and run.has_corrected_rules)


def _unwind_overdue(transition: Transition, cause: Unwinding) -> None:
    """Stop all but what will have to be undone, which gets a little longer to say what it has done."""
    run = transition.run
    needs_grace = False
    for ref in cancellation.active_steps(run):
        step = ref.node.step
        if _undoes_itself(run, ref):
            _undo_children(transition, ref, cause, overdue=True)
        elif not (run.has_corrected_rules and step.compensate and (ref.state.task_seq or step.type == MAP)):
            cancellation.cancel_step(transition, ref)
        else:
            needs_grace = True
            if step.type == MAP:
                maps.drain(transition, ref, cause.error)
            elif not run.unwinding:
                tasks.recall(transition, [ref])
    if not run.unwinding:
        run.unwinding = cause
        waits.stop_cancel_on(transition)
    run.unwinding.overdue = run.has_corrected_rules
    if needs_grace:
        transition.arm(timers.WORKFLOW_TIMEOUT, "", GRACE_PERIOD)


def _undoes_itself(run: Run, ref: StepRef) -> bool:
    return ref.node.has_attached_children and run.has_corrected_rules


def _undo_children(transition: Transition, ref: StepRef, cause: Unwinding, *, overdue: bool = False) -> None:
    if ref.node.step.type == MAP:
        maps.drain(transition, ref, cause.error or _WAS_CANCELLED, overdue=overdue)
    else:
        children.undo(transition, ref, overdue=overdue)


def proceed_unwinding(transition: Transition, unwinding: Unwinding) -> None:
    """Take the next step of an unwinding, once nothing else is under way."""
    run = transition.run
    assert not run.active, "compensators run one at a time, and after all else"
    if run.undo:
        if not unwinding.compensating:
            unwinding.compensating = True
            transition.append(
                events.COMPENSATE_STARTED, payload={"step_id": unwinding.step_id, "error": unwinding.error}
            )
        step_id = run.undo.pop()
        _call(transition, run.graph.nodes[step_id].step.compensate, step_id)
        return
    if unwinding.compensating:
        transition.append(events.COMPENSATE_COMPLETED)
    if run.child_failure:
        unwinding.outcome = COMPENSATE_FAILED
    status = unwinding.outcome or (COMPENSATED if unwinding.compensating else FAILED)
    culprit = find_step(run, unwinding.step_id)
    if culprit and status == FAILED:
        _dead_letter(transition, culprit)
    error = (
        f"step {culprit.id} failed: {unwinding.error}" if culprit and not run.function else unwinding.error
    )
    if status == CANCELLED:
        lifecycle.end_cancelled(transition, error)
    else:
        lifecycle.end(transition, status, "; ".join(filter(None, (run.child_failure, error))))


def _is_awaited(transition: Transition, ref: StepRef) -> bool:
    """Whether a saga waits for this step. A task that no worker has taken is called back."""
    state, step = ref.state, ref.node.step
    if step.type in (MAP, SUB_WORKFLOW):
        return bool(step.compensate)
    tasks.recall(transition, [ref])
    return bool(state.task_seq)


def _call(transition: Transition, aux_id: str, for_step: str) -> None:
    """An aux step that several steps share serves them one after another."""
    state = transition.run.steps.setdefault(aux_id, StepState(PENDING))
    if state.serving:
        state.serving.append(for_step)
    else:
        state.serving = [for_step]
        _start_aux(transition, StepRef(aux_id, transition.run.graph.nodes[aux_id], state))


def _start_aux(transition: Transition, ref: StepRef) -> None:
    transition.activate(ref.state)
    try:
        dataflow.bind_aux_input(transition.run, ref)
    except Unresolved as missing:
        transition.fail(ref, str(missing))
        return
    if ref.state.attempts:
        transition.actions.append(actions.ClearCheckpoint(ref.id, ref.state.attempts + 1))
    tasks.start(transition, ref)


def _dead_letter(transition: Transition, ref: StepRef) -> None:
    transition.actions.append(tasks.dead_letter(transition.run, ref, ref.state.error))
