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
from dagnats.dag.dataflow import run_output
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
    if skips.is_skipped(run, node):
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
        failures.after_failed_step(turn, unit)
    else:
        if node.step.compensate and state.status == COMPLETED:
            run.undo.append(unit.id)
        _after_done(turn, node)


def _after_done(turn: Turn, node: Node) -> None:
    for dependent in node.dependents:
        if len(dependent.parents) > 1:
            joining = _unit(turn, dependent).state
            joining.parents_done += 1
            if joining.parents_done < len(dependent.parents):
                continue
        turn.ready.append(dependent)
    if node.planner:
        planners.after_fragment_step(turn, node.planner)
    else:
        turn.run.remaining -= 1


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
