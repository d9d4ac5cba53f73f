"""Event types and their message ids."""

from typing import Final

from msgspec import structs

from dagnats.protocol.times import SECOND
from dagnats.protocol.wire import Event

DUPLICATE_WINDOW: Final = 5 * SECOND
# Ends the stored type of an event with a `payload_ref`. A reader that does not know references then passes
# the event over, and does not take it for an empty result.
LARGE_SUFFIX: Final = ".large"

# Written by clients.
WORKFLOW_STARTED: Final = "workflow.started"
WORKFLOW_CANCELLED: Final = "workflow.cancelled"
WORKFLOW_RESUMED: Final = "workflow.resumed"
WORKFLOW_PAUSED: Final = "workflow.paused"
WORKFLOW_UNPAUSED: Final = "workflow.unpaused"
APPROVAL_GRANTED: Final = "approval.granted"
APPROVAL_REJECTED: Final = "approval.rejected"
FUNCTION_MESSAGE: Final = "function.message"

# Written by workers.
STEP_STARTED: Final = "step.started"
STEP_COMPLETED: Final = "step.completed"
STEP_FAILED: Final = "step.failed"
STEP_CONTINUE: Final = "step.continue"
STEP_PAUSED: Final = "step.paused"
STEP_LABELLED: Final = "step.labelled"  # its payload is labels for the run
CHAIN_LEFT: Final = "step.chain.left"  # the step that a chain is running needs a task of its own
# A result when it has an attempt number, else the engine's note of a `step.completed`.
MAP_INSTANCE_COMPLETED: Final = "step.map.instance.completed"
MAP_BATCH_COMPLETED: Final = "step.map.batch.completed"  # several of those: see `protocol.batches`

# Written by the worker that runs a workflow function: see `protocol.functions`.
FUNCTION_RELEASED: Final = "function.released"  # the turn is cut short; the only one with no condition
FUNCTION_DECIDED: Final = "function.decided"
FUNCTION_STEP_COMPLETED: Final = "function.step.completed"
FUNCTION_STEP_FAILED: Final = "function.step.failed"
FUNCTION_SUSPENDED: Final = "function.suspended"
FUNCTION_RESTARTED: Final = "function.restarted"
FUNCTION_RETURNED: Final = "function.returned"
FUNCTION_RAISED: Final = "function.raised"

# Written by the engine, to tell `advance` what it cannot know by itself.
WORKFLOW_PINNED: Final = "workflow.pinned"  # a start in a form of the Go implementation, as a `Start`
SLOT_GRANTED: Final = "slot.granted"
SLOT_DENIED: Final = "slot.denied"
STICKY_DUE: Final = "step.sticky.due"
STEP_DUE: Final = "step.due"
STEP_RECALLED: Final = "step.recalled"
TASK_MISSING: Final = "step.task.missing"  # it has left its queue with no result, and a worker may have it
MAP_SPLIT: Final = "step.map.split"
SLEEP_COMPLETED: Final = "step.sleep.completed"
WAIT_MATCHED: Final = "step.wait.matched"
WAIT_TIMEOUT: Final = "step.wait.timeout"
APPROVAL_EXPIRED: Final = "approval.expired"
LOOP_TIMEOUT: Final = "agent.loop.timeout"
WORKFLOW_TIMEOUT: Final = "workflow.timeout"
COMPENSATION_REQUESTED: Final = "workflow.compensation.requested"  # a cancel that undoes what was done
CHILD_COMPLETED: Final = "workflow.child.completed"
CHILD_FAILED: Final = "workflow.child.failed"

# Notes: the engine's record of what `advance` decided. They change no state.
WORKFLOW_COMPLETED: Final = "workflow.completed"
WORKFLOW_FAILED: Final = "workflow.failed"
WORKFLOW_SPAWN: Final = "workflow.spawn"
WORKFLOW_REMOVED: Final = "workflow.removed"  # a failed run's log is about to be purged: it cannot resume
STEP_CANCELLED: Final = "step.cancelled"
LOOP_ITERATION: Final = "agent.loop.iteration"
SLEEP_STARTED: Final = "step.sleep.started"
WAIT_STARTED: Final = "step.wait.started"
MAP_STARTED: Final = "step.map.started"
MAP_COMPLETED: Final = "step.map.completed"
MAP_FAILED: Final = "step.map.failed"
APPROVAL_REQUESTED: Final = "approval.requested"
PLANNER_MATERIALIZED: Final = "planner.materialized"
COMPENSATE_STARTED: Final = "compensate.started"
COMPENSATE_STEP_COMPLETED: Final = "compensate.step.completed"
COMPENSATE_FAILED: Final = "compensate.failed"
COMPENSATE_COMPLETED: Final = "compensate.completed"

_NOTES: Final = frozenset(
    {
        WORKFLOW_COMPLETED,
        WORKFLOW_FAILED,
        WORKFLOW_SPAWN,
        WORKFLOW_REMOVED,
        STEP_CANCELLED,
        LOOP_ITERATION,
        SLEEP_STARTED,
        WAIT_STARTED,
        MAP_STARTED,
        MAP_COMPLETED,
        MAP_FAILED,
        APPROVAL_REQUESTED,
        PLANNER_MATERIALIZED,
        COMPENSATE_STARTED,
        COMPENSATE_STEP_COMPLETED,
        COMPENSATE_FAILED,
        COMPENSATE_COMPLETED,
    }
)


def is_note(event: Event) -> bool:
    return event.type in _NOTES or (event.type == MAP_INSTANCE_COMPLETED and not event.attempt_number)


def as_stored(event: Event) -> Event:
    return event if event.payload_ref is None else structs.replace(event, type=event.type + LARGE_SUFFIX)


def worker_message_id(event: Event) -> str:
    """Unique for each attempt and iteration, so that only a true repeat is dropped as a duplicate."""
    base = f"{event.run_id}.{event.step_id}.{event.type}.{event.attempt_number}"
    return f"{base}.{event.iteration}" if event.iteration else base
