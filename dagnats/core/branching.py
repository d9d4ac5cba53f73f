"""Whether a step whose parents are done runs, and with what input."""

import operator
from typing import Any

from dagnats.core import dataflow
from dagnats.core.graph import Node
from dagnats.core.sources import NoOutput, Resolver, Unresolved
from dagnats.core.state import COMPLETED, RECOVERED, Run, StepState
from dagnats.core.state_machine import StepEdges
from dagnats.core.transition import StepRef, Transition
from dagnats.definition import paths
from dagnats.definition.model import APPROVAL, SkipIf
from dagnats.protocol import values

_OPERATORS: dict[str, Any] = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    ">": operator.gt,
    "<=": operator.le,
    ">=": operator.ge,
}


def decide(transition: Transition, ref: StepRef) -> bool:
    """Whether it takes a turn. If not, it has been skipped or has failed."""
    run, node, state = transition.run, ref.node, ref.state
    error = state.refusal = ""
    if not run.graph.has_sources and node.step.skip_if is None and not state.passed_over:
        for parent in node.parents:
            if (before := run.steps[parent]).status != COMPLETED or before.unapproved:
                break
        else:  # the usual case of what follows
            state.unapproved = False
            return True
    state.unapproved = _is_unapproved(run, node)
    if run.graph.has_sources and not state.unapproved:
        try:
            state.passed_over = _reason_to_pass_over(run, ref)
        except Unresolved as doubt:
            error = str(doubt)
    try:
        skips = state.unapproved or bool(state.passed_over) or is_skipped(run, node)
    except values.OutOfReach as doubt:
        skips, error = False, f"skip_if: {doubt}"
    if skips:
        dataflow.keep_input(run, state, b"")
        StepEdges.SKIP.follow(state)
        state.ended_ns = transition.now
        transition.ended.append(ref)
        return False
    if run.graph.max_steps or run.paused:  # its handler must wait for a place too
        state.refusal = error
        return True
    if error:
        state.started_ns = transition.now
        transition.fail(ref, error, StepEdges.REFUSE_INPUT)
    return not error


def skip_reason(run: Run, node: Node, state: StepState) -> str:
    if state.unapproved:
        return "an approval before it was not granted"
    recovered = (parent for parent in node.depends_on if run.steps[parent].status == RECOVERED)
    return state.passed_over or next((f"step {each} failed" for each in recovered), "its skip_if holds")


def _reason_to_pass_over(run: Run, ref: StepRef) -> str:
    """If there is none, its input is kept. Raises Unresolved."""
    node, resolver = ref.node, Resolver(run)
    if node.depends_on and all(run.steps[parent].passed_over for parent in node.depends_on):
        return "all the steps that it depends on were passed over"
    try:
        if node.when is not None and not resolver.holds(node.when):
            return "its `when` is false"
        dataflow.bind_input(run, ref, resolver)
    except NoOutput as absent:
        return str(absent)
    return ""


def _is_unapproved(run: Run, node: Node) -> bool:
    """Whether it descends from an approval that failed, and was recovered by its handler."""
    for parent in node.parents:
        state = run.steps[parent]
        if state.unapproved or (state.status == RECOVERED and run.graph.nodes[parent].step.type == APPROVAL):
            return run.has_corrected_rules
    return False


def is_skipped(run: Run, node: Node) -> bool:
    for parent in node.depends_on:
        if run.steps[parent].status == RECOVERED:
            return True
    condition = node.step.skip_if
    if condition is None:
        return False
    source = run.steps[condition.step_id]
    return _holds(condition, source.previous if condition.step_id == node.planner else source.output)


def _holds(condition: SkipIf, output: bytes) -> bool:
    """Values of different kinds, and those that are absent or null, satisfy no operator."""
    values.require_reachable(output, [condition.field])
    fields = paths.parse_json(values.outline(output))
    value = fields.get(condition.field) if isinstance(fields, dict) else None
    kind = _kind(value)
    if (
        kind is None
        or kind is not _kind(condition.value)
        or (kind is bool and condition.op not in ("==", "!="))
    ):
        return False
    return bool(_OPERATORS[condition.op](value, condition.value))


def _kind(value: object) -> type | None:
    if isinstance(value, bool | str):
        return type(value)
    return float if isinstance(value, int | float) else None
