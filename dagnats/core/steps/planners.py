"""Planner steps. One stays `running` until the steps that it planned are done, and has their output."""

from msgspec import Raw

from dagnats.core.dataflow import outputs_of
from dagnats.core.state_machine import StepEdges
from dagnats.core.transition import StepRef, Transition
from dagnats.definition.plans import parse_plan
from dagnats.errors import InvalidDefinition
from dagnats.protocol import events, values

MAX_DYNAMIC_STEPS = 500


def materialize(transition: Transition, ref: StepRef, plan: bytes | Raw) -> None:
    run, state = transition.run, ref.state
    if values.is_stored(plan):
        transition.fail(ref, f"invalid plan: it is too large, with {values.size_of(plan)} bytes")
        return
    capacity = MAX_DYNAMIC_STEPS - sum(map(len, run.fragments.values()))
    try:
        steps = parse_plan(
            plan, ref.node.step, run.graph.nodes, capacity, ignore_types=not run.has_corrected_rules
        )
    except InvalidDefinition as error:
        transition.fail(ref, "invalid plan: " + "; ".join(error.faults))
        return
    if not steps:
        transition.complete(ref, plan)
        return
    run.fragments[ref.id] = steps
    run.graph = run.graph.with_fragment(ref.id, steps)
    run.size_bytes += len(plan)
    fragment = run.graph.fragments[ref.id]
    StepEdges.WAIT.follow(state)
    state.error, state.open_parts = "", fragment.size
    transition.keep_previous(state, plan)
    transition.uncount(state)  # or under `max_steps` its fragment might never start
    transition.append(events.PLANNER_MATERIALIZED, ref.id, {"steps": [step.id for step in steps]})
    transition.ready += fragment.roots


def after_fragment_step(transition: Transition, planner_id: str) -> None:
    run = transition.run
    ref = StepRef(planner_id, run.graph.nodes[planner_id], run.steps[planner_id])
    ref.state.open_parts -= 1
    if not ref.state.open_parts:
        transition.complete(
            ref, outputs_of(run, run.graph.fragments[planner_id].leaves), StepEdges.COMPLETE_PLAN
        )
