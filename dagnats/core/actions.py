"""What `advance` asks its caller to do. Doing any of these twice is harmless."""

from msgspec import Raw, Struct

from dagnats.protocol import events, gates, wire


class Action(Struct, gc=False):
    pass


class Dispatch(Action, gc=False):
    subject: str
    task: wire.Task
    sticky: bool = False
    atomic: bool = False  # part of a map's fan-out
    time_ns: int = 0  # of the event, whose sequence a power cut can give to another
    large: bool = False  # for a queue of large tasks. Otherwise its references are read before it is sent
    indirect: bool = False  # it is large, or has a reference

    @property
    def message_id(self) -> str:
        return f"{self.task.task_id}.queued.{self.task.log_seq}.{self.time_ns}"


class Append(Action, gc=False):
    """Write an event to the log of `event.run_id`."""

    event: wire.Event
    message_id: str


class Arm(Action, gc=False):
    timer: wire.Timer


class Disarm(Action, gc=False):
    timer: wire.Timer


class Acquire(Action, gc=False):
    ticket: gates.Ticket


class Release(Action, gc=False):
    step_id: str
    number: int


class Wait(Action, gc=False):
    waiter: wire.Waiter


class StopWaiting(Action, gc=False):
    key: str


class Bind(Action, gc=False):
    """Record the run's sticky worker, or with no worker that it has none."""

    worker_id: str


class Withdraw(Action, gc=False):
    """Tell workers to drop these steps' tasks, and delete those that are stored on `subjects`."""

    notice: wire.Withdrawal
    subjects: set[str]


class DiscardSticky(Action, gc=False):
    """Delete a sticky task, which its stream would keep."""

    step_id: str
    subject: str
    log_seq: int


class Recall(Action, gc=False):
    """Take back tasks that no worker has. Write `step.recalled`, or in doubt `step.task.missing`."""

    queue: str
    subject: str
    log_seqs: dict[str, int]  # by step or map item


class ClearCheckpoint(Action, gc=False):
    """Delete what an aux step saved in its last call, before the task of this attempt goes out."""

    step_id: str
    attempt: int


class ProbeWorker(Action, gc=False):
    """Write `step.recalled` if the worker that has this task is gone: no queue would deliver it again."""

    step_id: str
    subject: str
    log_seq: int


class Spawn(Action, gc=False):
    """Start a child. If it is detached or cannot start, tell the parent's log so."""

    child_run_id: str
    workflow: str
    step_id: str
    input: bytes | Raw
    detach: bool
    labels: dict[str, str] = {}  # the parent's, as they were at this point of its log


class StoreObject(Action, gc=False):
    """Store outputs of a map's items, before anything that refers to them is sent."""

    step_id: str
    name: str
    data: bytes


class SplitArray(Action, gc=False):
    """Find the items of a map's stored array, and write `step.map.split`."""

    step_id: str
    attempt: int
    array: bytes
    max_items: int
    message_id: str


class CancelChild(Action, gc=False):
    child_run_id: str
    compensation: wire.CompensationRequest | None = None

    @property
    def payload(self) -> object:
        return self.compensation

    @property
    def event_type(self) -> str:
        return events.COMPENSATION_REQUESTED if self.compensation else events.WORKFLOW_CANCELLED

    @property
    def message_id(self) -> str:
        suffix = ".overdue" if self.compensation and self.compensation.overdue else ""
        return f"{self.child_run_id}.{self.event_type}.parent{suffix}"


class PauseChild(Action, gc=False):
    child_run_id: str
    paused: bool  # false ends the pause
    log_seq: int

    @property
    def payload(self) -> object:
        return wire.ParentPause(self.log_seq)

    @property
    def event_type(self) -> str:
        return events.WORKFLOW_PAUSED if self.paused else events.WORKFLOW_UNPAUSED

    @property
    def message_id(self) -> str:
        return f"{self.child_run_id}.{self.event_type}.parent.{self.log_seq}"


class Notify(Action, gc=False):
    """A function has news of a step, or of its run. With `queue`, a worker has its task, and is told."""

    step_id: str
    queue: str


class RequestApproval(Action, gc=False):
    """Give the request a token, store it, announce it and write `approval.requested`."""

    request: wire.ApprovalRequest
    message_id: str


class ClearApproval(Action, gc=False):
    step_id: str


class Respond(Action, gc=False):
    response: wire.HttpResponse


class DeadLetter(Action, gc=False):
    task: wire.Task
    task_type: str
    subject: str  # of the task
    error: str
    late: bool = False  # for a result, so the attempt may have a letter for its failure too

    @property
    def message_id(self) -> str:
        task = self.task
        return f"dlq:{task.run_id}:{task.step_id}:{task.attempt}{':late' if self.late else ''}"


class Announce(Action, gc=False):
    ended: wire.RunEnded


class ReportError(Action, gc=False):
    """Log a fault of the engine. Its traceback differs between installations, so no state may hold it."""

    error: Exception
