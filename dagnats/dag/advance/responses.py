"""Respond steps, which answer the HTTP request that started their run."""

from msgspec import Raw

from dagnats.dag import actions, paths
from dagnats.dag.advance.turn import Turn, Unit
from dagnats.dag.definition import StepConfig
from dagnats.dag.state import Logged
from dagnats.protocol import events, wire


def start(turn: Turn, unit: Unit) -> None:
    run, parents, config = turn.run, unit.node.parents, unit.node.step.config
    source = (run.steps[parents[0]].output if len(parents) == 1 else b"") or run.input
    body = paths.raw_at(source, config.body_from) if config.body_from else source
    if body is None:
        turn.fail(unit, f"cannot respond: there is no value at {config.body_from}")
        return
    turn.actions.append(actions.Respond(response_of(config, bytes(body))))
    turn.append(events.STEP_COMPLETED, unit.id, Raw(body) if body else None, attempt=unit.state.attempts)


def on_completed(turn: Turn, unit: Unit, logged: Logged) -> None:
    if logged.event.attempt_number == unit.state.attempts:
        turn.complete(unit, logged.event.payload)


def response_of(config: StepConfig, body: bytes) -> wire.HttpResponse:
    return wire.HttpResponse(
        config.status or 200, config.content_type or "application/json", config.headers, body
    )
