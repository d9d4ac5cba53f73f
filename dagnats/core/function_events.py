"""The events that a function's worker writes."""

from collections.abc import Callable
from typing import Any

import msgspec
from msgspec import structs
from msgspec.json import Decoder

from dagnats.core import ready_steps, retries, run_labels
from dagnats.core.dataflow import payload_of
from dagnats.core.graph import NO_GRAPH
from dagnats.core.state import QUEUED, LogEntry, Run
from dagnats.core.state_machine import StepEdges
from dagnats.core.steps import cancellation, function_calls, function_turns, receives, tasks
from dagnats.core.steps.function_turns import function_of
from dagnats.core.transition import MAX_ERROR_LENGTH, StepRef, Transition
from dagnats.definition import labels
from dagnats.protocol import events, functions, wire

_NAME_OVERHEAD_BYTES = 8
_RUN = msgspec.json.Decoder(Run)
_PAYLOADS: dict[str, Decoder[Any]] = {
    events.FUNCTION_RELEASED: functions.RELEASE,
    events.FUNCTION_SUSPENDED: functions.SUSPENSION,
    events.FUNCTION_RESTARTED: functions.RESTART,
    events.FUNCTION_MESSAGE: functions.MESSAGE,
}
_ASK_TO_STOP = (events.WORKFLOW_CANCELLED, events.COMPENSATION_REQUESTED)
_LEAVE_IT_OPEN = frozenset(
    {events.FUNCTION_MESSAGE, events.FUNCTION_DECIDED, events.FUNCTION_SUSPENDED, events.FUNCTION_RESTARTED}
)


def flaw(event: wire.Event) -> str:
    """Why an event of a function, or a message to one, cannot be read. Empty if it can."""
    try:
        if event.type in (events.FUNCTION_STEP_COMPLETED, events.FUNCTION_STEP_FAILED):
            function_calls.read_step(wire.decode(functions.CALL, event.call))
        elif event.type == events.FUNCTION_DECIDED:
            for call in wire.decode(functions.DECISIONS, event.payload).calls:
                function_calls.read_step(call)
        elif decoder := _PAYLOADS.get(event.type):
            wire.decode(decoder, event.payload)
    except wire.Unreadable as error:
        return str(error)
    return ""


def may_end_run(event: wire.Event) -> bool:
    """Of a function's run that was not asked to stop. What happens to a step only wakes the function."""
    is_about_run = event.step_id in ("", functions.STEP_ID) or event.type in _ASK_TO_STOP
    return is_about_run and event.type not in _LEAVE_IT_OPEN


def checkpoint_of(run: Run) -> bytes:
    """All that is needed to fold the log from a restart that comes next. Empty while steps are under way."""
    if run.active != 1:
        return b""
    kept = _without_steps(run)
    kept.seq, function_of(kept).input = 0, b""
    return wire.encode(kept)


def read_checkpoint(restart: wire.Event) -> Run:
    """The run just before that event, without its graph. Raises Unreadable."""
    return wire.decode(_RUN, wire.decode(functions.RESTART, restart.payload).checkpoint)


def on_written(transition: Transition, log_entry: LogEntry) -> None:
    """Its worker had seen the log up to here, so it counts whenever its turn is the present one."""
    run, event, function = transition.run, log_entry.event, transition.run.function
    state = run.steps.get(functions.STEP_ID)
    if function is None or state is None or not state.task_seq or (event.iteration or 0) != state.iterations:
        return
    if event.type == events.FUNCTION_RESTARTED and not function.interruption:
        # Readers begin at a checkpoint, so it must be just what the log before it makes.
        checkpoint = wire.decode(functions.RESTART, event.payload).checkpoint
        if checkpoint and bytes(checkpoint) == checkpoint_of(run):
            function.checkpoint_seq = transition.seq
    function.written_seq = transition.seq
    if event.type != events.FUNCTION_RELEASED:
        function.turn_has_events, function.lost_deliveries = True, 0
    if state.status == QUEUED:
        StepEdges.TAKE.follow(state)
        function_turns.set_replay_start(run, function_turns.function_step(run))
    _HANDLERS[event.type](transition, log_entry)


def _without_steps(run: Run) -> Run:
    """What a restart keeps of a run that has no step under way. It shares parts with that run."""
    function = structs.replace(function_of(run), steps={}, patches={}, unheeded_failures=[])
    steps = {functions.STEP_ID: run.steps[functions.STEP_ID]}
    return structs.replace(run, function=function, steps=steps, graph=NO_GRAPH)


