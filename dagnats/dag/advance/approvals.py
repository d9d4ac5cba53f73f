"""Approval steps. Whoever writes a decision has checked its token."""

from dagnats.dag import actions
from dagnats.dag.advance.turn import Turn, Unit, timer_key
from dagnats.dag.state import Logged
from dagnats.protocol import events, timers, wire
from dagnats.protocol.times import format_time

TIMED_OUT = "approval timed out"


def start(turn: Turn, unit: Unit) -> None:
    config = unit.node.step.config
    request = wire.ApprovalRequest(
        token="",
        run_id=turn.run.run_id,
        step_id=unit.id,
        subject=config.subject,
        created_at=format_time(turn.now),
        expires_at=format_time(turn.now + config.timeout),
        attempt=unit.state.attempts,
        workflow=turn.run.workflow_id,
        description=config.description,
        metadata=config.metadata,
    )
    turn.actions.append(actions.RequestApproval(request, turn.message_id(events.APPROVAL_REQUESTED, unit.id)))
    turn.arm(timers.APPROVAL_TIMEOUT, unit.id, config.timeout)


def on_decided(turn: Turn, unit: Unit, logged: Logged) -> None:
    event = logged.event
    if event.attempt_number not in (0, unit.state.attempts):
        return
    deadline = turn.run.timers.get(timer_key(unit.id, events.APPROVAL_EXPIRED))
    stop(turn, unit)
    if deadline and turn.now > deadline.due_ns and turn.run.has_corrected_rules:  # its timer is late
        turn.fail(unit, TIMED_OUT)
    elif event.type == events.APPROVAL_GRANTED:
        turn.complete(unit, event.payload)
    else:
        body = bytes(event.payload).decode(errors="replace")
        turn.fail(unit, f"approval rejected: {body}" if body else "approval rejected")


def on_expired(turn: Turn, unit: Unit, logged: Logged) -> None:
    if turn.take_timer(logged.event):
        stop(turn, unit)
        turn.fail(unit, TIMED_OUT)


def stop(turn: Turn, unit: Unit) -> None:
    turn.disarm(unit.id, events.APPROVAL_EXPIRED)
    turn.actions.append(actions.ClearApproval(unit.id))
