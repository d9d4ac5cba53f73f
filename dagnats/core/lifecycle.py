"""A run's admission, its end, and its reopening."""

from msgspec import UNSET, Raw

from dagnats.core import actions, limit_tickets
from dagnats.core.dataflow import run_output
from dagnats.core.graph import Node
from dagnats.core.state import (
    CANCELLED,
    COMPLETED,
    FAILED,
    PENDING,
    STEP_DONE,
    LogEntry,
    Run,
    resume_refusal,
)
from dagnats.core.state_machine import RunEdges, StepEdges
from dagnats.core.steps import cancellation, waits
from dagnats.core.tracebacks import run_traceback
from dagnats.core.transition import MAX_ERROR_LENGTH, Transition
from dagnats.protocol import events, gates, timers, values, wire
from dagnats.protocol.times import format_time


def admit(transition: Transition) -> None:
    run = transition.run
    waits.start_cancel_on(transition)
    if ticket := limit_tickets.run_ticket(transition):
        run.ticket = ticket.number
        transition.actions.append(actions.Acquire(ticket))
    else:
        on_granted(transition)


def on_granted(transition: Transition) -> None:
    run = transition.run
    if run.status != PENDING:
        return
    RunEdges.ADMIT.follow(run)
    run.resumed_from = None
    if run.graph.definition.timeout:
        transition.arm(timers.WORKFLOW_TIMEOUT, "", run.graph.definition.timeout)
    if not run.steps or run.function:
        transition.ready += run.graph.main.roots if run.remaining else ()
        return
    for planner_id in run.fragments:
        if run.steps[planner_id].status not in STEP_DONE:
            StepEdges.START.follow(run.steps[planner_id])
    transition.ready += [node for node in run.graph.nodes.values() if _is_left_to_do(run, node)]


def on_denied(transition: Transition, log_entry: LogEntry) -> None:
    run, verdict = transition.run, wire.decode(gates.VERDICT, log_entry.event.payload)
    if run.status != PENDING or verdict.number != run.ticket:
        return
    cause = f"singleton skip: run already active: {verdict.holder}"
    if run.resumed_from:  # it can be resumed again, once that run has ended
        run.unwinding, run.resumed_from = run.resumed_from, None
        end(transition, FAILED, f"not resumed ({cause}); it had failed with: {run.unwinding.error}")
    else:
        end_cancelled(transition, cause)


def on_resumed(transition: Transition, log_entry: LogEntry) -> None:
    run = transition.run
    if not resume_refusal(run):
        if run.has_corrected_rules:
            run.resumed_from = run.unwinding
        run.unwinding, run.error, run.completed_at = None, "", ""
        RunEdges.RESUME.follow(run)
        admit(transition)


def end_cancelled(transition: Transition, error: str) -> None:
    """For a run whose log has no `workflow.cancelled` yet."""
    end(transition, CANCELLED, error)
    transition.append(events.WORKFLOW_CANCELLED, payload={"error": transition.run.error})


def end(transition: Transition, status: str, error: str = "") -> None:
    run = transition.run
    RunEdges.ENDINGS[status].follow(run)
    run.error, run.completed_at = error[:MAX_ERROR_LENGTH], format_time(transition.now)
    if status == COMPLETED:
        transition.append(events.WORKFLOW_COMPLETED)
    else:
        cancellation.cancel_all_steps(transition)
        if status != CANCELLED:
            transition.append(events.WORKFLOW_FAILED, payload={"error": run.error, "status": status})
    _free_holdings(transition)
    output = run_output(run) if status == COMPLETED else b""
    reference = None
    if run.has_stored_values and values.is_stored(output):
        reference, output = values.reference_of(output), b""
    inline = Raw(output) if output else wire.ABSENT
    transition.actions.append(
        actions.Announce(wire.RunEnded(status, inline, run.error, reference is not None, reference))
    )
    if run.parent_run_id:
        failure = "" if status == COMPLETED else run.error or status
        ended = wire.ChildEnded(run.run_id, run.parent_step_id, failure, Raw(output or wire.NULL))
        if failure and run.has_corrected_rules:
            ended.status = status
            ended.traceback = run_traceback(run) or UNSET
        if run.function and run.unwinding and (culprit := run.steps.get(run.unwinding.step_id)):
            ended.error_type = culprit.error_type
        event_type = events.CHILD_FAILED if failure else events.CHILD_COMPLETED
        transition.append(event_type, run.parent_step_id, ended, to=run.parent_run_id, payload_ref=reference)


def _free_holdings(transition: Transition) -> None:
    run = transition.run
    run.held.clear()
    run.paused_tasks.clear()
    run.paused = run.paused_itself = run.paused_by_parent = False
    transition.disarm("", events.WORKFLOW_TIMEOUT)
    waits.stop_cancel_on(transition)
    if run.ticket:
        transition.actions.append(actions.Release("", run.ticket))
        run.ticket = 0
    if run.sticky_worker:
        transition.actions.append(actions.Bind(""))
        run.sticky_worker = ""


def _is_left_to_do(run: Run, node: Node) -> bool:
    def is_done(step_id: str) -> bool:
        return step_id in run.steps and run.steps[step_id].status in STEP_DONE

    return not (node.is_aux or is_done(node.id) or node.id in run.fragments) and all(
        map(is_done, node.parents)
    )
