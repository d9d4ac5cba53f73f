"""Messages to a function, and the steps that receive them."""

import bisect

from dagnats.core.state import LogEntry, Run
from dagnats.core.state_machine import StepEdges
from dagnats.core.steps.function_turns import function_of
from dagnats.core.transition import StepRef, Transition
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
    """The function stopped waiting before it was handed this step's message."""
    state = ref.state
    StepEdges.REOPEN.follow(state)
    value, state.output = state.output, b""
    _deliver(transition, ref.node.step.config.event, state.message_seq, value)


def size_bytes(run: Run) -> int:
    function = function_of(run)
    values = (value for unread in function.unread.values() for _, value in unread)
    return _KEY_BYTES * len(function.message_keys) + sum(
        _MESSAGE_OVERHEAD_BYTES + len(each) for each in values
    )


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
