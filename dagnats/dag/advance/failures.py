"""What follows a step's final failure: its `on_failure` handler, or the run's unwinding.

A run that may have something to undo first lets its tasks finish, then runs one compensator at a time.
"""

from dagnats.dag import actions
from dagnats.dag.advance import children, lifecycle, maps, stopping, tasks, waits
from dagnats.dag.advance.turn import Turn, Unit, find_unit
from dagnats.dag.definition import MAP, SUB_WORKFLOW
from dagnats.dag.state import (
    CANCELLED,
    COMPENSATE_FAILED,
    COMPENSATED,
    COMPLETED,
    FAILED,
    PENDING,
    RECOVERED,
    Logged,
    Run,
    StepState,
    Unwinding,
)
from dagnats.protocol import events, timers, wire
from dagnats.protocol.times import SECOND, format_duration

GRACE_PERIOD = 30 * SECOND


def after_failed_step(turn: Turn, unit: Unit) -> None:
    if turn.run.unwinding:
        return
    if handler := unit.node.step.on_failure:
        _call(turn, handler, unit.id)
    else:
        unwind(turn, Unwinding(unit.id, unit.state.error))


def after_aux_step(turn: Turn, unit: Unit) -> None:
    run, state = turn.run, unit.state
    compensating = run.unwinding is not None and run.unwinding.compensating
    assert state.serving
    served = state.serving[0]
    if state.status != COMPLETED:
        if compensating:
            turn.append(events.COMPENSATE_FAILED, served, {"error": state.error})
            _dead_letter(turn, unit)
            lifecycle.end(turn, COMPENSATE_FAILED, f"compensation of {served} failed: {state.error}")
        elif not run.unwinding:
            _dead_letter(turn, unit)
            unwind(turn, Unwinding(unit.id, state.error, COMPENSATE_FAILED))
        state.serving = None
        return
    state.serving = (None if run.unwinding else state.serving[1:]) or None
    if compensating:
        turn.append(events.COMPENSATE_STEP_COMPLETED, served)
        return
    run.steps[served].status = RECOVERED
    turn.ended.append(Unit(served, run.graph.nodes[served], run.steps[served]))
    if state.serving:
        _start_aux(turn, unit)


def on_workflow_timeout(turn: Turn, logged: Logged) -> None:
    """The deadline also ends a saga's wait for its tasks, but never its compensation."""
    run = turn.run
    if not turn.take_timer(logged.event) or (run.unwinding and run.unwinding.compensating):
        return
    if run.unwinding and run.unwinding.overdue:
        for unit in stopping.active_steps(run):
            if not _undoes_itself(run, unit):
                stopping.cancel_step(turn, unit)
        return
    limit = format_duration(run.graph.definition.timeout)
    _unwind_overdue(turn, Unwinding("", f"workflow timeout exceeded ({limit})", FAILED))


def on_compensation_requested(turn: Turn, logged: Logged) -> None:
    run, request = turn.run, wire.decode(wire.COMPENSATION_REQUEST, logged.event.payload)
    unwinding = Unwinding("", request.error or "its parent failed", FAILED if request.error else CANCELLED)
    if run.status == PENDING:
        lifecycle.end_cancelled(turn, unwinding.error)
    elif run.finished or (run.unwinding and (run.unwinding.compensating or run.unwinding.overdue)):
        return
    elif request.overdue:
        _unwind_overdue(turn, unwinding)
    elif not run.unwinding:
        unwind(turn, unwinding)


def after_engine_error(turn: Turn, error: str) -> None:
    """The run's state is in doubt, so nothing is waited for. What has completed is still undone."""
    run = turn.run
    if run.unwinding and run.unwinding.compensating:
        lifecycle.end(turn, COMPENSATE_FAILED, error)
        return
    stopping.cancel_all_steps(turn)
    turn.ended[:] = [unit for unit in turn.ended if not unit.is_item]
    unwind(turn, Unwinding("", error, FAILED))
    run.active = 0


