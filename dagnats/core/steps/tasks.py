"""Sending a step's or a map item's task, and letting go of it."""

from collections.abc import Sequence

from msgspec import Raw

from dagnats.core import actions, limit_tickets
from dagnats.core.dataflow import input_of
from dagnats.core.state import QUEUED, RUNNING, Run
from dagnats.core.state_machine import StepEdges
from dagnats.core.transition import StepRef, Transition
from dagnats.definition.model import FUNCTION
from dagnats.protocol import events, subjects, timers, wire
from dagnats.protocol.times import SECOND

SOFT_STICKY_WAIT = 5 * SECOND


def start(transition: Transition, ref: StepRef, *, atomic: bool = False) -> None:
    """Make a first attempt with all its retries ahead. Attempt numbers never start over."""
    state = ref.state
    state.attempts += 1
    state.failures, state.abandoned, state.start_hidden_until_ns = 0, False, 0
    request(transition, ref, atomic=atomic)


def request(transition: Transition, ref: StepRef, *, atomic: bool = False) -> None:
    """Send the task as soon as it may go."""
    state = ref.state
    if not (transition.run.paused or state.quiet_until_ns > transition.now or ref.node.is_gated):
        send(transition, ref, atomic=atomic)
        return
    StepEdges.QUEUE.follow(state)
    if transition.run.paused:
        state.on_hold = True
        transition.run.paused_tasks.append(ref.id)
    elif state.quiet_until_ns > transition.now:
        transition.arm(timers.DISPATCH_DELAY, ref.id, state.quiet_until_ns - transition.now, state.attempts)
    else:
        state.ticket = transition.seq
        transition.actions.append(
            actions.Acquire(limit_tickets.task_ticket(transition, ref, input_of(transition.run, ref)))
        )


def send(transition: Transition, ref: StepRef, *, atomic: bool = False) -> None:
    run, state = transition.run, ref.state
    assert not state.task_seq, "a step has one task out at most"
    StepEdges.QUEUE.follow(state)
    state.task_seq, state.sticky_worker = transition.seq, run.sticky_worker
    if state.sticky_worker and ref.node.step.type == FUNCTION:  # that worker need not have the function
        state.sticky_worker = ""
    if state.start_hidden_until_ns:
        state.presumed_running = transition.now < state.start_hidden_until_ns
        if state.presumed_running:
            StepEdges.TAKE.follow(state)
    run.tasks_out += 1
    sticky = bool(state.sticky_worker)
    transition.actions.append(
        actions.Dispatch(
            subject_of(run, ref), task_of(run, ref), sticky, atomic and not sticky, transition.now
        )
    )
    state.paused = False
    # No deadline ends a compensation, so it cannot wait for one worker.
    if sticky and (run.graph.definition.sticky == "soft" or (run.unwinding and run.unwinding.compensating)):
        transition.arm(timers.STICKY_CHECK, ref.id, SOFT_STICKY_WAIT)


def task_of(run: Run, ref: StepRef, *, with_input: bool = True) -> wire.Task:
    state, step = ref.state, ref.node.step
    data = input_of(run, ref) if with_input else b""
    first_attempt = state.attempts - state.failures if ref.node.is_aux else 0
    return wire.Task(
        f"{run.run_id}.{ref.id}",
        run.run_id,
        ref.id,
        state.attempts,
        state.iterations,
        Raw(data) if data else wire.ABSENT,
        Raw(state.previous) if state.previous else wire.ABSENT,
        run.workflow_id,
        step.metadata,
        step.required_capabilities,
        ref.node.timeout_ms,
        state.task_seq,
        state.paused,
        first_attempt if first_attempt > 1 else 0,
        label_keys=list(run.labels) if run.labels else None,
    )


def dead_letter(run: Run, ref: StepRef, error: str, *, late: bool = False) -> actions.DeadLetter:
    node = ref.node
    # A join that failed by its size may lack some of its parents' outputs.
    has_input = len(node.depends_on) < 2 or ref.state.gathered_bytes <= run.max_value_bytes
    subject = subjects.task(node.queue, run.run_id) if node.step.task else ""
    return actions.DeadLetter(task_of(run, ref, with_input=has_input), node.step.task, subject, error, late)


def subject_of(run: Run, ref: StepRef) -> str:
    if ref.state.sticky_worker:
        return subjects.sticky_task(ref.node.step.task, ref.state.sticky_worker, run.run_id)
    return subjects.task(ref.node.queue, run.run_id)


def invalidate(transition: Transition, ref: StepRef) -> None:
    """No result of the task that is out counts from now on. Its slot stays taken."""
    state = ref.state
    if not state.task_seq:
        return
    if state.sticky_worker:
        transition.actions.append(
            actions.DiscardSticky(ref.id, subject_of(transition.run, ref), state.task_seq)
        )
        state.sticky_worker = ""
    if transition.run.timers:
        transition.disarm(ref.id, events.STICKY_DUE)
    state.task_seq, state.presumed_running = 0, False
    transition.run.tasks_out -= 1
    assert transition.run.tasks_out >= 0


def recall(transition: Transition, refs: Sequence[StepRef]) -> None:
    """Call back those of a step's tasks that no worker seems to have."""
    log_seqs = {
        ref.id: state.task_seq
        for ref in refs
        if (state := ref.state).task_seq
        and (state.status == QUEUED or state.presumed_running)
        and not state.sticky_worker
    }
    if log_seqs:
        queue = refs[0].node.queue
        transition.actions.append(
            actions.Recall(queue, subjects.task(queue, transition.run.run_id), log_seqs)
        )


def release(transition: Transition, ref: StepRef) -> None:
    if ref.state.ticket:
        transition.actions.append(actions.Release(ref.id, ref.state.ticket))
        ref.state.ticket = 0


def end_attempt(transition: Transition, ref: StepRef) -> None:
    invalidate(transition, ref)
    if ref.state.ticket:
        release(transition, ref)
    ref.state.paused = ref.state.on_hold = False
    if transition.run.timers:
        transition.disarm(ref.id, events.STEP_FAILED, events.STEP_DUE)


def stop(transition: Transition, ref: StepRef, *, withdraw: bool = True) -> None:
    """End the attempt, and have its task dropped wherever it is. That covers all the items of a map."""
    if transition.seq in (ref.state.task_seq, ref.state.ticket):
        # A withdrawal covers only earlier events, and a ticket's key cannot be used twice.
        transition.retract(ref.id)
        if ref.state.ticket == transition.seq:
            ref.state.ticket = 0
    elif ref.state.task_seq:
        run = transition.run
        if ref.node.step.compensate and run.has_corrected_rules and run.status == RUNNING:
            ref.state.abandoned = True
        if withdraw:
            transition.withdraw(ref.node.id, "" if ref.state.sticky_worker else subject_of(run, ref))
        elif ref.state.sticky_worker:
            transition.withdraw(ref.id)
    end_attempt(transition, ref)
