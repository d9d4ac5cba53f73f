"""Pausing a run: running tasks finish and timers go on, but nothing new starts."""

from dagnats.core import actions
from dagnats.core.state import LogEntry
from dagnats.core.steps import cancellation, function_turns, maps, tasks
from dagnats.core.transition import Transition, find_step
from dagnats.definition.model import FUNCTION
from dagnats.protocol import wire
from dagnats.protocol.functions import STEP_ID


def on_paused(transition: Transition, log_entry: LogEntry) -> None:
    run = transition.run
    if run.finished or (by_parent := _is_from_parent(transition, log_entry)) is None:
        return
    run.paused_itself |= not by_parent
    run.paused_by_parent |= by_parent
    if run.paused:
        return
    run.paused = True
    for ref in cancellation.active_steps(run):
        if ref.type == FUNCTION:  # its worker gives the turn back
            function_turns.notify(transition)
        else:
            tasks.recall(transition, maps.active_items(ref) or [ref])
    _tell_children(transition)


def on_unpaused(transition: Transition, log_entry: LogEntry) -> None:
    run = transition.run
    by_parent = None if run.finished else _is_from_parent(transition, log_entry)
    if by_parent:
        run.paused_by_parent = False
    if by_parent is False or (by_parent and not run.paused_itself):
        end_pause(transition)


def end_pause(transition: Transition) -> None:
    """Whoever ends a pause by stopping the run stops its steps first, so that they do not start."""
    run = transition.run
    if not run.paused:
        return
    run.paused = run.paused_itself = run.paused_by_parent = False
    _tell_children(transition)
    if run.function and not run.finished:
        run.error = ""  # of a mismatch
        if STEP_ID in run.steps:
            function_turns.notify(transition)
    held, run.paused_tasks = run.paused_tasks, []
    for step_id in held:
        if (ref := find_step(run, step_id)) and ref.state.on_hold:
            ref.state.on_hold = False
            tasks.request(transition, ref)
    for ref in list(cancellation.active_steps(run)):
        if ref.state.items and not ref.state.draining:
            maps.start_items(transition, ref)


def _is_from_parent(transition: Transition, log_entry: LogEntry) -> bool | None:
    """None for a parent's word that its later one has overtaken."""
    run, payload = transition.run, log_entry.event.payload
    parent_seq = wire.decode(wire.PARENT_PAUSE, payload).log_seq if payload else 0
    if 0 < parent_seq <= run.parent_pause_seq:
        return None
    run.parent_pause_seq = parent_seq or run.parent_pause_seq
    return bool(parent_seq)


def _tell_children(transition: Transition) -> None:
    run = transition.run
    for ref in cancellation.active_steps(run):
        if ref.node.has_attached_children:
            for each in maps.active_items(ref) or [ref]:
                if each.state.child_run_id:
                    action = actions.PauseChild(each.state.child_run_id, run.paused, transition.seq)
                    transition.actions.append(action)
