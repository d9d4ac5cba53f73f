"""A planner's output, turned into the steps that it adds to its run."""

from collections.abc import Container, Sequence
from graphlib import TopologicalSorter

from msgspec import Raw, Struct, json
from msgspec.structs import replace

from dagnats.definition.constraints import quoted
from dagnats.definition.model import AGENT, NORMAL, Step, aux_steps
from dagnats.definition.paths import MISSING, parse_json
from dagnats.definition.reader import Faults, read_struct
from dagnats.definition.scalars import expected, parse_float
from dagnats.definition.sources import parents_of
from dagnats.definition.step_checks import check_steps
from dagnats.errors import InvalidDefinition
from dagnats.protocol.names import MAP_INFIX

_decode = json.Decoder(float_hook=parse_float).decode


class _Plan(Struct):
    steps: tuple[Step, ...] = ()


def parse_plan(
    output: bytes | Raw, planner: Step, taken: Container[str], capacity: int, *, ignore_types: bool = False
) -> tuple[Step, ...]:
    """The planned steps, under their ids in the run. Raises InvalidDefinition.

    `taken` holds the ids that the run has already, and `capacity` is how many steps it may still add.
    `ignore_types` is for a run of the first rules, which also knows no key of the second format.
    """
    written = _written_steps(output)
    if len(written) > planner.config.max_steps:
        raise InvalidDefinition(
            [f"steps: has {len(written)} entries, and max_steps is {planner.config.max_steps}"]
        )
    if written and len(written) > capacity:
        raise InvalidDefinition(
            [f"steps: has {len(written)} entries, and the run has room for {capacity} more"]
        )
    faults = Faults("plan")
    ignored = ("type", "config") if ignore_types else ("config",)
    plan = {"steps": [_without(step, ignored) for step in written]}
    steps = read_struct(_Plan, plan, faults, first_format=ignore_types).steps
    _refuse_other_types(steps)
    check_steps(steps, faults)
    _check_against_run(steps, planner, taken, faults)
    faults.raise_if_any()
    if planner.config.max_depth and (depth := _longest_chain(steps)) > planner.config.max_depth:
        raise InvalidDefinition(
            [f"steps: has a chain of {depth}, and max_depth is {planner.config.max_depth}"]
        )
    aux = aux_steps(steps)
    return tuple(_under(planner.id, step, is_aux=step.id in aux) for step in steps)


def _written_steps(output: bytes | Raw) -> list[object]:
    """Keys beside `steps` are left alone: the first steps get the whole plan as their input."""
    plan = parse_json(output, _decode) if len(output) else None
    if plan is MISSING:
        raise InvalidDefinition(["plan: is not JSON"])
    if plan is None:
        return []
    if not isinstance(plan, dict):
        raise InvalidDefinition([f"plan: {expected('an object with steps', plan)}"])
    steps = next((value for key, value in plan.items() if key.lower() == "steps"), None)
    if steps is not None and not isinstance(steps, list):
        raise InvalidDefinition([f"steps: {expected('a list', steps)}"])
    return steps or []


def _refuse_other_types(steps: Sequence[Step]) -> None:
    """Any other type would let a plan get around `allowed_tasks`."""
    faults = Faults("plan")
    for index, step in enumerate(steps):
        if step.type not in (NORMAL, AGENT):
            faults.add(f"steps[{index}].type", f"is {step.type}, and a planned step must be a plain task")
    faults.raise_if_any()


def _without(step: object, keys: Container[str]) -> object:
    if not isinstance(step, dict):
        return step
    return {key: value for key, value in step.items() if key.lower() not in keys}


def _check_against_run(steps: Sequence[Step], planner: Step, taken: Container[str], faults: Faults) -> None:
    allowed = planner.config.allowed_tasks
    for index, step in enumerate(steps):
        step_id = f"{planner.id}.{step.id}"
        if step_id in taken:
            faults.add(f"steps[{index}].id", f"the run already has a step {quoted(step_id)}")
        elif MAP_INFIX in step_id:
            faults.add(f"steps[{index}].id", f"{quoted(step_id)} would be taken for an item of a map")
        if allowed and step.task not in allowed:
            faults.add(f"steps[{index}].task", f"{quoted(step.task)} is not in allowed_tasks")


def _longest_chain(steps: Sequence[Step]) -> int:
    parents = parents_of(steps)
    depths: dict[str, int] = {}
    for step_id in TopologicalSorter(parents).static_order():
        depths[step_id] = 1 + max((depths[parent] for parent in parents[step_id]), default=0)
    return max(depths.values(), default=0)


def _under(planner_id: str, step: Step, *, is_aux: bool) -> Step:
    def in_run(step_id: str) -> str:
        return step_id and f"{planner_id}.{step_id}"

    return replace(
        step,
        id=in_run(step.id),
        depends_on=tuple(map(in_run, step.depends_on)) or (() if is_aux else (planner_id,)),
        skip_if=step.skip_if and replace(step.skip_if, step_id=in_run(step.skip_if.step_id)),
        on_failure=in_run(step.on_failure),
        compensate=in_run(step.compensate),
    )
