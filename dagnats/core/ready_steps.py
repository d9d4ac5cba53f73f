"""Carries a run as far as it can go without another event."""

import heapq
from collections.abc import Callable

from dagnats.core import branching, lifecycle, sagas
from dagnats.core.dataflow import keep_input, run_output, too_large
from dagnats.core.graph import Node
from dagnats.core.sources import Unresolved
from dagnats.core.state import COMPLETED, FAILED, PENDING, RUNNING, Run, StepState, Unwinding
from dagnats.core.state_machine import StepEdges
from dagnats.core.steps import (
    approvals,
    children,
    function_calls,
    function_turns,
    maps,
    planners,
    receives,
    responses,
    sleeps,
    tasks,
    waits,
)
from dagnats.core.transition import StepRef, Transition
from dagnats.definition import model
from dagnats.protocol import events, values

# A new type of step goes here, in `advance._STEP_EVENTS` and in `cancellation._STOP`. The rest start a task.
_START: dict[str, Callable[[Transition, StepRef], None]] = {
    model.MAP: maps.start,
    model.SLEEP: sleeps.start,
    model.WAIT_FOR_EVENT: waits.start,
    model.APPROVAL: approvals.start,
    model.SUB_WORKFLOW: children.start,
    model.RESPOND: responses.start,
    model.FUNCTION: function_turns.start,
    model.INLINE: function_calls.start_inline,
    model.RECEIVE: receives.start,
}
_TAKE_NO_JOINED_INPUT = (model.WAIT_FOR_EVENT, model.APPROVAL, model.RESPOND)


def proceed(transition: Transition) -> None:
    run = transition.run
    while run.status == RUNNING:
        if transition.ended:
            _after_end(transition, transition.ended.pop())
        elif run.unwinding:
            if run.active:
                return
            sagas.proceed_unwinding(transition, run.unwinding)
        elif transition.ready:
            _on_ready(transition, transition.ready.pop(0))
        elif run.held and not run.paused and not 0 < run.graph.max_steps <= run.active:
            start(transition, _ref_of(transition, run.graph.nodes[heapq.heappop(run.held)[1]]))
        elif run.remaining:
            return
        else:
            _complete_run(transition)


def _on_ready(transition: Transition, node: Node) -> None:
    run, ref = transition.run, _ref_of(transition, node)
    if not branching.decide(transition, ref):
        return
    if run.graph.max_steps or run.paused:
        StepEdges.HOLD.follow(ref.state)
        heapq.heappush(run.held, (node.position, node.id))
    else:
        start(transition, ref)


def start(transition: Transition, ref: StepRef) -> None:
    state = ref.state
    transition.activate(state)
    if state.refusal:
        transition.fail(ref, state.refusal)
        state.refusal = ""
    elif start_step := _START.get(ref.node.step.type):
        state.attempts += 1
        start_step(transition, ref)
    else:
        tasks.start(transition, ref)


def _after_end(transition: Transition, ref: StepRef) -> None:
    run, node, state = transition.run, ref.node, ref.state
    if ref.is_item:
        maps.after_item(transition, ref)
        return
    transition.uncount(state)
    if state.item and state.status == COMPLETED:
        keep_input(run, state, b"")
    if state.iterations:
        transition.disarm(ref.id, events.LOOP_TIMEOUT)
    if run.function and node.step.type != model.FUNCTION:
        function_calls.after_end(transition, ref)
    elif run.function and run.function.interruption:
        sagas.after_function(transition, run.function.interruption)
    elif node.is_aux:
        sagas.after_aux_step(transition, ref)
    elif state.status == FAILED:
        maps.keep_for_undo(transition, ref)
        sagas.after_failed_step(transition, ref)
    else:
        if node.step.compensate and state.status == COMPLETED:
            run.undo.append(ref.id)
        _after_done(transition, node)


def _after_done(transition: Transition, node: Node) -> None:
    for dependent in node.dependents:
        if len(dependent.parents) > 1:
            join = _ref_of(transition, dependent)
            join.state.parents_done += 1
            if _fails_by_size(transition, join, node) or join.state.parents_done < len(dependent.parents):
                continue
        transition.ready.append(dependent)
    if node.planner:
        planners.after_fragment_step(transition, node.planner)
    else:
        transition.run.remaining -= 1


def _fails_by_size(transition: Transition, join: StepRef, parent: Node) -> bool:
    """Fail a join once its input is too large, unless it may not need one or its failure may be handled."""
    run, step, state = transition.run, join.node.step, join.state
    if not run.max_value_bytes or step.skip_if or step.on_failure or step.type in _TAKE_NO_JOINED_INPUT:
        return False
    if join.node.has_sources:
        return False
    state.gathered_bytes += values.size_of(run.steps[parent.id].output)
    if state.gathered_bytes <= run.value_limit:
        return False
    if not run.unwinding and state.ended_ns != transition.now:
        state.started_ns = transition.now
        error = too_large(run, "the step's input", state.gathered_bytes)
        transition.fail(join, error, StepEdges.REFUSE_INPUT)
    return True


def _complete_run(transition: Transition) -> None:
    run = transition.run
    assert not (run.active or run.tasks_out or run.held), "a run that completes has nothing under way"
    if error := _output_error(run):
        sagas.unwind(transition, Unwinding("", error))
    else:
        lifecycle.end(transition, COMPLETED)


def _output_error(run: Run) -> str:
    if run.graph.output is None and run.graph.definition.output_schema is None:
        return ""
    try:
        output = run_output(run)
    except Unresolved as missing:
        return f"the workflow's output: {missing}"
    if values.is_stored(output) and run.graph.definition.output_schema is not None:
        return f"output validation: {values.out_of_reach('the output', output)}"
    violation = run.graph.output_violation(output, limited=run.has_corrected_rules)
    return violation and f"output validation: {violation}"


def _ref_of(transition: Transition, node: Node) -> StepRef:
    steps = transition.run.steps
    state = steps.get(node.id)
    if state is None:
        state = steps[node.id] = StepState(PENDING)
    return StepRef(node.id, node, state)
