"""What an event means for the steps of a function's run. It need not name them: a message names none."""

from dagnats.core.actions import Action, Notify
from dagnats.core.state import LogEntry, Run
from dagnats.protocol import events, functions, wire
from dagnats.protocol.times import MILLISECOND


def ended_steps(run: Run, log_entry: LogEntry, todo: list[Action]) -> list[str]:
    """Without the function's own step, for which the run stands."""
    named = [log_entry.event.step_id, *(action.step_id for action in todo if type(action) is Notify)]
    return [
        step_id
        for step_id in dict.fromkeys(named)
        if step_id != functions.STEP_ID
        and (state := run.steps.get(step_id))
        and state.ended_ns == log_entry.time_ns
    ]


def is_failed_attempt(run: Run, log_entry: LogEntry) -> bool:
    """Of a step of `ctx.run`, and one that counted."""
    return (
        log_entry.event.type == events.FUNCTION_STEP_FAILED
        and run.function is not None
        and run.function.written_seq == log_entry.seq
    )


def inline_started_ns(log_entry: LogEntry) -> int:
    """When the attempt began whose result this is, of a step of `ctx.run`."""
    try:
        elapsed_ms = wire.decode(functions.CALL, log_entry.event.call).elapsed_ms
    except wire.Unreadable:
        elapsed_ms = 0
    return log_entry.time_ns - min(max(elapsed_ms, 0) * MILLISECOND, log_entry.time_ns)
