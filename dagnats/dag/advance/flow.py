"""Carries a run as far as it can go without another event."""

import heapq
from collections.abc import Callable

from dagnats.dag import definition
from dagnats.dag.advance import (
    approvals,
    children,
    failures,
    lifecycle,
    maps,
    planners,
    responses,
    skips,
    sleeps,
    tasks,
    waits,
)
from dagnats.dag.advance.turn import Turn, Unit
from dagnats.dag.dataflow import run_output, too_large
from dagnats.dag.graph import Node
from dagnats.dag.state import COMPLETED, FAILED, PENDING, RUNNING, SKIPPED, StepState, Unwinding
from dagnats.protocol import events

# Every other type starts with a task.
_START: dict[str, Callable[[Turn, Unit], None]] = {
    definition.MAP: maps.start,
    definition.SLEEP: sleeps.start,
    definition.WAIT_FOR_EVENT: waits.start,
    definition.APPROVAL: approvals.start,
    definition.SUB_WORKFLOW: children.start,
    definition.RESPOND: responses.start,
}
_TAKE_NO_JOINED_INPUT = (definition.WAIT_FOR_EVENT, definition.APPROVAL, definition.RESPOND)


def settle(turn: Turn) -> None:
    run = turn.run
    while run.status == RUNNING:
        if turn.ended:
            _after_end(turn, turn.ended.pop())
        elif run.unwinding:
            if run.active:
                return
            failures.proceed(turn, run.unwinding)
        elif turn.ready:
            _on_ready(turn, turn.ready.pop(0))
        elif run.held and run.active < run.graph.max_steps:
            _start(turn, _unit(turn, run.graph.nodes[heapq.heappop(run.held)[1]]))
        elif run.remaining:
            return
        else:
            _complete_run(turn)


def _on_ready(turn: Turn, node: Node) -> None:
    run, unit = turn.run, _unit(turn, node)
    unit.state.unapproved = skips.is_unapproved(run, node)
    if unit.state.unapproved or skips.is_skipped(run, node):
        unit.state.status, unit.state.ended_ns = SKIPPED, turn.now
        turn.ended.append(unit)
    elif run.graph.max_steps:
        unit.state.status = PENDING
        heapq.heappush(run.held, (node.position, node.id))
    else:
        _start(turn, unit)


def _start(turn: Turn, unit: Unit) -> None:
    state = unit.state
    turn.activate(state)
    if start := _START.get(unit.node.step.type):
        state.attempts += 1
        start(turn, unit)
    else:
        tasks.start(turn, unit)


def _after_end(turn: Turn, unit: Unit) -> None:
    run, node, state = turn.run, unit.node, unit.state
    if unit.is_item:
        maps.after_item(turn, unit)
        return
    turn.uncount(state)
    if state.iterations:
        turn.disarm(unit.id, events.LOOP_TIMEOUT)
    if node.is_aux:
        failures.after_aux_step(turn, unit)
    elif state.status == FAILED:
        maps.keep_for_undo(turn, unit)
        failures.after_failed_step(turn, unit)
    else:
        if node.step.compensate and state.status == COMPLETED:
            run.undo.append(unit.id)
        _after_done(turn, node)


def _after_done(turn: Turn, node: Node) -> None:
    for dependent in node.dependents:
        if len(dependent.parents) > 1:
            join = _unit(turn, dependent)
            join.state.parents_done += 1
            if _fails_by_size(turn, join, node) or join.state.parents_done < len(dependent.parents):
                continue
        turn.ready.append(dependent)
    if node.planner:
        planners.after_fragment_step(turn, node.planner)
    else:
        turn.run.remaining -= 1


def _fails_by_size(turn: Turn, join: Unit, parent: Node) -> bool:
    """Fail a join once its input is too large, unless it may not need one or its failure may be handled."""
    run, step, state = turn.run, join.node.step, join.state
    if not run.max_value_bytes or step.skip_if or step.on_failure or step.type in _TAKE_NO_JOINED_INPUT:
        return False
    state.gathered_bytes += len(run.steps[parent.id].output)
    if state.gathered_bytes <= run.max_value_bytes:
        return False
    if not run.unwinding and state.ended_ns != turn.now:
        state.started_ns = turn.now
        turn.fail(join, too_large("the step's input", state.gathered_bytes, run.max_value_bytes))
    return True


def _complete_run(turn: Turn) -> None:
    run = turn.run
    if run.graph.definition.output_schema is not None and (
        violation := run.graph.output_violation(run_output(run))
    ):
        failures.unwind(turn, Unwinding("", f"output validation: {violation}"))
    else:
        lifecycle.end(turn, COMPLETED)


def _unit(turn: Turn, node: Node) -> Unit:
    steps = turn.run.steps
    state = steps.get(node.id)
    if state is None:
        state = steps[node.id] = StepState(PENDING)
    return Unit(node.id, node, state)
