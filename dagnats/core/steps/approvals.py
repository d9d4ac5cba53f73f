"""Approval steps. Whoever writes a decision has checked its token."""

from msgspec import Raw

from dagnats.core import actions
from dagnats.core.state import LogEntry
from dagnats.core.transition import StepRef, Transition, timer_key
from dagnats.protocol import events, functions, timers, values, wire
from dagnats.protocol.times import format_time

SHOWN_BYTES_MAX = 64 << 10
TIMED_OUT = "approval timed out"


def start(transition: Transition, ref: StepRef) -> None:
    config = ref.node.step.config
    request = wire.ApprovalRequest(
        token="",
        run_id=transition.run.run_id,
        step_id=ref.id,
        subject=config.subject,
        created_at=format_time(transition.now),
        expires_at=format_time(transition.now + config.timeout),
        attempt=ref.state.attempts,
        workflow=transition.run.workflow_id,
        description=config.description,
        metadata=config.metadata,
    )
    if len(shown := ref.state.item) > SHOWN_BYTES_MAX or values.is_stored(shown):
        request.input_bytes = values.size_of(shown)
    elif shown:
        request.input = Raw(shown)
    transition.actions.append(
        actions.RequestApproval(request, transition.message_id(events.APPROVAL_REQUESTED, ref.id))
    )
    transition.arm(timers.APPROVAL_TIMEOUT, ref.id, config.timeout)


def on_decided(transition: Transition, ref: StepRef, log_entry: LogEntry) -> None:
    event = log_entry.event
    if event.attempt_number not in (0, ref.state.attempts):
        return
    deadline = transition.run.timers.get(timer_key(ref.id, events.APPROVAL_EXPIRED))
    stop(transition, ref)
    if (
        deadline and transition.now > deadline.due_ns and transition.run.has_corrected_rules
    ):  # its timer is late
        transition.fail(ref, TIMED_OUT, error_type=functions.TIMED_OUT)
    elif event.type == events.APPROVAL_GRANTED:
        transition.complete(ref, event.payload)
    else:
        body = bytes(event.payload).decode(errors="replace")
        error = f"approval rejected: {body}" if body else "approval rejected"
        transition.fail(ref, error, error_type=functions.REJECTED)
        if transition.run.function:  # which gets the body whole
            ref.state.output = bytes(event.payload)
            transition.run.size_bytes += len(event.payload)


def on_expired(transition: Transition, ref: StepRef, log_entry: LogEntry) -> None:
    if transition.take_timer(log_entry.event):
        stop(transition, ref)
        transition.fail(ref, TIMED_OUT, error_type=functions.TIMED_OUT)


def stop(transition: Transition, ref: StepRef) -> None:
    transition.disarm(ref.id, events.APPROVAL_EXPIRED)
    transition.actions.append(actions.ClearApproval(ref.id))
