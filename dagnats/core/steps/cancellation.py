"""Stopping a step that is under way, and freeing all that it holds."""

from collections.abc import Callable, Iterator

from dagnats.core.state import RUNNING, STEP_ACTIVE, Run
from dagnats.core.steps import approvals, children, maps, receives, sleeps, tasks, waits
from dagnats.core.transition import StepRef, Transition
from dagnats.definition import model
from dagnats.protocol import events

_STOP: dict[str, Callable[[Transition, StepRef], None]] = {
    model.MAP: maps.stop,
    model.SLEEP: sleeps.stop,
    model.WAIT_FOR_EVENT: waits.stop,
    model.APPROVAL: approvals.stop,
    model.SUB_WORKFLOW: children.stop,
    model.RECEIVE: receives.stop,
}


def active_steps(run: Run) -> Iterator[StepRef]:
    for step_id, state in run.steps.items():
        if state.status in STEP_ACTIVE:
            yield StepRef(step_id, run.graph.nodes[step_id], state)


def stop_step(transition: Transition, ref: StepRef) -> None:
    _STOP.get(ref.node.step.type, tasks.stop)(transition, ref)


def cancel_step(transition: Transition, ref: StepRef) -> None:
    stop_step(transition, ref)
    transition.disarm(ref.id, events.LOOP_TIMEOUT)
    transition.cancel(ref)
    if transition.run.status == RUNNING:
        maps.keep_for_undo(transition, ref)


def cancel_all_steps(transition: Transition) -> None:
    for ref in active_steps(transition.run):
        cancel_step(transition, ref)
