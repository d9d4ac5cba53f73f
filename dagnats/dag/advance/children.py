"""Sub-workflow steps. Each attempt has a child of its own."""

from msgspec import Raw

from dagnats.dag import actions
from dagnats.dag.advance.turn import Turn, Unit
from dagnats.dag.dataflow import step_input
from dagnats.dag.state import Logged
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


def on_ended(turn: Turn, unit: Unit, logged: Logged) -> None:
    ended = wire.decode(wire.CHILD_ENDED, logged.event.payload)
    if ended.child_run_id != unit.state.child_run_id:
        return
    if logged.event.type == events.CHILD_COMPLETED:
        turn.complete(unit, ended.output)
    else:
        turn.fail(unit, f"child workflow failed: {ended.error}")


def stop(turn: Turn, unit: Unit) -> None:
    if not unit.node.step.config.detach:
        turn.actions.append(actions.CancelChild(unit.state.child_run_id))
