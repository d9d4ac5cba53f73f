"""Sub-workflow steps, and the items of a map that runs a workflow. Each attempt has a child of its own."""

from msgspec import Raw

from dagnats.core import actions
from dagnats.core.dataflow import input_of
from dagnats.core.state import CANCELLED, COMPENSATE_FAILED, LogEntry, Run
from dagnats.core.transition import StepRef, Transition
from dagnats.protocol import events, values, wire
from dagnats.protocol.names import derived_id

MAX_DEPTH = 16
_MAX_NOTED_INPUT = 64 << 10  # a larger one is only in the child's own start

_FAILED = "child workflow failed: "


def start(transition: Transition, ref: StepRef) -> None:
    run, config = transition.run, ref.node.step.config
    if run.depth + 1 >= MAX_DEPTH:
        transition.fail(ref, f"cannot start {config.workflow}: sub-workflows nest at most {MAX_DEPTH} deep")
        return
    child_id = ref.state.child_run_id = derived_id(run.run_id, ref.id, str(ref.state.attempts))
    data = input_of(run, ref)
    note: dict[str, object] = {
        "child_run_id": child_id,
        "child_workflow": config.workflow,
        "parent_step_id": ref.id,
        "detach": config.detach,
    }
    if 0 < len(data) <= _MAX_NOTED_INPUT and not values.is_stored(data):
        note["input"] = Raw(data)
    transition.append(events.WORKFLOW_SPAWN, ref.id, note)
    transition.actions.append(
        actions.Spawn(child_id, config.workflow, ref.id, data, config.detach, run.labels)
    )


def child_start(parent: Run, spawn: actions.Spawn, revision: str) -> wire.Start:
    """Its rules are at least its parent's, which counts on being understood."""
    start = wire.Start(spawn.workflow, revision, depth=parent.depth + 1, labels=spawn.labels)
    start.input, start.input_ref = wire.fields_of(spawn.input)
    start.max_stored_bytes = parent.max_stored_bytes
    start.rules, start.max_value_bytes = parent.rules, parent.max_value_bytes
    if not spawn.detach:
        start.parent_run_id, start.parent_step_id = parent.run_id, spawn.step_id
        start.root_run_id = parent.root_run_id or parent.run_id
    return start


def on_ended(transition: Transition, ref: StepRef, log_entry: LogEntry) -> None:
    ended = wire.decode(wire.CHILD_ENDED, log_entry.event.payload)
    if ended.child_run_id != ref.state.child_run_id:
        return
    state, unwinding = ref.state, transition.run.unwinding
    was_asked_to_undo, state.draining = state.draining, False
    if log_entry.event.type == events.CHILD_COMPLETED:
        stored = log_entry.event.payload_ref
        transition.complete(ref, ended.output if stored is None else transition.run.take_stored(stored))
    elif was_asked_to_undo and ended.status == CANCELLED:
        transition.cancel(ref)
        if ref.is_item:
            transition.ended.append(ref)
    else:
        cause = ended.error.replace(_FAILED, "", 1) if transition.run.has_corrected_rules else ended.error
        transition.fail(
            ref,
            _FAILED + cause,
            error_type=ended.error_type or "",
            traceback=ended.traceback or "",
        )
        if ended.status == COMPENSATE_FAILED and (unwinding or was_asked_to_undo):
            transition.run.child_failure = f"step {ref.id} could not be undone: {state.error}"


def undo(transition: Transition, ref: StepRef, *, overdue: bool = False) -> None:
    """Have the child compensate what it has done. The step stays active until the child has ended."""
    ref.state.draining = True
    transition.actions.append(actions.CancelChild(ref.state.child_run_id, wire.CompensationRequest(overdue)))


def stop(transition: Transition, ref: StepRef) -> None:
    if ref.node.step.config.detach:
        return
    if transition.run.has_corrected_rules and transition.run.status != CANCELLED:
        undo(transition, ref, overdue=True)
        if transition.run.paused:  # or a pause that is still on its way would never end
            transition.actions.append(actions.PauseChild(ref.state.child_run_id, False, transition.seq))
    else:
        transition.actions.append(actions.CancelChild(ref.state.child_run_id))
    ref.state.draining = False