def _on_decided(transition: Transition, log_entry: LogEntry) -> None:
    run, function = transition.run, function_of(transition.run)
    decisions = wire.decode(functions.DECISIONS, log_entry.event.payload)
    steps = [function_calls.read_step(call) for call in decisions.calls]
    if decisions.labels:  # first, for the children among the calls
        run_labels.add(run, decisions.labels)
        function.labels = labels.merged(function.labels, decisions.labels)
    for step_id in decisions.withdrawn:
        function_calls.withdraw(transition, step_id)
    for call, step in zip(decisions.calls, steps, strict=True):
        if ref := function_calls.add(transition, call, step):
            ready_steps.start(transition, ref)
    function.patches.update(decisions.patches)
    if decisions.state:
        run.size_bytes += len(decisions.state) - len(function.state)
        function.state = bytes(decisions.state)


def _on_step_completed(transition: Transition, log_entry: LogEntry) -> None:
    function_calls.on_inline_completed(
        transition, log_entry, wire.decode(functions.CALL, log_entry.event.call)
    )


def _on_step_failed(transition: Transition, log_entry: LogEntry) -> None:
    function_calls.on_inline_failed(transition, log_entry, wire.decode(functions.CALL, log_entry.event.call))


def _on_suspended(transition: Transition, log_entry: LogEntry) -> None:
    run, suspension = transition.run, wire.decode(functions.SUSPENSION, log_entry.event.payload)
    if suspension.mismatch:  # its children go on
        run.paused = run.paused_itself = True
        run.error = suspension.mismatch[:MAX_ERROR_LENGTH]
    is_ready = suspension.ready or run.paused or run.active == 1  # with no step under way, none would wake it
    function_turns.end_turn(transition, function_turns.function_step(run), ready=is_ready)


def _on_released(transition: Transition, log_entry: LogEntry) -> None:
    """A new turn shuts out whoever may still be running this one."""
    run, function = transition.run, function_of(transition.run)
    release, ref = wire.decode(functions.RELEASE, log_entry.event.payload), function_turns.function_step(run)
    if not function.turn_has_events:
        function.lost_deliveries += max(release.lost_deliveries, 0)
    if function.lost_deliveries >= wire.MAX_LOST_DELIVERIES:
        transition.fail(_leave(transition), wire.keeps_dying(function.lost_deliveries))
        return
    transition.withdraw(ref.id)
    function_turns.end_turn(transition, ref, ready=True)


def _on_returned(transition: Transition, log_entry: LogEntry) -> None:
    transition.complete(_leave(transition), payload_of(transition.run, log_entry.event))


def _on_raised(transition: Transition, log_entry: LogEntry) -> None:
    ref, failure = _leave(transition), retries.read_failure(log_entry.event.payload)
    transition.fail(ref, failure.error, error_type=failure.error_type, traceback=failure.traceback)


def _on_restarted(transition: Transition, log_entry: LogEntry) -> None:
    run, restart = transition.run, wire.decode(functions.RESTART, log_entry.event.payload)
    if function_of(run).interruption:
        transition.complete(_leave(transition), b"")
        return
    ref, kept = _leave(transition), _without_steps(run)
    run.steps, run.function, run.graph = kept.steps, kept.function, run.graph.for_function_run()
    function = function_of(run)
    function.generation, function.restarted_ns = function.generation + 1, transition.now
    function.input, function.last_begun, function.must_reach = bytes(restart.input), "", ""
    if stored := log_entry.event.payload_ref:
        function.input = run.take_stored(stored)
    names = sum(_NAME_OVERHEAD_BYTES + len(name) for name in function.name_counts)
    run.size_bytes = (
        len(run.input) + len(function.input) + len(function.state) + names + receives.size_bytes(run)
    )
    function_turns.end_turn(transition, ref, ready=True)


def _leave(transition: Transition) -> StepRef:
    """End the turn, and withdraw all that is still under way."""
    run = transition.run
    ref = function_turns.function_step(run)
    tasks.end_attempt(transition, ref)
    if run.active > 1:
        for each in list(cancellation.active_steps(run)):
            function_calls.withdraw(transition, each.id)
    return ref


_HANDLERS: dict[str, Callable[[Transition, LogEntry], None]] = {
    events.FUNCTION_RELEASED: _on_released,
    events.FUNCTION_DECIDED: _on_decided,
    events.FUNCTION_STEP_COMPLETED: _on_step_completed,
    events.FUNCTION_STEP_FAILED: _on_step_failed,
    events.FUNCTION_SUSPENDED: _on_suspended,
    events.FUNCTION_RETURNED: _on_returned,
    events.FUNCTION_RAISED: _on_raised,
    events.FUNCTION_RESTARTED: _on_restarted,
}
EVENT_TYPES = frozenset(_HANDLERS)
