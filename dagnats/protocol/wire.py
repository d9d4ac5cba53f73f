"""The messages between engine, workers and clients.

Users' payloads are `Raw`, so they pass through byte for byte. An absent one must be `ABSENT` itself:
any other empty `Raw` is encoded as nothing at all, which is not JSON.
"""

from typing import Any, Final, TypeVar

import msgspec
from msgspec import UNSET, Raw, Struct, UnsetType

from dagnats.protocol.values import Reference, is_stored, reference_of
from dagnats.protocol.versions import FIRST_RULES

ABSENT: Final = Raw()
NULL: Final = b"null"

RETRIABLE: Final = "retriable"
NON_RETRIABLE: Final = "non_retriable"
RETRY_AFTER: Final = "retry_after"

MAX_LOST_DELIVERIES: Final = 5

# The statuses of runs and steps.
PENDING: Final = "pending"
QUEUED: Final = "queued"
RUNNING: Final = "running"
COMPLETED: Final = "completed"
FAILED: Final = "failed"
CANCELLED: Final = "cancelled"
SKIPPED: Final = "skipped"
RECOVERED: Final = "recovered"
COMPENSATED: Final = "compensated"
COMPENSATE_FAILED: Final = "compensate_failed"

RUN_STATUSES: Final = (PENDING, RUNNING, COMPLETED, FAILED, CANCELLED, COMPENSATED, COMPENSATE_FAILED)
TERMINAL: Final = frozenset({COMPLETED, FAILED, CANCELLED, COMPENSATED, COMPENSATE_FAILED})


class Event(Struct, omit_defaults=True, gc=False):
    """An entry of a run's log."""

    type: str
    run_id: str = ""
    step_id: str = ""
    timestamp: str = ""  # by the writer's clock; the engine goes by the stream's
    payload: Raw = ABSENT
    attempt_number: int = 0
    iteration: int | None = None
    worker_id: str = ""
    started_at: str = ""
    trace_parent: str = ""
    trace_state: str = ""
    due_ns: int = 0  # on an event that a timer wrote: which deadline it was
    call: Raw = ABSENT  # on the result of a function's own step: a `functions.Call`
    payload_ref: Reference | None = None  # for `payload`, or in it a child's `output` or a restart's `input`
    chained: Any = None  # true on a `step.completed` whose worker goes on with the next step


class Start(Struct, omit_defaults=True, gc=False):
    """The payload of our `workflow.started`."""

    workflow: str
    revision: str
    input: Raw = ABSENT
    listener: str = ""  # see `subjects.run_ended`
    parent_run_id: str = ""
    parent_step_id: str = ""
    root_run_id: str = ""
    depth: int = 0
    error: str = ""  # why the run cannot start; it then fails at once
    rules: int = FIRST_RULES
    max_value_bytes: int = 0  # of a value in a message; 0 is no limit
    max_stored_bytes: int = 0  # of a value in the object store; 0 if the run can have none
    input_ref: Reference | None = None
    input_checked: bool = False  # whoever stored that input has checked it against the schema
    unregistered: bool = False  # its starter brought the definition, so a retry keeps the revision
    labels: dict[str, str] = {}  # from its starter or its parent


class ChildEnded(Struct, gc=False):
    """The payload of `workflow.child.completed` and `workflow.child.failed`."""

    child_run_id: str
    parent_step_id: str = ""
    error: str = ""
    output: Raw = Raw(NULL)
    status: str | UnsetType = UNSET
    error_type: str | UnsetType = UNSET  # of the exception that a function raised
    traceback: str | UnsetType = UNSET


class CompensationRequest(Struct, omit_defaults=True, gc=False):
    """The payload of `workflow.compensation.requested`."""

    overdue: bool = False  # whoever asks has run out of time, so running tasks get only a grace period
    error: str = ""  # from the engine, which cannot go on with the run; empty from a parent
    by_user: bool = False  # from a caller, or from an event of `cancel_on`


class ParentPause(Struct, gc=False):
    """The payload of `workflow.paused` and `workflow.unpaused` from a parent. A caller's have none."""

    log_seq: int = 0  # of the parent's event


class MissingTask(Struct, gc=False):
    """The payload of `step.task.missing`."""

    log_seq: int
    wait_ms: int  # how long a worker may hold a task before it starts on it


class ArrayItems(Struct, gc=False):
    """The payload of `step.map.split`: where the items of a stored array are, from its first byte."""

    offsets: list[int]
    sizes: list[int]


class HttpResponse(Struct, omit_defaults=True, gc=False):
    """What a `respond` step sends to `subjects.http_response`."""

    status: int
    content_type: str
    headers: dict[str, str] | None = None
    body: bytes = b""


class Task(Struct, omit_defaults=True, gc=False):
    task_id: str
    run_id: str
    step_id: str
    attempt: int = 0
    iteration: int = 0
    input: Raw = ABSENT
    previous: Raw = ABSENT  # the payload of an agent loop's last continue
    workflow_name: str = ""
    metadata: dict[str, str] | None = None
    required_capabilities: list[str] | None = None
    timeout_ms: int = 0
    log_seq: int = 0  # the log sequence of the event that dispatched it
    resumed: bool = False  # it comes back from a pause, so it may have a checkpoint
    # Of a handler or compensator that has served another step before: the attempt that began this call.
    first_attempt: int = 0
    label_keys: list[str] | None = None  # of its run, so that a worker can refuse one too many
    # Only on a task in a queue of large tasks.
    input_ref: Reference | None = None
    previous_ref: Reference | None = None
    chain: Raw = ABSENT  # the `ChainLink`s that its worker may go on with


