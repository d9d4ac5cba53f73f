"""Sending a step's or a map item's task, and letting go of it."""

from collections.abc import Sequence

from msgspec import Raw, structs

from dagnats.core import actions, limit_tickets
from dagnats.core.dataflow import from_older_release, input_of, too_large
from dagnats.core.graph import CHAIN_BYTES_MAX, chain_after
from dagnats.core.state import QUEUED, RUNNING, Chain, Run
from dagnats.core.state_machine import StepEdges
from dagnats.core.transition import StepRef, Transition
from dagnats.definition.model import FUNCTION
from dagnats.protocol import events, subjects, timers, values, wire
from dagnats.protocol.times import MILLISECOND, SECOND

SOFT_STICKY_WAIT = 5 * SECOND
_HEADER_BYTES = 1024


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
        try:
            ticket = limit_tickets.task_ticket(transition, ref, input_of(transition.run, ref))
        except values.OutOfReach as error:
            _refuse(transition, ref, f"keyed_rate_limit: {error}")
            return
        state.ticket = transition.seq
        transition.actions.append(actions.Acquire(ticket))


def send(transition: Transition, ref: StepRef, *, atomic: bool = False) -> None:
    run, state = transition.run, ref.state
    assert not state.task_seq, "a step has one task out at most"
    if (chain := transition.chain) and chain.step == ref.id:
        _join_chain(transition, ref, chain)
        return
    StepEdges.QUEUE.follow(state)
    task, indirect = task_of(run, ref), False
    if run.has_stored_values or 0 < run.max_value_bytes < 2 * (len(task.input) + len(task.previous)):
        if error := _measure(run, ref, task):
            _refuse(transition, ref, error)
            return
        indirect = bool(state.large_task_bytes or task.input_ref or task.previous_ref)
    else:
        state.large_task_bytes = 0
    task.log_seq = state.task_seq = transition.seq
    state.sticky_worker = run.sticky_worker
    if state.sticky_worker and ref.node.step.type == FUNCTION:  # that worker need not have the function
        state.sticky_worker = ""
    if state.start_hidden_until_ns:
        state.presumed_running = transition.now < state.start_hidden_until_ns
        if state.presumed_running:
            StepEdges.TAKE.follow(state)
    run.tasks_out += 1
    sticky = bool(state.sticky_worker)
    if ref.node.follower is not None and not indirect and _may_chain(transition, ref, task):
        task.chain = chain_after(ref.node)
    transition.actions.append(
        actions.Dispatch(
            subject_of(run, ref),
            task,
            sticky,
            atomic and not sticky,
            transition.now,
            state.large_task_bytes > 0,
            indirect,
        )
    )
    state.paused = False
    # No deadline ends a compensation, so it cannot wait for one worker.
    if sticky and (run.graph.definition.sticky == "soft" or (run.unwinding and run.unwinding.compensating)):
        transition.arm(timers.STICKY_CHECK, ref.id, SOFT_STICKY_WAIT)


def _measure(run: Run, ref: StepRef, task: wire.Task) -> str:
    """Note whether the task's values fit a message, or say why it cannot be sent at all."""
    size = task.input_ref.size if task.input_ref else len(task.input)
    if not run.max_stored_bytes:
        return from_older_release("the step's input", size) if task.input_ref else ""
    if size > run.value_limit:
        return too_large(run, "the step's input", size)
    size += values.size_of(ref.state.previous)
    bare = structs.replace(task, input=wire.ABSENT, previous=wire.ABSENT, input_ref=None, previous_ref=None)
    fits = size + len(wire.encode(bare)) + _HEADER_BYTES <= run.max_value_bytes
    ref.state.large_task_bytes = 0 if fits else size
    return ""


def _refuse(transition: Transition, ref: StepRef, error: str) -> None:
    end_attempt(transition, ref)
    transition.fail(ref, error)


def _may_chain(transition: Transition, ref: StepRef, task: wire.Task) -> bool:
    """Only while nothing else goes on in the run: its worker sees no more than whether the log has grown."""
    run = transition.run
    if ref.node.step.compensate:  # a worker that knows no chains could repeat it after it was undone
        return False
    if run.active != 1 or transition.ready or transition.ended or run.unwinding or run.paused:
        return False
    return run.has_corrected_rules and not 0 < run.max_value_bytes < len(task.input) + 4 * CHAIN_BYTES_MAX


def _join_chain(transition: Transition, ref: StepRef, chain: Chain) -> None:
    run, state = transition.run, ref.state
    state.task_seq, run.chain, transition.chain = chain.log_seq, chain, None
    run.tasks_out += 1
    if ref.node.timeout_ms:
        transition.arm(timers.STEP_TIMEOUT, ref.id, ref.node.timeout_ms * MILLISECOND, state.attempts)


def withdraw_head(transition: Transition, ref: StepRef) -> None:
    """The engine ends a step of a chain, whose worker may be gone and then never acks the head."""
    run = transition.run
    if run.chain and run.chain.step == ref.id:
        transition.withdraw(run.chain.head, subjects.task(run.graph.nodes[run.chain.head].queue, run.run_id))


def task_of(run: Run, ref: StepRef, *, with_input: bool = True) -> wire.Task:
    state, step = ref.state, ref.node.step
    data = input_of(run, ref) if with_input else b""
    first_attempt = state.attempts - state.failures if ref.node.is_aux else 0
    task = wire.Task(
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
    if run.has_stored_values:
        task.input, task.input_ref = wire.fields_of(data)
        task.previous, task.previous_ref = wire.fields_of(state.previous)
    return task


def dead_letter(run: Run, ref: StepRef, error: str, *, late: bool = False) -> actions.DeadLetter:
    node = ref.node
    # A join that failed by its size may lack some of its parents' outputs.
    has_input = len(node.depends_on) < 2 or ref.state.gathered_bytes <= run.value_limit
    subject = subjects.task(node.queue, run.run_id) if node.step.task else ""
    return actions.DeadLetter(task_of(run, ref, with_input=has_input), node.step.task, subject, error, late)


def subject_of(run: Run, ref: StepRef) -> str:
    if ref.state.sticky_worker:
        large = ref.state.large_task_bytes > 0
        return subjects.sticky_task(ref.node.step.task, ref.state.sticky_worker, run.run_id, large=large)
    return subjects.task(_queue_of(ref) if ref.state.large_task_bytes else ref.node.queue, run.run_id)


def _queue_of(ref: StepRef) -> str:
    return subjects.large_queue(ref.node.queue) if ref.state.large_task_bytes else ref.node.queue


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
    if transition.run.chain and transition.run.chain.step == ref.id:
        transition.run.chain = None
    state.task_seq, state.presumed_running = 0, False
    transition.run.tasks_out -= 1
    assert transition.run.tasks_out >= 0


def recall(transition: Transition, refs: Sequence[StepRef]) -> None:
    """Call back those of a step's tasks that no worker seems to have."""
    by_queue: dict[str, dict[str, int]] = {}
    for ref in refs:
        state = ref.state
        if state.task_seq and (state.status == QUEUED or state.presumed_running) and not state.sticky_worker:
            by_queue.setdefault(_queue_of(ref), {})[ref.id] = state.task_seq
    for queue, log_seqs in by_queue.items():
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
        withdraw_head(transition, ref)
        if withdraw:
            transition.withdraw(ref.node.id, "" if ref.state.sticky_worker else subject_of(run, ref))
        elif ref.state.sticky_worker:
            transition.withdraw(ref.id)
    end_attempt(transition, ref)
