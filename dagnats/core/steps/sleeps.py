"""Sleep steps, which pass their input on."""

from dagnats.core.dataflow import input_of
from dagnats.core.state import LogEntry
from dagnats.core.transition import StepRef, Transition
from dagnats.definition import cron, paths
from dagnats.protocol import events, timers, values
from dagnats.protocol.times import DAY, MILLISECOND, format_time, parse_time

MAX_SLEEP = 365 * DAY


def start(transition: Transition, ref: StepRef) -> None:
    try:
        delay = _delay(transition, ref)
    except ValueError as error:
        transition.fail(ref, f"cannot sleep: {error}")
        return
    transition.append(events.SLEEP_STARTED, ref.id, {"wake_at": format_time(transition.now + delay)})
    # After a resume it may be due at the same instant, and the attempt keeps its id from being a duplicate.
    transition.arm(timers.SLEEP_COMPLETE, ref.id, delay, ref.state.attempts)


def on_completed(transition: Transition, ref: StepRef, log_entry: LogEntry) -> None:
    if transition.take_timer(log_entry.event):
        transition.complete(ref, input_of(transition.run, ref))


def stop(transition: Transition, ref: StepRef) -> None:
    transition.disarm(ref.id, events.SLEEP_COMPLETED)


def _delay(transition: Transition, ref: StepRef) -> int:
    config = ref.node.step.config
    if config.duration:
        return config.duration
    if config.cron:
        wake = cron.next_after(config.cron, transition.now)
        if wake is None:
            raise ValueError(f"{config.cron!r} never matches again")
        return wake - transition.now
    path = config.until_input_path
    value = paths.lookup(paths.parse_json(values.readable(transition.run.input_value, path)), path)
    if value is paths.MISSING:
        raise ValueError(f"{path} is not in the run's input")
    delay: float
    if isinstance(value, str):
        delay = max(parse_time(value) - transition.now, 0)
    elif isinstance(value, int | float) and not isinstance(value, bool) and value >= 0:
        delay = value * MILLISECOND
    else:
        raise ValueError(f"{path} must be an RFC 3339 time or a number of milliseconds")
    if delay > MAX_SLEEP:
        raise ValueError(f"{path} is more than 365 days away")
    return int(delay)
