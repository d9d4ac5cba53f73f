"""The rules across a step's fields and between steps, for definitions and for planners' plans."""

from collections.abc import Mapping, Sequence
from graphlib import CycleError, TopologicalSorter

from dagnats.definition.constraints import nearest, quoted
from dagnats.definition.model import AGENT, MAP, NORMAL, TASK_TYPES, Step
from dagnats.definition.reader import Faults
from dagnats.definition.step_config import check_config
from dagnats.protocol.names import MAP_INFIX

_HANDLER_KEYS = ("on_failure", "compensate")
_MAX_STEPS_FOR_HINTS = 100  # looking for a similar id takes time in proportion to their number
_MAX_CYCLE_SHOWN = 12
_MAX_CYCLES = 10


def aux_steps(steps: Sequence[Step]) -> dict[str, bool]:
    return {target: True for step in steps for target in (step.on_failure, step.compensate) if target}


def check_steps(steps: Sequence[Step], faults: Faults) -> None:
    positions: dict[str, int] = {}
    for index, step in enumerate(steps):
        if step.id and (first := positions.setdefault(step.id, index)) != index:
            faults.add(f"steps[{index}].id", f"{quoted(step.id)} is already the id of steps[{first}]")
    aux = aux_steps(steps)
    for index, step in enumerate(steps):
        path = f"steps[{index}]"
        if not faults.covers(f"{path}.type"):
            _check_type(step, path, faults)
            check_config(step, path, positions, faults)
        _check_fields(step, path, faults)
        _check_parents(step, path, positions, aux, faults)
        _check_handlers(step, path, positions, faults)
        if step.id in aux and step.id not in (step.on_failure, step.compensate):
            _check_aux_step(step, path, faults)
    _check_cycles(steps, positions, faults)


def _check_type(step: Step, path: str, faults: Faults) -> None:
    if step.type in TASK_TYPES and not step.task:
        faults.add(f"{path}.task", f"is required for type {step.type}")
    if step.type == MAP and len(step.depends_on) > 1:
        faults.add(f"{path}.depends_on", "a map has at most one parent, whose output is the array")


def _check_fields(step: Step, path: str, faults: Faults) -> None:
    if MAP_INFIX in step.id:
        faults.add(f"{path}.id", f"{quoted(step.id)} holds {MAP_INFIX!r}, which marks the items of a map")
    if (
        step.skip_if
        and step.skip_if.step_id not in step.depends_on
        and not faults.covers(f"{path}.depends_on")
    ):
        faults.add(f"{path}.skip_if.step_id", f"{quoted(step.skip_if.step_id)} is not in depends_on")
    if keyed := step.keyed_rate_limit:
        if step.rate_limit:
            faults.add(f"{path}.keyed_rate_limit", "cannot be used together with rate_limit")
        elif keyed.units > keyed.limit > 0:
            faults.add(f"{path}.keyed_rate_limit.units", "is more than limit, so no task could ever start")
    if "control-plane" in (step.required_capabilities or ()):
        problem = "'control-plane' (workflows made at run time) is not supported"
        faults.add(f"{path}.required_capabilities", problem)


def _check_parents(
    step: Step, path: str, positions: Mapping[str, int], aux: Mapping[str, bool], faults: Faults
) -> None:
    seen = set()
    for index, parent in enumerate(step.depends_on):
        if parent not in positions:
            problem = _no_such_step(parent, positions)
        elif parent in seen:
            problem = f"{quoted(parent)} is listed twice"
        elif parent in aux:
            problem = f"{quoted(parent)} is an on_failure or compensate step, so no step can depend on it"
        else:
            seen.add(parent)
            continue
        faults.add(f"{path}.depends_on[{index}]", problem)


def _check_handlers(step: Step, path: str, positions: Mapping[str, int], faults: Faults) -> None:
    for key in _HANDLER_KEYS:
        if not (target := getattr(step, key)):
            continue
        if target == step.id:
            faults.add(f"{path}.{key}", "must name another step")
        elif target not in positions:
            faults.add(f"{path}.{key}", _no_such_step(target, positions))


def _check_aux_step(step: Step, path: str, faults: Faults) -> None:
    because = f"{quoted(step.id)} is an on_failure or compensate step, so it"
    if step.type not in (NORMAL, AGENT):
        faults.add(f"{path}.type", f"{because} must be a plain task")
    for key in ("depends_on", *_HANDLER_KEYS):
        if getattr(step, key):
            faults.add(f"{path}.{key}", f"{because} cannot have {key}")


def _no_such_step(step_id: str, positions: Mapping[str, int]) -> str:
    hint = nearest(step_id, positions) if len(positions) <= _MAX_STEPS_FOR_HINTS else ""
    return f"there is no step {quoted(step_id)}{hint}"


def _check_cycles(steps: Sequence[Step], positions: Mapping[str, int], faults: Faults) -> None:
    parents = {step_id: steps[index].depends_on for step_id, index in positions.items()}
    for _ in range(_MAX_CYCLES):
        try:
            TopologicalSorter(parents).prepare()
            return
        except CycleError as error:
            cycle: list[str] = error.args[1]
        shown = cycle if len(cycle) <= _MAX_CYCLE_SHOWN else [*cycle[:_MAX_CYCLE_SHOWN], "..."]
        problem = "forms a cycle: " + " -> ".join(map(quoted, shown))
        faults.add(f"steps[{positions[cycle[0]]}].depends_on", problem)
        parents.update(dict.fromkeys(cycle, ()))
