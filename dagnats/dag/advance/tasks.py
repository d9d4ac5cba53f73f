"""Sending a step's or a map item's task, and letting go of it."""

from msgspec import Raw

from dagnats.dag import actions
from dagnats.dag.advance import tickets
from dagnats.dag.advance.turn import Turn, Unit
from dagnats.dag.dataflow import step_input
from dagnats.dag.state import QUEUED, Run
from dagnats.protocol import events, subjects, timers, wire
from dagnats.protocol.times import SECOND

SOFT_STICKY_WAIT = 5 * SECOND


def start(turn: Turn, unit: Unit, *, atomic: bool = False) -> None:
    """Make a first attempt with all its retries ahead. Attempt numbers never start over."""
    state = unit.state
    state.attempts += 1
    state.failures = 0
    request(turn, unit, atomic=atomic)


def request(turn: Turn, unit: Unit, *, atomic: bool = False) -> None:
    """Send the task as soon as it may go."""
    state = unit.state
    state.status = QUEUED
    if state.quiet_until_ns > turn.now:
        turn.arm(timers.DISPATCH_DELAY, unit.id, state.quiet_until_ns - turn.now, state.attempts)
    elif unit.node.is_gated:
        state.ticket = turn.seq
        turn.actions.append(actions.Acquire(tickets.task_ticket(turn, unit, _input(turn.run, unit))))
    else:
        send(turn, unit, atomic=atomic)


def send(turn: Turn, unit: Unit, *, atomic: bool = False) -> None:
    run, state = turn.run, unit.state
    state.status, state.task_seq, state.sticky_worker = QUEUED, turn.seq, run.sticky_worker
    run.tasks_out += 1
    sticky = bool(run.sticky_worker)
    turn.actions.append(
        actions.Dispatch(subject_of(run, unit), task_of(run, unit), sticky, atomic and not sticky, turn.now)
    )
    state.paused = False
    # No deadline ends a compensation, so it cannot wait for one worker.
    if sticky and (run.graph.definition.sticky == "soft" or (run.unwinding and run.unwinding.compensating)):
        turn.arm(timers.STICKY_CHECK, unit.id, SOFT_STICKY_WAIT)


def task_of(run: Run, unit: Unit) -> wire.Task:
    state, step = unit.state, unit.node.step
    data = _input(run, unit)
    return wire.Task(
        f"{run.run_id}.{unit.id}",
        run.run_id,
        unit.id,
        state.attempts,
        state.iterations,
        Raw(data) if data else wire.ABSENT,
        Raw(state.previous) if state.previous else wire.ABSENT,
        run.workflow_id,
        step.metadata,
        step.required_capabilities,
        unit.node.timeout_ms,
        state.task_seq,
        state.paused,
    )


def subject_of(run: Run, unit: Unit) -> str:
    if unit.state.sticky_worker:
        return subjects.sticky_task(unit.node.step.task, unit.state.sticky_worker, run.run_id)
    return subjects.task(unit.node.queue, run.run_id)


def take_back(turn: Turn, unit: Unit) -> None:
    """No result of the task that is out counts from now on. Its slot stays taken."""
    state = unit.state
    if not state.task_seq:
        return
    if state.sticky_worker:
        turn.actions.append(actions.DiscardSticky(unit.id, subject_of(turn.run, unit), state.task_seq))
        turn.disarm(unit.id, events.STICKY_DUE)
        state.sticky_worker = ""
    state.task_seq = 0
    turn.run.tasks_out -= 1


def release(turn: Turn, unit: Unit) -> None:
    if unit.state.ticket:
        turn.actions.append(actions.Release(unit.id, unit.state.ticket))
        unit.state.ticket = 0


def end_attempt(turn: Turn, unit: Unit) -> None:
    take_back(turn, unit)
    release(turn, unit)
    unit.state.paused = False
    if turn.run.timers:
        turn.disarm(unit.id, events.STEP_FAILED, events.STEP_DUE)


def stop(turn: Turn, unit: Unit) -> None:
    """End the attempt, and have its task dropped wherever it is."""
    if turn.seq in (unit.state.task_seq, unit.state.ticket):
        # A withdrawal covers only earlier turns, and a ticket's key cannot be used twice.
        turn.retract(unit.id)
        if unit.state.ticket == turn.seq:
            unit.state.ticket = 0
    elif unit.state.task_seq:
        turn.withdraw(unit.node.id, "" if unit.state.sticky_worker else subject_of(turn.run, unit))
    end_attempt(turn, unit)


def _input(run: Run, unit: Unit) -> bytes | Raw:
    return unit.state.item if unit.is_item else step_input(run, unit.node)
