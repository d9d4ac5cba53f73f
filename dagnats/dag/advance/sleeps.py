"""Sleep steps, which pass their input on."""

from dagnats.dag import cron, paths
from dagnats.dag.advance.turn import Turn, Unit
from dagnats.dag.dataflow import step_input
from dagnats.dag.state import Logged
from dagnats.protocol import events, timers
from dagnats.protocol.times import DAY, MILLISECOND, format_time, parse_time

MAX_SLEEP = 365 * DAY


def start(turn: Turn, unit: Unit) -> None:
    try:
        delay = _delay(turn, unit)
    except ValueError as error:
        turn.fail(unit, f"cannot sleep: {error}")
        return
    turn.append(events.SLEEP_STARTED, unit.id, {"wake_at": format_time(turn.now + delay)})
    # After a resume it may be due at the same instant, and the attempt keeps its id from being a duplicate.
    turn.arm(timers.SLEEP_COMPLETE, unit.id, delay, unit.state.attempts)


def on_completed(turn: Turn, unit: Unit, logged: Logged) -> None:
    if turn.take_timer(logged.event):
        turn.complete(unit, step_input(turn.run, unit.node))


def stop(turn: Turn, unit: Unit) -> None:
    turn.disarm(unit.id, events.SLEEP_COMPLETED)


def _delay(turn: Turn, unit: Unit) -> int:
    config = unit.node.step.config
    if config.duration:
        return config.duration
    if config.cron:
        wake = cron.next_after(config.cron, turn.now)
        if wake is None:
            raise ValueError(f"{config.cron!r} never matches again")
        return wake - turn.now
    path = config.until_input_path
    value = paths.lookup(paths.parse_json(turn.run.input), path)
    if value is paths.MISSING:
        raise ValueError(f"{path} is not in the run's input")
    delay: float
    if isinstance(value, str):
        delay = max(parse_time(value) - turn.now, 0)
    elif isinstance(value, int | float) and not isinstance(value, bool) and value >= 0:
        delay = value * MILLISECOND
    else:
        raise ValueError(f"{path} must be an RFC 3339 time or a number of milliseconds")
    if delay > MAX_SLEEP:
        raise ValueError(f"{path} is more than 365 days away")
    return int(delay)
