"""Whether a step whose parents are done is skipped."""

import operator
from typing import Any

from dagnats.core.graph import Node
from dagnats.core.state import RECOVERED, Run
from dagnats.definition import paths
from dagnats.definition.model import APPROVAL, SkipIf

_OPERATORS: dict[str, Any] = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    ">": operator.gt,
    "<=": operator.le,
    ">=": operator.ge,
}


def is_unapproved(run: Run, node: Node) -> bool:
    """Whether it descends from an approval that failed, and was recovered by its handler."""
    for parent in node.parents:
        state = run.steps[parent]
        if state.unapproved or (state.status == RECOVERED and run.graph.nodes[parent].step.type == APPROVAL):
            return run.has_corrected_rules
    return False


def is_skipped(run: Run, node: Node) -> bool:
    for parent in node.parents:
        if run.steps[parent].status == RECOVERED:
            return True
    condition = node.step.skip_if
    if condition is None:
        return False
    source = run.steps[condition.step_id]
    return _holds(condition, source.previous if condition.step_id == node.planner else source.output)


def _holds(condition: SkipIf, output: bytes) -> bool:
    """Values of different kinds, and those that are absent or null, satisfy no operator."""
    fields = paths.parse_json(output)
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