def unwind(turn: Turn, unwinding: Unwinding) -> None:
    run = turn.run
    run.unwinding = unwinding
    waits.stop_cancel_on(turn)
    active = list(stopping.active_steps(run))
    is_saga = bool(run.undo) or any(unit.node.step.compensate for unit in active)
    for unit in active:
        if _undoes_itself(run, unit) and not unit.node.step.compensate:
            children.undo(turn, unit)
        elif not (is_saga and _is_awaited(turn, unit)):
            stopping.cancel_step(turn, unit)


def _unwind_overdue(turn: Turn, cause: Unwinding) -> None:
    """Stop all but what will have to be undone, which gets a little longer to say what it has done."""
    run = turn.run
    needs_grace = False
    for unit in stopping.active_steps(run):
        step = unit.node.step
        if _undoes_itself(run, unit):
            children.undo(turn, unit, overdue=True)
        elif not (run.has_corrected_rules and step.compensate and (unit.state.task_seq or step.type == MAP)):
            stopping.cancel_step(turn, unit)
        else:
            needs_grace = True
            if step.type == MAP:
                maps.drain(turn, unit, cause.error)
            elif not run.unwinding:
                tasks.recall(turn, [unit])
    if not run.unwinding:
        run.unwinding = cause
        waits.stop_cancel_on(turn)
    run.unwinding.overdue = run.has_corrected_rules
    if needs_grace:
        turn.arm(timers.WORKFLOW_TIMEOUT, "", GRACE_PERIOD)


def _undoes_itself(run: Run, unit: Unit) -> bool:
    step = unit.node.step
    return step.type == SUB_WORKFLOW and not step.config.detach and run.has_corrected_rules


def proceed(turn: Turn, unwinding: Unwinding) -> None:
    """Take the next step of an unwinding, once nothing else is under way."""
    run = turn.run
    if run.undo:
        if not unwinding.compensating:
            unwinding.compensating = True
            turn.append(
                events.COMPENSATE_STARTED, payload={"step_id": unwinding.step_id, "error": unwinding.error}
            )
        step_id = run.undo.pop()
        _call(turn, run.graph.nodes[step_id].step.compensate, step_id)
        return
    if unwinding.compensating:
        turn.append(events.COMPENSATE_COMPLETED)
    status = unwinding.outcome or (COMPENSATED if unwinding.compensating else FAILED)
    culprit = find_unit(run, unwinding.step_id)
    if culprit and status == FAILED:
        _dead_letter(turn, culprit)
    error = f"step {culprit.id} failed: {unwinding.error}" if culprit else unwinding.error
    if status == CANCELLED:
        lifecycle.end_cancelled(turn, error)
    else:
        lifecycle.end(turn, status, "; ".join(filter(None, (unwinding.child_failure, error))))


def _is_awaited(turn: Turn, unit: Unit) -> bool:
    """Whether a saga waits for this step. A task that no worker has taken is called back."""
    state, step = unit.state, unit.node.step
    if step.type in (MAP, SUB_WORKFLOW):
        return bool(step.compensate)
    tasks.recall(turn, [unit])
    return bool(state.task_seq)


def _call(turn: Turn, aux_id: str, for_step: str) -> None:
    """An aux step that several steps share serves them one after another."""
    state = turn.run.steps.setdefault(aux_id, StepState(PENDING))
    if state.serving:
        state.serving.append(for_step)
    else:
        state.serving = [for_step]
        _start_aux(turn, Unit(aux_id, turn.run.graph.nodes[aux_id], state))


def _start_aux(turn: Turn, unit: Unit) -> None:
    turn.activate(unit.state)
    if unit.state.attempts:
        turn.actions.append(actions.ClearCheckpoint(unit.id, unit.state.attempts + 1))
    tasks.start(turn, unit)


def _dead_letter(turn: Turn, unit: Unit) -> None:
    turn.actions.append(tasks.dead_letter(turn.run, unit, unit.state.error))
