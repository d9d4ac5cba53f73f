"""Timer actions, and the event that each writes when it is due."""

from typing import Final

from msgspec import Raw

from dagnats.protocol import events, wire
from dagnats.protocol.times import MILLISECOND, format_duration, format_time

RETRY_BACKOFF: Final = "retry_backoff"
RETRY_AFTER: Final = "retry_after"
DISPATCH_DELAY: Final = "dispatch_delay"
STEP_TIMEOUT: Final = "step_timeout"
STICKY_CHECK: Final = "sticky_check"
LOOP_TIMEOUT: Final = "loop_timeout"
SLEEP_COMPLETE: Final = "sleep_complete"
WAIT_TIMEOUT: Final = "wait_timeout"
# The matcher writes this one's event, once it has seen all earlier events. The stored timer only makes sure
# that the waiter is not lost.
WAIT_DEADLINE: Final = "wait_deadline"
APPROVAL_TIMEOUT: Final = "approval_timeout"
WORKFLOW_TIMEOUT: Final = "workflow_timeout"
SCHEDULED_RUN: Final = "scheduled_run"  # starts its run

EVENT_OF: Final = {
    RETRY_BACKOFF: events.STEP_DUE,
    RETRY_AFTER: events.STEP_DUE,
    DISPATCH_DELAY: events.STEP_DUE,
    STEP_TIMEOUT: events.STEP_FAILED,
    STICKY_CHECK: events.STICKY_DUE,
    LOOP_TIMEOUT: events.LOOP_TIMEOUT,
    SLEEP_COMPLETE: events.SLEEP_COMPLETED,
    WAIT_TIMEOUT: events.WAIT_TIMEOUT,
    WAIT_DEADLINE: events.WAIT_TIMEOUT,
    APPROVAL_TIMEOUT: events.APPROVAL_EXPIRED,
    WORKFLOW_TIMEOUT: events.WORKFLOW_TIMEOUT,
}


def message_id(timer: wire.Timer) -> str:
    """The id of the timer's message, and of the event that it writes."""
    return f"{timer.run_id}.{timer.step_id}.{timer.action}.{timer.attempt}.{timer.due_ns}"


def wait_deadline(run_id: str, step_id: str, until_ns: int) -> wire.Timer:
    return wire.Timer(WAIT_DEADLINE, run_id, until_ns, step_id)


def timeout_error(timeout_ms: int) -> str:
    return f"step timeout exceeded ({format_duration(timeout_ms * MILLISECOND)})"


def fired(timer: wire.Timer) -> wire.Event:
    payload = wire.ABSENT
    if timer.action == STEP_TIMEOUT:
        payload = Raw(wire.encode(wire.Failure(timeout_error(timer.duration_ms), wire.RETRIABLE)))
    return wire.Event(
        EVENT_OF[timer.action],
        timer.run_id,
        timer.step_id,
        format_time(timer.due_ns),
        payload,
        timer.attempt,
        due_ns=timer.due_ns,
    )
