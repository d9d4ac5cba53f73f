"""Sub-workflow steps. Each attempt has a child of its own."""

from msgspec import Raw

from dagnats.dag import actions
from dagnats.dag.advance.turn import Turn, Unit
from dagnats.dag.dataflow import step_input
from dagnats.dag.state import CANCELLED, COMPENSATE_FAILED, Logged, Run
from dagnats.protocol import events, wire
from dagnats.protocol.names import derived_id

MAX_DEPTH = 16
_MAX_NOTED_INPUT = 64 << 10  # a larger one is only in the child's own start


def start(turn: Turn, unit: Unit) -> None:
    run, config = turn.run, unit.node.step.config
    if run.depth + 1 >= MAX_DEPTH:
        turn.fail(unit, f"cannot start {config.workflow}: sub-workflows nest at most {MAX_DEPTH} deep")
        return
    child_id = unit.state.child_run_id = derived_id(run.run_id, unit.id, str(unit.state.attempts))
    data = step_input(run, unit.node)
    child_input = Raw(data) if data else wire.ABSENT
    note: dict[str, object] = {
        "child_run_id": child_id,
        "child_workflow": config.workflow,
        "parent_step_id": unit.id,
        "detach": config.detach,
    }
    if 0 < len(data) <= _MAX_NOTED_INPUT:
        note["input"] = child_input
    turn.append(events.WORKFLOW_SPAWN, unit.id, note)
    turn.actions.append(actions.Spawn(child_id, config.workflow, unit.id, child_input, config.detach))


def child_start(parent: Run, spawn: actions.Spawn, revision: str) -> wire.Start:
    """Its rules are at least its parent's, which counts on being understood."""
    start = wire.Start(spawn.workflow, revision, spawn.input, depth=parent.depth + 1)
    start.rules, start.max_value_bytes = parent.rules, parent.max_value_bytes
    if not spawn.detach:
        start.parent_run_id, start.parent_step_id = parent.run_id, spawn.step_id
        start.root_run_id = parent.root_run_id or parent.run_id
    return start


def on_ended(turn: Turn, unit: Unit, logged: Logged) -> None:
    ended = wire.decode(wire.CHILD_ENDED, logged.event.payload)
    if ended.child_run_id != unit.state.child_run_id:
        return
    state, unwinding = unit.state, turn.run.unwinding
    was_asked_to_undo, state.draining = state.draining, False
    if logged.event.type == events.CHILD_COMPLETED:
        turn.complete(unit, ended.output)
    elif was_asked_to_undo and ended.status == CANCELLED:
        turn.cancel(unit)
    else:
        turn.fail(unit, f"child workflow failed: {ended.error}")
        if unwinding and ended.status == COMPENSATE_FAILED:
            unwinding.outcome = COMPENSATE_FAILED
            unwinding.child_failure = f"step {unit.id} could not be undone: {state.error}"


def undo(turn: Turn, unit: Unit, *, overdue: bool = False) -> None:
    """Have the child compensate what it has done. The step stays active until the child has ended."""
    unit.state.draining = True
    turn.actions.append(actions.CancelChild(unit.state.child_run_id, wire.CompensationRequest(overdue)))


def stop(turn: Turn, unit: Unit) -> None:
    if unit.node.step.config.detach:
        return
    if turn.run.has_corrected_rules and turn.run.status != CANCELLED:
        undo(turn, unit, overdue=True)
    else:
        turn.actions.append(actions.CancelChild(unit.state.child_run_id))
    unit.state.draining = False
