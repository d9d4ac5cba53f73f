"""The steps that a function calls. All but those of `ctx.run` then go as a graph's do."""

from typing import Final

import msgspec

from dagnats.core import retries
from dagnats.core.dataflow import keep_input, payload_of
from dagnats.core.state import CANCELLED, COMPLETED, FAILED, PENDING, STEP_ACTIVE, LogEntry, Run, StepState
from dagnats.core.steps import cancellation, function_turns, receives, task_results
from dagnats.core.steps.function_turns import function_of
from dagnats.core.transition import STEP_OVERHEAD_BYTES, StepRef, Transition, find_step
from dagnats.definition import model
from dagnats.protocol import functions, names, wire
from dagnats.protocol.times import MILLISECOND

_STEP: Final = msgspec.json.Decoder(model.Step)
_TYPES: Final = frozenset(
    {
        model.INLINE,
        model.NORMAL,
        model.SUB_WORKFLOW,
        model.SLEEP,
        model.WAIT_FOR_EVENT,
        model.APPROVAL,
        model.RECEIVE,
    }
)


def read_step(call: functions.Call) -> model.Step | None:
    """None for a `ctx.run` with no options. Raises Unreadable."""
    step = wire.decode(_STEP, call.step) if call.step else None
    if call.id == functions.STEP_ID or names.MAP_INFIX in call.id or not names.is_step_id(call.id):
        raise wire.Unreadable(f"{call.id[:140]!r} cannot be the id of a step")
    if step is not None and not (step.id == call.id and _is_callable(step)):
        raise wire.Unreadable(f"a function cannot call a step like {call.id}")
    return step


def _is_callable(step: model.Step) -> bool:
    """Its worker has checked it. This keeps what would spoil a subject or a key from the engine."""
    config = step.config
    used = filter(None, (step.task, step.worker_group, config.event, config.workflow))
    return (
        step.type in _TYPES
        and not (step.compensate or step.depends_on or config.subject)
        and (step.type != model.NORMAL or bool(step.task))
        and all(map(names.is_name, used))
    )


def add(transition: Transition, call: functions.Call, step: model.Step | None) -> StepRef | None:
    """The step, to be started. None if it is under way or has completed."""
    run, function = transition.run, function_of(transition.run)
    state = run.steps.get(call.id)
    if state is None:
        state = run.steps[call.id] = StepState(PENDING)
        number = call.id[len(call.name) + 1 :]
        count = int(number) if number.isdecimal() else 1
        if count > function.name_counts.get(call.name, 0):
            function.name_counts[call.name] = count
    elif state.status == CANCELLED:
        run.steps[call.id] = run.steps.pop(call.id)  # they stay in the order in which they began
    else:
        return None
    if step is not None:
        function.steps[call.id] = step
        run.size_bytes += len(call.step)
        keep_input(run, state, run.take_stored(call.input_ref) if call.input_ref else bytes(call.input))
    if call.after >= function.heeded_seq:
        function.last_begun, function.heeded_seq = call.id, call.after
        if function.unheeded_failures:
            function.unheeded_failures = [each for each in function.unheeded_failures if each[0] > call.after]
    function.must_reach = ""
    return StepRef(call.id, run.graph.add_called(call.id, step), state)


def withdraw(transition: Transition, step_id: str) -> None:
    ref = find_step(transition.run, step_id)
    if ref is None or step_id == functions.STEP_ID:
        return
    if ref.state.status in STEP_ACTIVE:
        cancellation.cancel_step(transition, ref)
        transition.run.size_bytes += STEP_OVERHEAD_BYTES
    elif ref.state.status == COMPLETED and ref.type == model.RECEIVE:
        receives.put_back(transition, ref)
    else:
        return
    function_turns.notify(transition, step_id)


def after_end(transition: Transition, ref: StepRef) -> None:
    if ref.state.status == FAILED:
        function_of(transition.run).unheeded_failures.append((transition.seq, ref.id))
        transition.run.size_bytes += STEP_OVERHEAD_BYTES + len(ref.state.error) + len(ref.state.traceback)
    function_turns.wake(transition, ref.id)


def attach(run: Run) -> None:
    """Give a run that comes from a snapshot the nodes of its steps."""
    function, run.graph = function_of(run), run.graph.for_function_run()
    for step_id in run.steps:
        if step_id != functions.STEP_ID:
            run.graph.add_called(step_id, function.steps.get(step_id))


# The steps of `ctx.run`, which the function's worker runs itself. A quick one is stored only with its result.


def start_inline(transition: Transition, ref: StepRef) -> None:
    ref.state.failures = 0


def on_inline_completed(transition: Transition, log_entry: LogEntry, call: functions.Call) -> None:
    if ref := _running_inline(transition, call):
        transition.complete(ref, payload_of(transition.run, log_entry.event))
        transition.ended.pop()  # its worker knows
        transition.uncount(ref.state)


def on_inline_failed(transition: Transition, log_entry: LogEntry, call: functions.Call) -> None:
    if ref := _running_inline(transition, call):
        task_results.retry_or_fail(transition, ref, retries.read_failure(log_entry.event.payload))
        if ref.state.status != FAILED:
            function_turns.notify(transition, ref.id)


def on_inline_due(transition: Transition, ref: StepRef, log_entry: LogEntry) -> None:
    if transition.take_timer(log_entry.event):
        ref.state.attempts += 1
        function_turns.wake(transition, ref.id)


def _running_inline(transition: Transition, call: functions.Call) -> StepRef | None:
    if ref := add(transition, call, read_step(call)):
        transition.activate(ref.state)
        ref.state.attempts += 1
        ref.state.failures = 0
        ref.state.started_ns -= min(max(call.elapsed_ms, 0) * MILLISECOND, transition.now)
        return ref
    ref = find_step(transition.run, call.id)
    return ref if ref and ref.type == model.INLINE and ref.state.status in STEP_ACTIVE else None
