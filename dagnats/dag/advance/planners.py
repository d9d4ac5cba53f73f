"""Planner steps. One stays `running` until the steps that it planned are done, and has their output."""

from msgspec import Raw

from dagnats.dag.advance.turn import Turn, Unit
from dagnats.dag.dataflow import outputs_of
from dagnats.dag.plans import parse_plan
from dagnats.dag.state import RUNNING
from dagnats.errors import InvalidDefinition
from dagnats.protocol import events

MAX_DYNAMIC_STEPS = 500


def materialize(turn: Turn, unit: Unit, plan: Raw) -> None:
    run, state = turn.run, unit.state
    room = MAX_DYNAMIC_STEPS - sum(map(len, run.fragments.values()))
    try:
        steps = parse_plan(
            plan, unit.node.step, run.graph.nodes, room, ignore_types=not run.has_corrected_rules
        )
    except InvalidDefinition as error:
        turn.fail(unit, "invalid plan: " + "; ".join(error.faults))
        return
    if not steps:
        turn.complete(unit, plan)
        return
    run.fragments[unit.id] = steps
    run.graph = run.graph.with_fragment(unit.id, steps)
    run.weight += len(plan)
    fragment = run.graph.fragments[unit.id]
    state.status, state.error, state.open_parts = RUNNING, "", fragment.size
    turn.keep_previous(state, plan)
    turn.uncount(state)  # or under `max_steps` its fragment might never start
    turn.append(events.PLANNER_MATERIALIZED, unit.id, {"steps": [step.id for step in steps]})
    turn.ready += fragment.roots


def after_fragment_step(turn: Turn, planner_id: str) -> None:
    run = turn.run
    unit = Unit(planner_id, run.graph.nodes[planner_id], run.steps[planner_id])
    unit.state.open_parts -= 1
    if not unit.state.open_parts:
        turn.complete(unit, outputs_of(run, run.graph.fragments[planner_id].leaves))
