"""What follows a step's final failure: its `on_failure` handler, or the run's unwinding.

A run that may have something to undo first lets its tasks finish, then runs one compensator at a time.
"""

from dagnats.dag import actions
from dagnats.dag.advance import lifecycle, stopping, tasks, waits
from dagnats.dag.advance.turn import Turn, Unit, find_unit
from dagnats.dag.definition import MAP, SUB_WORKFLOW
from dagnats.dag.state import (
    COMPENSATE_FAILED,
    COMPENSATED,
    COMPLETED,
    FAILED,
    PENDING,
    QUEUED,
    RECOVERED,
    Logged,
    StepState,
    Unwinding,
)
from dagnats.protocol import events, subjects
from dagnats.protocol.times import format_duration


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
    stopping.cancel_all_steps(turn)
    if not run.unwinding:
        limit = format_duration(run.graph.definition.timeout)
        unwind(turn, Unwinding("", f"workflow timeout exceeded ({limit})", FAILED))


def unwind(turn: Turn, unwinding: Unwinding) -> None:
    run = turn.run
    run.unwinding = unwinding
    waits.stop_cancel_on(turn)
    active = list(stopping.active_steps(run))
    is_saga = bool(run.undo) or any(unit.node.step.compensate for unit in active)
    for unit in active:
        if not (is_saga and _is_awaited(turn, unit)):
            stopping.cancel_step(turn, unit)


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
    lifecycle.end(
        turn, status, f"step {culprit.id} failed: {unwinding.error}" if culprit else unwinding.error
    )


def _is_awaited(turn: Turn, unit: Unit) -> bool:
    """Whether a saga waits for this step. A task that no worker has taken is called back."""
    state, step = unit.state, unit.node.step
    if step.type in (MAP, SUB_WORKFLOW):
        return bool(step.compensate)
    if state.task_seq and state.status == QUEUED and not state.sticky_worker:
        subject = tasks.subject_of(turn.run, unit)
        turn.actions.append(actions.Recall(unit.id, unit.node.queue, subject, state.task_seq))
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
    tasks.start(turn, unit)


def _dead_letter(turn: Turn, unit: Unit) -> None:
    run, node = turn.run, unit.node
    subject = subjects.task(node.queue, run.run_id) if node.step.task else ""
    turn.actions.append(
        actions.DeadLetter(tasks.task_of(run, unit), node.step.task, subject, unit.state.error)
    )
