"""Waiting for external events: `wait_for_event` steps, and a workflow's `cancel_on`."""

import contextlib

from msgspec import Raw

from dagnats.core import actions
from dagnats.core.state import LogEntry, Run
from dagnats.core.transition import StepRef, Transition
from dagnats.definition import paths
from dagnats.definition.model import Match
from dagnats.protocol import events, functions, timers, values, wire
from dagnats.protocol.versions import FIRST_RULES

_TIMED_OUT = b'{"timeout":true}'
_MAX_MATCH_LENGTH = 64 << 10


def start(transition: Transition, ref: StepRef) -> None:
    config = ref.node.step.config
    try:
        match = _resolve(transition.run, config.match, ref.state.item if transition.run.function else b"")
    except ValueError as error:
        transition.fail(ref, f"cannot wait for {config.event}: {error}")
        return
    since = transition.now - config.lookback
    waiter = wire.Waiter(
        transition.run.run_id, ref.id, config.event, since, match, attempt=ref.state.attempts
    )
    if config.timeout and transition.run.rules > FIRST_RULES:
        waiter.until_ns = transition.now + config.timeout
    transition.append(events.WAIT_STARTED, ref.id, {"event": config.event})
    transition.actions.append(actions.Wait(waiter))
    if config.timeout:
        transition.arm(
            timers.WAIT_DEADLINE if waiter.until_ns else timers.WAIT_TIMEOUT, ref.id, config.timeout
        )


def on_matched(transition: Transition, ref: StepRef, log_entry: LogEntry) -> None:
    if log_entry.event.attempt_number in (0, ref.state.attempts):
        stop(transition, ref)
        transition.complete(ref, log_entry.event.payload)


def on_timeout(transition: Transition, ref: StepRef, log_entry: LogEntry) -> None:
    if timer := transition.take_timer(log_entry.event):
        if timer.action == timers.WAIT_DEADLINE:  # it is still stored, since the matcher wrote the event
            transition.actions.append(actions.Disarm(timer))
        stop(transition, ref)
        if transition.run.function:
            transition.fail(
                ref, f"no event {ref.node.step.config.event} in time", error_type=functions.TIMED_OUT
            )
        else:
            transition.complete(ref, _TIMED_OUT)


def stop(transition: Transition, ref: StepRef) -> None:
    transition.disarm(ref.id, events.WAIT_TIMEOUT)
    transition.actions.append(
        actions.StopWaiting(wire.Waiter(transition.run.run_id, ref.id, ref.node.step.config.event, 0).key)
    )


def start_cancel_on(transition: Transition) -> None:
    """An entry whose path is not in the input can never match, so it is left out."""
    run = transition.run
    for index, entry in enumerate(run.graph.definition.cancel_on):
        with contextlib.suppress(ValueError):
            match, action = _resolve(run, entry.match), "compensate" if entry.compensate else "cancel"
            waiter = wire.Waiter(run.run_id, f"__cancel_{index}", entry.event, transition.now, match, action)
            run.cancel_waiters.append(waiter.key)
            transition.actions.append(actions.Wait(waiter))


def stop_cancel_on(transition: Transition) -> None:
    transition.actions += map(actions.StopWaiting, transition.run.cancel_waiters)
    transition.run.cancel_waiters.clear()


def _resolve(run: Run, match: Match | None, given: bytes = b"") -> wire.WaiterMatch | None:
    """A function gives the value to match, where a definition says where it is."""
    if match is None:
        return None
    value = paths.parse_json(given) if given else _referenced(run, match.right)
    if value is paths.MISSING:
        raise ValueError(f"there is no value at {match.right}")
    text = paths.text_form(value)
    if len(text) > _MAX_MATCH_LENGTH:
        raise ValueError(f"the value at {match.right} is too long to match on")
    return wire.WaiterMatch(match.left, match.op, text)


def _referenced(run: Run, reference: str) -> object:
    source, _, path = reference.partition(".")
    if source == "input":
        return _value_at(run.input_value, path)
    # A step's id may itself hold `.output.`.
    pieces = path.split(".output.")
    for count in range(1, len(pieces)):
        if state := run.steps.get(".output.".join(pieces[:count])):
            return _value_at(state.output, ".output.".join(pieces[count:]))
    return paths.MISSING


def _value_at(data: bytes | Raw, path: str) -> object:
    return paths.lookup(paths.parse_json(values.readable(data, path)), path)
