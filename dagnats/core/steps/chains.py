"""Chains: a worker that has completed a step goes straight on with the next, which gets no task of its own.

The chain's first task, its head, stays in its queue meanwhile and stands for the step that is running.
"""

from dagnats.core.state import Chain, LogEntry
from dagnats.core.state_machine import StepEdges
from dagnats.core.steps import task_results
from dagnats.core.transition import StepRef, Transition, find_step
from dagnats.protocol import events

_FROM_WORKERS = frozenset(
    {
        events.STEP_STARTED,
        events.STEP_COMPLETED,
        events.STEP_FAILED,
        events.STEP_CONTINUE,
        events.STEP_PAUSED,
        events.CHAIN_LEFT,
    }
)


def on_left(transition: Transition, ref: StepRef, log_entry: LogEntry) -> None:
    """The running step's worker gives it up."""
    if (chain := transition.run.chain) and chain.step == ref.id:
        _send_own_task(transition, chain)


def on_late_event(transition: Transition, ref: StepRef, log_entry: LogEntry) -> None:
    """Whoever reports on a step that the chain has left behind is about to ack its head.

    That is a worker that got the head again, or one that never heard that its result was stored.
    """
    chain, event = transition.run.chain, log_entry.event
    if chain is None or ref.id not in (chain.head, chain.parent) or event.type not in _FROM_WORKERS:
        return
    if event.attempt_number in (0, ref.state.attempts):
        _send_own_task(transition, chain)


def _send_own_task(transition: Transition, chain: Chain) -> None:
    ref = find_step(transition.run, chain.step)
    assert ref is not None
    task_results.give_up_on_task(transition, ref, must_finish=bool(ref.node.step.compensate))
    if ref.state.task_seq:  # it may be half done, so no saga may take it for one that never ran
        StepEdges.TAKE.follow(ref.state)
    else:  # a pause holds it back, which must not use up its timeout
        transition.disarm(ref.id, events.STEP_FAILED)
