"""Respond steps, which answer the HTTP request that started their run."""

from msgspec import Raw

from dagnats.core import actions
from dagnats.core.state import LogEntry
from dagnats.core.transition import StepRef, Transition
from dagnats.definition import paths
from dagnats.definition.model import StepConfig
from dagnats.protocol import events, values, wire


def start(transition: Transition, ref: StepRef) -> None:
    run, parents, config = transition.run, ref.node.depends_on, ref.node.step.config
    source = ref.state.item or (run.steps[parents[0]].output if len(parents) == 1 else b"") or run.input_value
    try:
        body = (
            paths.raw_at(values.readable(source, config.body_from), config.body_from)
            if config.body_from
            else source
        )
    except values.OutOfReach as error:
        transition.fail(ref, f"cannot respond: {error}")
        return
    if body and values.is_stored(body):
        transition.fail(ref, f"cannot respond: a body of {values.size_of(body)} bytes is too large")
        return
    if body is None:
        transition.fail(ref, f"cannot respond: there is no value at {config.body_from}")
        return
    transition.actions.append(actions.Respond(response_of(config, bytes(body))))
    transition.append(events.STEP_COMPLETED, ref.id, Raw(body) if body else None, attempt=ref.state.attempts)


def on_completed(transition: Transition, ref: StepRef, log_entry: LogEntry) -> None:
    if log_entry.event.attempt_number == ref.state.attempts:
        transition.complete(ref, log_entry.event.payload)


def response_of(config: StepConfig, body: bytes) -> wire.HttpResponse:
    return wire.HttpResponse(
        config.status or 200, config.content_type or "application/json", config.headers, body
    )
