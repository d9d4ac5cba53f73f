"""The handling of one event: what all parts of `advance` share."""

from msgspec import Raw, Struct

from dagnats.core.actions import Acquire, Action, Append, Arm, Disarm, Dispatch, Withdraw
from dagnats.core.graph import Node
from dagnats.core.state import COMPLETED, Chain, Run, StepState
from dagnats.core.state_machine import Edge, StepEdges
from dagnats.definition.model import NORMAL, SUB_WORKFLOW
from dagnats.protocol import events, timers, wire
from dagnats.protocol.names import split_map_item
from dagnats.protocol.times import MILLISECOND, format_time
from dagnats.protocol.values import Reference

MAX_ERROR_LENGTH = 8000
STEP_OVERHEAD_BYTES = 200
_MAX_TYPE_LENGTH = 200


class StepRef(Struct, gc=False):
    """A step, or one item of a map."""

    id: str
    node: Node
    state: StepState
    is_item: bool = False

    @property
    def type(self) -> str:
        """An item behaves as a step of this type."""
        if not self.is_item:
            return self.node.step.type
        return SUB_WORKFLOW if self.node.starts_children else NORMAL


def find_step(run: Run, step_id: str) -> StepRef | None:
    if state := run.steps.get(step_id):
        return StepRef(step_id, run.graph.nodes[step_id], state)
    if item := split_map_item(step_id):
        map_id, index = item
        state = run.steps.get(map_id)
        if state and state.items and index < len(state.items) and step_id.endswith(f".{index}"):
            return StepRef(step_id, run.graph.nodes[map_id], state.items[index], True)
    return None


def timer_key(step_id: str, event_type: str) -> str:
    return f"{step_id} {event_type}"


class Transition(Struct, gc=False):
    """Steps that end or become ready are only noted here, for `ready_steps.proceed`, so nothing recurses."""

    run: Run
    seq: int
    now: int
    actions: list[Action]
    ended: list[StepRef]
    ready: list[Node]
    withdrawal: Withdraw | None = None
    retracted: dict[str, int] | None = None  # for each step, how many actions there were by then
    chain: Chain | None = None  # the step that the event's worker goes on with

    def complete(self, ref: StepRef, output: bytes | Raw, edge: Edge = StepEdges.COMPLETE) -> None:
        state = ref.state
        edge.follow(state)
        state.output, state.error, state.ended_ns = bytes(output), "", self.now
        state.traceback = ""
        self.run.size_bytes += STEP_OVERHEAD_BYTES + len(state.output)
        self.ended.append(ref)

    def fail(
        self,
        ref: StepRef,
        error: str,
        edge: Edge = StepEdges.FAIL,
        *,
        error_type: str = "",
        traceback: str = "",
    ) -> None:
        state = ref.state
        edge.follow(state)
        if self.run.function:
            state.error_type = error_type[:_MAX_TYPE_LENGTH]
        state.error, state.ended_ns = error[:MAX_ERROR_LENGTH], self.now
        state.traceback = traceback[-MAX_ERROR_LENGTH:] if self.run.has_corrected_rules else ""
        self.ended.append(ref)

    def cancel(self, ref: StepRef) -> None:
        self.uncount(ref.state)
        StepEdges.CANCEL.follow(ref.state)
        ref.state.ended_ns, ref.state.serving = self.now, None
        self.append(events.STEP_CANCELLED, ref.id)

    def activate(self, state: StepState) -> None:
        (StepEdges.CALL_AGAIN if state.status == COMPLETED else StepEdges.START).follow(state)
        state.error, state.traceback, state.counted = "", "", True
        state.started_ns, state.ended_ns, state.first_iteration = self.now, 0, state.iterations
        self.run.active += 1

    def uncount(self, state: StepState) -> None:
        if state.counted:
            state.counted = False
            self.run.active -= 1
            assert self.run.active >= 0

    def keep_previous(self, state: StepState, payload: bytes | Raw) -> None:
        self.run.size_bytes += len(payload) - len(state.previous)
        state.previous = bytes(payload)

    def message_id(self, event_type: str, step_id: str) -> str:
        return f"{self.run.run_id}.{step_id}.{event_type}.{self.seq}.engine"

    def append(
        self,
        event_type: str,
        step_id: str = "",
        payload: object = None,
        *,
        to: str = "",
        attempt: int = 0,
        payload_ref: Reference | None = None,
    ) -> None:
        """Write an event to this run's log, or to that of the run `to`."""
        data = wire.ABSENT if payload is None else Raw(wire.encode(payload))
        event = wire.Event(event_type, to or self.run.run_id, step_id, format_time(self.now), data, attempt)
        event.payload_ref = payload_ref
        self.actions.append(Append(event, self.message_id(event_type, step_id)))

    def arm(self, action: str, step_id: str, delay: int, attempt: int = 0) -> None:
        event_type = timers.EVENT_OF[action]
        self.disarm(step_id, event_type)
        timer = wire.Timer(action, self.run.run_id, self.now + delay, step_id, delay // MILLISECOND, attempt)
        self.run.timers[timer_key(step_id, event_type)] = timer
        self.actions.append(Arm(timer))

    def disarm(self, step_id: str, *event_types: str) -> None:
        for event_type in event_types:
            if timer := self.run.timers.pop(timer_key(step_id, event_type), None):
                self.actions.append(Disarm(timer))

    def is_armed(self, step_id: str, event_type: str) -> bool:
        return timer_key(step_id, event_type) in self.run.timers

    def take_timer(self, event: wire.Event) -> wire.Timer | None:
        """The timer that wrote this event, unless it was disarmed, replaced or has fired before."""
        key = timer_key(event.step_id, event.type)
        timer = self.run.timers.get(key)
        return self.run.timers.pop(key) if timer and timer.due_ns == event.due_ns else None

    def retract(self, step_id: str) -> None:
        """Never send the task or ticket that this same transition has made for the step."""
        if self.retracted is None:
            self.retracted = {}
        self.retracted[step_id] = len(self.actions)

    def without_retracted(self) -> list[Action]:
        retracted = self.retracted or {}
        return [
            action
            for position, action in enumerate(self.actions)
            if not (isinstance(action, Dispatch) and position < retracted.get(action.task.step_id, 0))
            and not (isinstance(action, Acquire) and position < retracted.get(action.ticket.step_id, 0))
        ]

    def withdraw(self, step_id: str, subject: str = "") -> None:
        """Tell workers to drop a step's tasks, and with `subject` delete them there."""
        if self.withdrawal is None:
            self.withdrawal = Withdraw(wire.Withdrawal(self.run.run_id, [], self.seq), set())
            self.actions.append(self.withdrawal)
        step_ids = self.withdrawal.notice.step_ids
        if step_ids[-1:] != [step_id]:
            step_ids.append(step_id)
        if subject:
            self.withdrawal.subjects.add(subject)
