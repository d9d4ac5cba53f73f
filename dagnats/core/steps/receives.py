"""Messages to a function, and the steps that receive them."""

import bisect
import itertools

from dagnats.core.state import COMPLETED, LogEntry, Run
from dagnats.core.state_machine import StepEdges
from dagnats.core.steps.function_turns import function_of, notify
from dagnats.core.transition import StepRef, Transition
from dagnats.definition import model
from dagnats.protocol import events, functions, timers, wire

_KEY_BYTES = 32
_MESSAGE_OVERHEAD_BYTES = 16


def on_message(transition: Transition, log_entry: LogEntry) -> None:
    run, function = transition.run, transition.run.function
    if function is None or run.finished:
        return
    message = wire.decode(functions.MESSAGE, log_entry.event.payload)
    if message.key in function.message_keys:
        return
    if message.key:
        function.message_keys[message.key] = 1
        run.size_bytes += _KEY_BYTES
    _deliver(transition, message.topic, transition.seq, bytes(message.value))


def start(transition: Transition, ref: StepRef) -> None:
    run, function, config = transition.run, function_of(transition.run), ref.node.step.config
    if unread := function.unread.get(config.event):
        seq, value = unread.pop(0)
        if not unread:
            del function.unread[config.event]
        run.size_bytes -= _MESSAGE_OVERHEAD_BYTES + len(value)
        _complete(transition, ref, seq, value)
        return
    function.receivers.setdefault(config.event, []).append(ref.id)
    if config.timeout:
        transition.arm(timers.WAIT_TIMEOUT, ref.id, config.timeout, ref.state.attempts)


def on_timeout(transition: Transition, ref: StepRef, log_entry: LogEntry) -> None:
    if transition.take_timer(log_entry.event):
        stop(transition, ref)
        transition.fail(
            ref, f"no message on {ref.node.step.config.event} in time", error_type=functions.TIMED_OUT
        )


def stop(transition: Transition, ref: StepRef) -> None:
    receivers, topic = function_of(transition.run).receivers, ref.node.step.config.event
    receivers[topic].remove(ref.id)
    if not receivers[topic]:
        del receivers[topic]
    transition.disarm(ref.id, events.WAIT_TIMEOUT)


def put_back(transition: Transition, ref: StepRef) -> None:
    """The function stopped waiting before it was handed this step's message.

    Nor has it been handed the topic's later ones, so each step that took one trades it for the one before.
    """
    state, topic = ref.state, ref.node.step.config.event
    StepEdges.REOPEN.follow(state)
    seq, value, state.output = state.message_seq, state.output, b""
    for step_id in _served_after(transition.run, ref):
        later = transition.run.steps[step_id]
        (seq, value), (later.message_seq, later.output) = (later.message_seq, later.output), (seq, value)
        notify(transition, step_id)
    _deliver(transition, topic, seq, value)


def size_bytes(run: Run) -> int:
    function = function_of(run)
    values = (value for unread in function.unread.values() for _, value in unread)
    return _KEY_BYTES * len(function.message_keys) + sum(
        _MESSAGE_OVERHEAD_BYTES + len(each) for each in values
    )


def _served_after(run: Run, ref: StepRef) -> list[str]:
    """The steps that took later messages of its topic. They are served in the order in which they began."""
    served = []
    for step_id in itertools.takewhile(ref.id.__ne__, reversed(run.steps)):
        state, step = run.steps[step_id], run.graph.nodes[step_id].step
        is_rival = step.type == model.RECEIVE and step.config.event == ref.node.step.config.event
        if is_rival and state.status == COMPLETED:
            served.append(step_id)
    return served[::-1]


def _deliver(transition: Transition, topic: str, seq: int, value: bytes) -> None:
    run, function = transition.run, function_of(transition.run)
    if receivers := function.receivers.get(topic):
        ref = StepRef(receivers[0], run.graph.nodes[receivers[0]], run.steps[receivers[0]])
        stop(transition, ref)
        _complete(transition, ref, seq, value)
    else:
        bisect.insort(function.unread.setdefault(topic, []), (seq, value))
        run.size_bytes += _MESSAGE_OVERHEAD_BYTES + len(value)


def _complete(transition: Transition, ref: StepRef, seq: int, value: bytes) -> None:
    ref.state.message_seq = seq
    transition.complete(ref, value)
