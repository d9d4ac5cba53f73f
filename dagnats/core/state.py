"""A run's state: the fold of its log.

Encoded, it is the run's snapshot. Go workers read that, so a field with a name of theirs has their type.
"""

from typing import Final

from msgspec import Raw, Struct, field

from dagnats.core.graph import NO_GRAPH, Graph
from dagnats.definition.model import Step
from dagnats.protocol import values, wire
from dagnats.protocol.versions import CORRECTED_RULES, FIRST_RULES
from dagnats.protocol.wire import CANCELLED as CANCELLED
from dagnats.protocol.wire import COMPENSATE_FAILED as COMPENSATE_FAILED
from dagnats.protocol.wire import COMPENSATED as COMPENSATED
from dagnats.protocol.wire import COMPLETED as COMPLETED
from dagnats.protocol.wire import FAILED as FAILED
from dagnats.protocol.wire import PENDING as PENDING
from dagnats.protocol.wire import QUEUED as QUEUED
from dagnats.protocol.wire import RECOVERED as RECOVERED
from dagnats.protocol.wire import RUN_STATUSES as RUN_STATUSES
from dagnats.protocol.wire import RUNNING as RUNNING
from dagnats.protocol.wire import SKIPPED as SKIPPED
from dagnats.protocol.wire import TERMINAL as TERMINAL

STEP_DONE: Final = frozenset({COMPLETED, SKIPPED, RECOVERED})
STEP_ACTIVE: Final = frozenset({QUEUED, RUNNING})


class LogEntry(Struct, gc=False):
    """An event with its place in the log."""

    seq: int
    time_ns: int  # by the stream's clock
    event: wire.Event
    data: bytes = b""
    message_id: str = ""  # needed only of an event that lacks its attempt or iteration


class StepState(Struct, omit_defaults=True, gc=False):
    """Of a step or a map item."""

    status: str
    attempts: int = 0
    iterations: int = 0
    output: bytes = b""
    error: str = ""
    child_run_id: str = ""
    started_ns: int = 0
    ended_ns: int = 0
    parents_done: int = 0  # kept for joins only
    counted: bool = False  # in `Run.active`
    failures: int = 0  # retries used up
    task_seq: int = 0  # while a task is out: its `log_seq`
    sticky_worker: str = ""  # whom that task went to
    ticket: int = 0  # while it waits at a gate or holds a slot
    paused: bool = False
    quiet_until_ns: int = 0  # until then the log would drop its worker's next result as a duplicate
    item: bytes = b""  # a map's item, or what a step's `input` or `items` gave
    previous: bytes = b""  # an agent loop's last continue payload, or a planner's plan
    first_iteration: int = 0  # where `max_iterations` counts from
    items: "list[StepState] | None" = None
    open_parts: int = 0  # map items or fragment steps that are not done
    serving: list[str] | None = None  # of an aux step: whom it runs for, now and next
    gathered_bytes: int = 0  # of a map's finished items, or a join's finished parents
    unapproved: bool = False  # it was skipped below an approval that was not granted
    draining: bool = False  # of a map or a child: it starts nothing new, and its saga waits for it
    next_item: int = 0  # of a map: the first that it has not started since it last began
    items_under_way: int = 0  # not kept under the first rules
    shared: dict[str, bytes] | None = None  # what its items' inputs have in common, by source
    passed_over: str = ""  # why, if it was skipped in a way that spreads
    refusal: str = ""  # why its input cannot be made, while it waits for its turn to fail
    on_hold: bool = False  # its task waits for the end of the run's pause
    abandoned: bool = False  # its saga stopped waiting for a task that may yet take effect
    start_hidden_until_ns: int = 0  # until then the log would drop its worker's next `step.started`
    presumed_running: bool = False  # its task went out in that time
    error_type: str = ""  # kept only in a function's run
    traceback: str = ""
    message_seq: int = 0  # of the message that it received
    large_task_bytes: int = 0  # of the values of its last task, if they fit no message
    unstored_bytes: int = 0  # of a map: its items' outputs that could go to the object store


class Unwinding(Struct, omit_defaults=True, gc=False):
    """A run that cannot succeed any more."""

    step_id: str  # the step that failed, if one did
    error: str
    outcome: str = ""  # its last status, if that is settled already
    compensating: bool = False
    overdue: bool = False  # its deadline has passed, and tasks that must be undone are in their grace period


class Chain(Struct, gc=False):
    """A step that a worker runs with no task of its own."""

    step: str
    parent: str
    head: str  # the step whose task stands for it
    log_seq: int  # of that task