class ChainLink(Struct, array_like=True, omit_defaults=True, gc=False):
    """A step whose input is the output of the one before it."""

    step_id: str
    task: str
    timeout_ms: int = 0
    metadata: dict[str, str] | None = None


class Failure(Struct, omit_defaults=True, gc=False):
    """The payload of `step.failed`."""

    error: str = ""
    failure_type: str = ""
    retry_after_ms: int = 0
    error_type: str = ""  # the name of the exception's class
    traceback: str = ""


def keeps_dying(lost_deliveries: int) -> str:
    return f"the task was delivered {lost_deliveries} times with no result: its workers keep dying"


class Pause(Struct, gc=False):
    """The payload of `step.paused`. The engine sends the task again after the delay."""

    duration_ms: int
    log_seq: int  # the paused task's


class Waiter(Struct, omit_defaults=True, gc=False):
    """Waits for an event on `event.{event_type}`. Kept in `event_waiters` under `key`."""

    run_id: str
    step_id: str
    event_type: str
    since_ns: int  # events stored at or after this instant count
    match: "WaiterMatch | None" = None  # None matches every event that is JSON
    action: str = ""  # `cancel` or `compensate` for `cancel_on`; else the step gets `step.wait.matched`
    attempt: int = 0  # echoed as the `attempt_number` of that event
    until_ns: int = 0  # if set, events stored after this instant do not count

    @property
    def key(self) -> str:
        return f"{self.event_type}.{self.run_id}.{self.step_id}"


class WaiterMatch(Struct, gc=False):
    left: str  # a dot-path into the event
    op: str
    right: str  # the text form of the value that it must have


class ApprovalRequest(Struct, omit_defaults=True, gc=False):
    """The payload of `approval.requested`. Kept in `approval_tokens` under `{run}.{step}` until decided."""

    token: str
    run_id: str
    step_id: str
    subject: str
    created_at: str
    expires_at: str
    attempt: int  # a decision carries it as its `attempt_number`
    workflow: str = ""
    description: str = ""
    metadata: dict[str, str] | None = None
    input: Raw = ABSENT  # what is being decided, if the step names it
    input_bytes: int = 0  # its size, in its place, if it is too large to show


class Timer(Struct, omit_defaults=True, gc=False):
    """A deadline on SLEEP_TIMERS. `protocol.timers` says what each action writes."""

    action: str
    run_id: str
    due_ns: int
    step_id: str = ""
    duration_ms: int = 0
    attempt: int = 0


class RunEnded(Struct, omit_defaults=True, gc=False):
    """Pushed to whoever waits for a run."""

    status: str
    output: Raw = ABSENT
    error: str = ""
    truncated: bool = False  # the output does not fit one message: read the run
    output_ref: Reference | None = None  # or, with `truncated`, this


class Withdrawal(Struct, gc=False):
    """Tells workers that the tasks of these steps (and of their map items) are no longer wanted.

    It covers tasks whose `log_seq` is below its own, so not those of a run that was resumed since.
    """

    run_id: str
    step_ids: list[str]
    log_seq: int


class WorkerRegistration(Struct, omit_defaults=True):
    worker_id: str
    task_types: list[str]
    language: str
    transport: str
    max_tasks: int
    last_seen: str = ""
    pid: int = 0
    hostname: str = ""
    version: str = ""
    metadata: dict[str, str] | None = None


def fields_of(value: bytes | Raw) -> tuple[Raw, Reference | None]:
    """A value as an envelope has it: inline, or as a reference."""
    if is_stored(value):
        return ABSENT, reference_of(bytes(value))
    return Raw(value) if value else ABSENT, None


encode: Final = msgspec.json.Encoder().encode

_T = TypeVar("_T")
_decode_fields = msgspec.json.Decoder(dict[str, Raw]).decode


class Unreadable(ValueError):
    """The data is not the JSON of the struct that was expected."""


def decode(decoder: msgspec.json.Decoder[_T], data: bytes | Raw) -> _T:
    """Decode a wire struct, reading `null` as absent as Go does. Raises Unreadable."""
    try:
        try:
            return decoder.decode(data)
        except msgspec.ValidationError:
            fields = {key: value for key, value in _decode_fields(data).items() if bytes(value) != NULL}
            return decoder.decode(encode(fields))
    except RecursionError:
        raise Unreadable("JSON is nested too deeply") from None
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise Unreadable(str(error)) from None


EVENT: Final = msgspec.json.Decoder(Event)
START: Final = msgspec.json.Decoder(Start)
TASK: Final = msgspec.json.Decoder(Task)
CHAIN: Final = msgspec.json.Decoder(list[ChainLink])
FAILURE: Final = msgspec.json.Decoder(Failure)
CHILD_ENDED: Final = msgspec.json.Decoder(ChildEnded)
PAUSE: Final = msgspec.json.Decoder(Pause)
LABELS: Final = msgspec.json.Decoder(dict[str, str])
WAITER: Final = msgspec.json.Decoder(Waiter)
APPROVAL_REQUEST: Final = msgspec.json.Decoder(ApprovalRequest)
TIMER: Final = msgspec.json.Decoder(Timer)
RUN_ENDED: Final = msgspec.json.Decoder(RunEnded)
WITHDRAWAL: Final = msgspec.json.Decoder(Withdrawal)
COMPENSATION_REQUEST: Final = msgspec.json.Decoder(CompensationRequest)
PARENT_PAUSE: Final = msgspec.json.Decoder(ParentPause)
MISSING_TASK: Final = msgspec.json.Decoder(MissingTask)
ARRAY_ITEMS: Final = msgspec.json.Decoder(ArrayItems)

COMPENSATION_BY_USER: Final = Raw(encode(CompensationRequest(by_user=True)))
