"""Stopping a step that is under way, and freeing all that it holds."""

from collections.abc import Callable, Iterator

from dagnats.dag import definition
from dagnats.dag.advance import approvals, children, maps, sleeps, tasks, waits
from dagnats.dag.advance.turn import Turn, Unit
from dagnats.dag.state import RUNNING, STEP_ACTIVE, Run
from dagnats.protocol import events

_STOP: dict[str, Callable[[Turn, Unit], None]] = {
    definition.MAP: maps.stop,
    definition.SLEEP: sleeps.stop,
    definition.WAIT_FOR_EVENT: waits.stop,
    definition.APPROVAL: approvals.stop,
    definition.SUB_WORKFLOW: children.stop,
}


def active_steps(run: Run) -> Iterator[Unit]:
    for step_id, state in run.steps.items():
        if state.status in STEP_ACTIVE:
            yield Unit(step_id, run.graph.nodes[step_id], state)


def stop_step(turn: Turn, unit: Unit) -> None:
    _STOP.get(unit.node.step.type, tasks.stop)(turn, unit)


def cancel_step(turn: Turn, unit: Unit) -> None:
    stop_step(turn, unit)
    turn.disarm(unit.id, events.LOOP_TIMEOUT)
    turn.cancel(unit)
    if turn.run.status == RUNNING:
        maps.keep_for_undo(turn, unit)


def cancel_all_steps(turn: Turn) -> None:
    for unit in active_steps(turn.run):
        cancel_step(turn, unit)
