"""Turns what an execution asks for into the payloads of its events."""

from msgspec import Raw, structs

from dagnats.definition import model
from dagnats.errors import InvalidInput, PermanentError, StepFailed
from dagnats.protocol import events, functions, wire
from dagnats.protocol.codec import encode_value
from dagnats.worker.functions.execution import Execution, Restarted
from dagnats.worker.functions.steps import CalledStep
from dagnats.worker.runner import failure_of, first_exception
from dagnats.worker.tracebacks import traceback_of

_CALLS_AT_ONCE = 1000
_CALL_OVERHEAD_BYTES = 512


def stored_call(step: CalledStep, now_ns: int) -> functions.Call:
    definition = step.definition
    if definition is None:
        return step.call
    if step.until_ns:
        definition = structs.replace(
            definition, config=model.StepConfig(duration=max(step.until_ns - now_ns, 1))
        )
    encoded = Raw(wire.encode(structs.replace(definition, id=step.call.id)))
    inline, reference = wire.fields_of(step.input)
    return structs.replace(step.call, step=encoded, input=inline, input_ref=reference)


def next_decisions(
    execution: Execution, begun: list[CalledStep], now_ns: int, max_bytes: int
) -> functions.Decisions | None:
    """As much of what is not stored yet as fits one event."""
    execution.to_withdraw[:] = filter(_needs_withdrawal, execution.to_withdraw)
    begun[:] = (step for step in begun if not step.is_stored and step.waiter is not None)
    has_new_state = execution.state not in (b"", execution.stored_state) and not execution.is_in_past
    labels = dict(execution.new_labels) if execution.has_ended or not execution.is_in_past else {}
    if not (begun or execution.to_withdraw or execution.new_patches or has_new_state or labels):
        return None
    withdrawn = [step.call.id for step in execution.to_withdraw[:_CALLS_AT_ONCE] if step.is_stored]
    decisions = functions.Decisions(withdrawn, [], dict(execution.new_patches), labels=labels)
    size = sum(len(each) + 3 for each in (*withdrawn, *decisions.patches))
    size += len(wire.encode(labels)) if labels else 0
    if has_new_state and (not size or size + len(execution.state) <= max_bytes):
        decisions.state = Raw(execution.state)
        size += len(execution.state)
    # A step that was stopped before the log knew of it is stored first, and withdrawn by the next event.
    stopped = [step for step in execution.to_withdraw[:_CALLS_AT_ONCE] if not step.is_stored]
    for step in (
        (stopped + begun[:_CALLS_AT_ONCE]) if len(execution.to_withdraw) <= _CALLS_AT_ONCE else stopped
    ):
        call = stored_call(step, now_ns)
        needed = _CALL_OVERHEAD_BYTES + len(call.step) + len(step.input)
        if size and size + needed > max_bytes:
            break
        decisions.calls.append(call)
        size += needed
    return decisions


def mark_stored(execution: Execution, decisions: functions.Decisions) -> None:
    steps = execution.steps
    withdrawn = set(decisions.withdrawn)
    execution.to_withdraw[:] = (step for step in execution.to_withdraw if step.call.id not in withdrawn)
    for call in decisions.calls:
        step = steps.by_id[call.id]
        step.is_stored, step.input = True, b""
    for patch_id in decisions.patches:
        del execution.new_patches[patch_id]
    execution.stored_labels |= decisions.labels
    execution.new_labels = dict(
        item for item in execution.new_labels.items() if item not in decisions.labels.items()
    )
    execution.stored_state = bytes(decisions.state) or execution.stored_state


def ending(execution: Execution) -> tuple[str, bytes]:
    """The type and payload of the event of a function that has ended. For a restart, that is its input."""
    error = execution.error
    if isinstance(error, BaseExceptionGroup) and error.split(Restarted)[1] is None:
        error = first_exception(error)
    if (missed := execution.missed_step()) and not isinstance(error, PermanentError):
        how = f"raised {failure_of(error).error}" if isinstance(error, Exception) else "ended"
        return raised(PermanentError(f"it {how} without having called {missed} again"), error)
    if isinstance(error, Restarted):
        return events.FUNCTION_RESTARTED, error.input
    if error is not None:
        return raised(error, error)
    try:
        return events.FUNCTION_RETURNED, encode_value(execution.result)
    except InvalidInput as invalid:
        return raised(PermanentError(f"invalid output: {invalid}"))


def raised(error: BaseException, traced: BaseException | None = None) -> tuple[str, bytes]:
    error = first_exception(error)
    reason = failure_of(PermanentError(str(error)) if isinstance(error, StepFailed) else error)
    reason.error_type = type(error).__name__
    if traced is not None:
        reason.traceback = traceback_of(traced)
    return events.FUNCTION_RAISED, wire.encode(reason)


def _needs_withdrawal(step: CalledStep) -> bool:
    """Not if it has ended meanwhile, unless that took a message."""
    return step.outcome is None or step.call.type == model.RECEIVE
