"""A run's admission, its end, and its reopening."""

from msgspec import Raw

from dagnats.dag import actions
from dagnats.dag.advance import stopping, tickets, waits
from dagnats.dag.advance.turn import MAX_ERROR_LENGTH, Turn
from dagnats.dag.dataflow import run_output
from dagnats.dag.graph import Node
from dagnats.dag.state import (
    CANCELLED,
    COMPLETED,
    FAILED,
    PENDING,
    RUNNING,
    STEP_DONE,
    Logged,
    Run,
    resume_refusal,
)
from dagnats.protocol import events, gates, timers, wire
from dagnats.protocol.times import format_time


def admit(turn: Turn) -> None:
    run = turn.run
    run.status = PENDING
    waits.start_cancel_on(turn)
    if ticket := tickets.run_ticket(turn):
        run.ticket = ticket.number
        turn.actions.append(actions.Acquire(ticket))
    else:
        on_granted(turn)


def on_granted(turn: Turn) -> None:
    run = turn.run
    if run.status != PENDING:
        return
    run.status, run.resumed_from = RUNNING, None
    if run.graph.definition.timeout:
        turn.arm(timers.WORKFLOW_TIMEOUT, "", run.graph.definition.timeout)
    if not run.steps:
        turn.ready += run.graph.main.roots
        return
    for planner_id in run.fragments:
        if run.steps[planner_id].status not in STEP_DONE:
            run.steps[planner_id].status = RUNNING
    turn.ready += [node for node in run.graph.nodes.values() if _is_left_to_do(run, node)]


def on_denied(turn: Turn, logged: Logged) -> None:
    run, verdict = turn.run, wire.decode(gates.VERDICT, logged.event.payload)
    if run.status != PENDING or verdict.number != run.ticket:
        return
    cause = f"singleton skip: run already active: {verdict.holder}"
    if run.resumed_from:  # it can be resumed again, once that run has ended
        run.unwinding, run.resumed_from = run.resumed_from, None
        end(turn, FAILED, f"not resumed ({cause}); it had failed with: {run.unwinding.error}")
    else:
        end_cancelled(turn, cause)


def on_cancelled(turn: Turn, logged: Logged) -> None:
    if not turn.run.finished:
        end(turn, CANCELLED)


def on_resumed(turn: Turn, logged: Logged) -> None:
    run = turn.run
    if not resume_refusal(run):
        if run.has_corrected_rules:
            run.resumed_from = run.unwinding
        run.unwinding, run.error, run.completed_at = None, "", ""
        admit(turn)


def end_cancelled(turn: Turn, error: str) -> None:
    """For a run whose log has no `workflow.cancelled` yet."""
    end(turn, CANCELLED, error)
    turn.append(events.WORKFLOW_CANCELLED, payload={"error": turn.run.error})


def end(turn: Turn, status: str, error: str = "") -> None:
    run = turn.run
    run.status, run.error, run.completed_at = status, error[:MAX_ERROR_LENGTH], format_time(turn.now)
    if status == COMPLETED:
        turn.append(events.WORKFLOW_COMPLETED)
    else:
        stopping.cancel_all_steps(turn)
        if status != CANCELLED:
            turn.append(events.WORKFLOW_FAILED, payload={"error": run.error, "status": status})
    _free_holdings(turn)
    output = run_output(run) if status == COMPLETED else b""
    turn.actions.append(
        actions.Announce(wire.RunEnded(status, Raw(output) if output else wire.ABSENT, run.error))
    )
    if run.parent_run_id:
        failure = "" if status == COMPLETED else run.error or status
        ended = wire.ChildEnded(run.run_id, run.parent_step_id, failure, Raw(output or wire.NULL))
        if failure and run.has_corrected_rules:
            ended.status = status
        event_type = events.CHILD_FAILED if failure else events.CHILD_COMPLETED
        turn.append(event_type, run.parent_step_id, ended, to=run.parent_run_id)


def _free_holdings(turn: Turn) -> None:
    run = turn.run
    run.held.clear()
    turn.disarm("", events.WORKFLOW_TIMEOUT)
    waits.stop_cancel_on(turn)
    if run.ticket:
        turn.actions.append(actions.Release("", run.ticket))
        run.ticket = 0
    if run.sticky_worker:
        turn.actions.append(actions.Bind(""))
        run.sticky_worker = ""


def _is_left_to_do(run: Run, node: Node) -> bool:
    def is_done(step_id: str) -> bool:
        return step_id in run.steps and run.steps[step_id].status in STEP_DONE

    return not (node.is_aux or is_done(node.id) or node.id in run.fragments) and all(
        map(is_done, node.parents)
    )
