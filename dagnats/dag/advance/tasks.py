"""Sending a step's or a map item's task, and letting go of it."""

from collections.abc import Sequence

from msgspec import Raw

from dagnats.dag import actions
from dagnats.dag.advance import tickets
from dagnats.dag.advance.turn import Turn, Unit
from dagnats.dag.dataflow import step_input
from dagnats.dag.state import QUEUED, RUNNING, Run
from dagnats.protocol import events, subjects, timers, wire
from dagnats.protocol.times import SECOND

SOFT_STICKY_WAIT = 5 * SECOND


def start(turn: Turn, unit: Unit, *, atomic: bool = False) -> None:
    """Make a first attempt with all its retries ahead. Attempt numbers never start over."""
    state = unit.state
    state.attempts += 1
    state.failures, state.abandoned, state.start_hidden_until_ns = 0, False, 0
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
    if state.start_hidden_until_ns:
        state.presumed_running = turn.now < state.start_hidden_until_ns
        state.status = RUNNING if state.presumed_running else QUEUED
    run.tasks_out += 1
    sticky = bool(run.sticky_worker)
    turn.actions.append(
        actions.Dispatch(subject_of(run, unit), task_of(run, unit), sticky, atomic and not sticky, turn.now)
    )
    state.paused = False
    # No deadline ends a compensation, so it cannot wait for one worker.
    if sticky and (run.graph.definition.sticky == "soft" or (run.unwinding and run.unwinding.compensating)):
        turn.arm(timers.STICKY_CHECK, unit.id, SOFT_STICKY_WAIT)


def task_of(run: Run, unit: Unit, *, with_input: bool = True) -> wire.Task:
    state, step = unit.state, unit.node.step
    data = _input(run, unit) if with_input else b""
    first_attempt = state.attempts - state.failures if unit.node.is_aux else 0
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
        first_attempt if first_attempt > 1 else 0,
    )


def dead_letter(run: Run, unit: Unit, error: str, *, late: bool = False) -> actions.DeadLetter:
    node = unit.node
    # A join that failed by its size may lack some of its parents' outputs.
    has_input = len(node.parents) < 2 or unit.state.gathered_bytes <= run.max_value_bytes
    subject = subjects.task(node.queue, run.run_id) if node.step.task else ""
    return actions.DeadLetter(task_of(run, unit, with_input=has_input), node.step.task, subject, error, late)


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
        state.sticky_worker = ""
    if turn.run.timers:
        turn.disarm(unit.id, events.STICKY_DUE)
    state.task_seq, state.presumed_running = 0, False
    turn.run.tasks_out -= 1


def recall(turn: Turn, units: Sequence[Unit]) -> None:
    """Call back those of a step's tasks that no worker seems to have."""
    log_seqs = {
        unit.id: state.task_seq
        for unit in units
        if (state := unit.state).task_seq
        and (state.status == QUEUED or state.presumed_running)
        and not state.sticky_worker
    }
    if log_seqs:
        queue = units[0].node.queue
        turn.actions.append(actions.Recall(queue, subjects.task(queue, turn.run.run_id), log_seqs))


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


def stop(turn: Turn, unit: Unit, *, withdraw: bool = True) -> None:
    """End the attempt, and have its task dropped wherever it is. That covers all the items of a map."""
    if turn.seq in (unit.state.task_seq, unit.state.ticket):
        # A withdrawal covers only earlier turns, and a ticket's key cannot be used twice.
        turn.retract(unit.id)
        if unit.state.ticket == turn.seq:
            unit.state.ticket = 0
    elif unit.state.task_seq:
        run = turn.run
        if unit.node.step.compensate and run.has_corrected_rules and run.status == RUNNING:
            unit.state.abandoned = True
        if withdraw:
            turn.withdraw(unit.node.id, "" if unit.state.sticky_worker else subject_of(run, unit))
        elif unit.state.sticky_worker:
            turn.withdraw(unit.id)
    end_attempt(turn, unit)


def _input(run: Run, unit: Unit) -> bytes | Raw:
    return unit.state.item if unit.is_item else step_input(run, unit.node)