class Function(Struct, omit_defaults=True, gc=False):
    """Of a run of a workflow function."""

    turn_has_events: bool = False
    lost_deliveries: int = 0  # since a worker last stored anything
    written_seq: int = 0  # of the last event of a worker that counted
    state: bytes = b""
    labels: dict[str, str] = {}  # as it set them last, whatever a handler did since
    name_counts: dict[str, int] = {}  # the highest number in the ids of the steps of each name
    unread: dict[str, list[tuple[int, bytes]]] = {}  # messages by topic, each with its log sequence
    receivers: dict[str, list[str]] = {}  # the steps that wait for one
    message_keys: dict[str, int] = {}  # as a set, but in order
    interruption: Unwinding | None = None  # how the run ends, once the function has stopped
    interrupted_seq: int = 0
    # Since the last restart.
    generation: int = 0
    restarted_ns: int = 0
    checkpoint_seq: int = 0  # of the last restart that a worker can begin reading at
    input: bytes = b""
    steps: dict[str, Step] = {}  # but for those of `ctx.run` that have no options
    patches: dict[str, int] = {}
    # For a resume, which tries again the steps whose failure led to no other step.
    last_begun: str = ""
    heeded_seq: int = 0  # of the last outcome that the function had when it began that step
    unheeded_failures: list[tuple[int, str]] = []
    must_reach: str = ""  # the step to call again before anything new


class Run(Struct, omit_defaults=True, gc=False):
    run_id: str
    workflow_id: str
    status: str
    created_at: str
    revision: str
    first_seq: int
    seq: int  # of the last event that was applied
    steps: dict[str, StepState]  # only those that have been reached
    input: Raw = wire.ABSENT
    error: str = ""
    completed_at: str = ""
    parent_run_id: str = ""
    parent_step_id: str = ""
    root_run_id: str = ""
    depth: int = 0
    listener: str = ""
    trace_parent: str = ""
    trace_state: str = ""
    remaining: int = 0  # steps of the definition that are not done
    active: int = 0  # steps under way
    tasks_out: int = 0
    ticket: int = 0  # while it waits for admission or holds its place
    sticky_worker: str = ""
    timers: dict[str, wire.Timer] = {}
    held: list[tuple[int, str]] = []  # a heap of the ready steps that wait for `max_steps` or a pause
    undo: list[str] = []  # completed steps that have a compensator, in order of completion
    fragments: dict[str, tuple[Step, ...]] = {}
    cancel_waiters: list[str] = []
    unwinding: Unwinding | None = None
    resumed_from: Unwinding | None = None  # until a resumed run is admitted
    paused: bool = False
    paused_itself: bool = False
    paused_by_parent: bool = False
    parent_pause_seq: int = 0  # of the parent's last word on pausing
    paused_tasks: list[str] = []  # steps and items that may be `on_hold`
    child_failure: str = ""  # why a child could not be undone
    completed_late: str = ""  # a step whose effect came after the run had given up on it
    size_bytes: int = field(default=0, name="weight")  # roughly
    partial: bool = False  # of a snapshot: too large to store, so the steps are only in the log
    rules: int = FIRST_RULES
    max_value_bytes: int = 0
    max_stored_bytes: int = 0
    stored_input: bytes = b""  # in the place of `input`
    has_stored_values: bool = False  # some value of it may be a stand-in: see `protocol.values`
    function: Function | None = None
    labels: dict[str, str] = {}  # replaced, never changed in place, so summaries and starts can share it
    chain: Chain | None = None
    graph: Graph = NO_GRAPH  # never stored

    @property
    def finished(self) -> bool:
        return self.status in TERMINAL

    @property
    def input_value(self) -> bytes | Raw:
        return self.stored_input or self.input

    @property
    def value_limit(self) -> int:
        """Of an input or an output; 0 is none."""
        return max(self.max_value_bytes, self.max_stored_bytes)

    def take_stored(self, reference: values.Reference) -> bytes:
        self.has_stored_values = True
        return values.stand_in(reference)

    @property
    def has_corrected_rules(self) -> bool:
        return self.rules >= CORRECTED_RULES


def resume_refusal(run: Run) -> str:
    """Why the run cannot be resumed, or nothing if it can."""
    if run.status != FAILED:
        return f"run {run.run_id} is {run.status}: only a failed run can be resumed"
    if run.unwinding is None and not (run.function and run.function.interruption):
        return f"run {run.run_id} never started, so it cannot be resumed: {run.error}"
    if run.unwinding and run.unwinding.compensating:
        return f"run {run.run_id} was compensated, so it cannot be resumed: start a new one"
    if run.function and run.function.interruption:
        return f"run {run.run_id} cannot be resumed: its function was stopped, and has cleaned up"
    if run.completed_late:
        return (
            f"run {run.run_id} cannot be resumed: step {run.completed_late} completed after the run had "
            "given up on it, and would take effect twice"
        )
    return ""
