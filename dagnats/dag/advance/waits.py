"""Waiting for external events: `wait_for_event` steps, and a workflow's `cancel_on`."""

import contextlib

from dagnats.dag import actions, paths
from dagnats.dag.advance.turn import Turn, Unit
from dagnats.dag.definition import Match
from dagnats.dag.state import Logged, Run
from dagnats.protocol import events, timers, wire
from dagnats.protocol.versions import FIRST_RULES

_TIMED_OUT = b'{"timeout":true}'
_MAX_MATCH_LENGTH = 64 << 10


def start(turn: Turn, unit: Unit) -> None:
    config = unit.node.step.config
    try:
        match = _resolve(turn.run, config.match)
    except ValueError as error:
        turn.fail(unit, f"cannot wait for {config.event}: {error}")
        return
    since = turn.now - config.lookback
    waiter = wire.Waiter(turn.run.run_id, unit.id, config.event, since, match, attempt=unit.state.attempts)
    if config.timeout and turn.run.rules > FIRST_RULES:
        waiter.until_ns = turn.now + config.timeout
    turn.append(events.WAIT_STARTED, unit.id, {"event": config.event})
    turn.actions.append(actions.Wait(waiter))
    if config.timeout:
        turn.arm(timers.WAIT_DEADLINE if waiter.until_ns else timers.WAIT_TIMEOUT, unit.id, config.timeout)


def on_matched(turn: Turn, unit: Unit, logged: Logged) -> None:
    if logged.event.attempt_number in (0, unit.state.attempts):
        stop(turn, unit)
        turn.complete(unit, logged.event.payload)


def on_timeout(turn: Turn, unit: Unit, logged: Logged) -> None:
    if timer := turn.take_timer(logged.event):
        if timer.action == timers.WAIT_DEADLINE:  # it is still stored, since the matcher wrote the event
            turn.actions.append(actions.Disarm(timer))
        stop(turn, unit)
        turn.complete(unit, _TIMED_OUT)


def stop(turn: Turn, unit: Unit) -> None:
    turn.disarm(unit.id, events.WAIT_TIMEOUT)
    turn.actions.append(
        actions.StopWaiting(wire.Waiter(turn.run.run_id, unit.id, unit.node.step.config.event, 0).key)
    )


def start_cancel_on(turn: Turn) -> None:
    """An entry whose path is not in the input can never match, so it is left out."""
    run = turn.run
    for index, entry in enumerate(run.graph.definition.cancel_on):
        with contextlib.suppress(ValueError):
            match = _resolve(run, entry.match)
            waiter = wire.Waiter(run.run_id, f"__cancel_{index}", entry.event, turn.now, match, "cancel")
            run.cancel_waiters.append(waiter.key)
            turn.actions.append(actions.Wait(waiter))


def stop_cancel_on(turn: Turn) -> None:
    turn.actions += map(actions.StopWaiting, turn.run.cancel_waiters)
    turn.run.cancel_waiters.clear()


def _resolve(run: Run, match: Match | None) -> wire.WaiterMatch | None:
    if match is None:
        return None
    value = _referenced(run, match.right)
    if value is paths.MISSING:
        raise ValueError(f"there is no value at {match.right}")
    text = paths.text_form(value)
    if len(text) > _MAX_MATCH_LENGTH:
        raise ValueError(f"the value at {match.right} is too long to match on")
    return wire.WaiterMatch(match.left, match.op, text)


def _referenced(run: Run, reference: str) -> object:
    source, _, path = reference.partition(".")
    if source == "input":
        return paths.lookup(paths.parse_json(run.input), path)
    # A step's id may itself hold `.output.`.
    pieces = path.split(".output.")
    for count in range(1, len(pieces)):
        if state := run.steps.get(".output.".join(pieces[:count])):
            return paths.lookup(paths.parse_json(state.output), ".output.".join(pieces[count:]))
    return paths.MISSING
