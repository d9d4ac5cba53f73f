"""Which limits a run or a task must pass. Data that lacks a limit's key counts as one key of its own."""

from msgspec import Raw

from dagnats.core.state import Run
from dagnats.core.transition import StepRef, Transition
from dagnats.definition import paths
from dagnats.protocol import gates, values
from dagnats.protocol.names import derived_id
from dagnats.protocol.times import SECOND, parse_time
from dagnats.protocol.versions import FIRST_RULES


def run_ticket(transition: Transition) -> gates.Ticket | None:
    run, definition = transition.run, transition.run.graph.definition
    concurrency, singleton = definition.concurrency, definition.singleton
    if not singleton and not (concurrency and concurrency.max_runs):
        return None
    ticket = gates.Ticket(run.run_id, transition.seq, transition.now - priority_offset(run) * SECOND)
    if singleton:
        ticket.lock = gates.Lock(singleton_key(run), singleton.mode, definition.name)
    if concurrency and concurrency.max_runs:
        ticket.gate = "workflow." + _keyed(definition.name, run.input_value, concurrency.key)
        ticket.limit = concurrency.max_runs
    return _with_origin(ticket, run, concurrency.key if concurrency else "")


def singleton_key(run: Run) -> str:
    """Of the run's lock, or empty if its workflow is no singleton."""
    definition = run.graph.definition
    return _keyed(definition.name, run.input_value, definition.singleton.key) if definition.singleton else ""


def task_ticket(transition: Transition, ref: StepRef, task_input: bytes | Raw) -> gates.Ticket:
    """Raises OutOfReach."""
    step = ref.node.step
    ticket = gates.Ticket(transition.run.run_id, transition.seq, transition.now, ref.id)
    if step.max_task_concurrency:
        ticket.gate, ticket.limit = f"task.{step.task}", step.max_task_concurrency
    if rate := step.rate_limit:
        ticket.rate = gates.Rate(f"{step.task}.{gates.GLOBAL_RATE}", rate.limit, rate.period, 1)
    elif keyed := step.keyed_rate_limit:
        values.require_reachable(task_input, keyed.key.split("."))
        ticket.rate = gates.Rate(
            _keyed(step.task, task_input, keyed.key), keyed.limit, keyed.period, keyed.units
        )
    return _with_origin(
        ticket, transition.run, step.keyed_rate_limit.key if step.keyed_rate_limit else "", step.task
    )


def _with_origin(ticket: gates.Ticket, run: Run, key_path: str, task: str = "") -> gates.Ticket:
    if run.rules > FIRST_RULES:
        ticket.workflow, ticket.task = run.graph.definition.name, task
        ticket.started_ns, ticket.key_path = parse_time(run.created_at), key_path
    return ticket


def priority_offset(run: Run) -> int:
    priority = run.graph.definition.priority
    if priority is None or (text := _text_at(run.input_value, priority.key)) is None:
        return 0
    return priority.rules.get(text, priority.default_offset)


def _keyed(name: str, data: bytes | Raw, path: str) -> str:
    text = _text_at(data, path) if path else None
    return name if text is None else f"{name}.{derived_id(text)}"


def _text_at(data: bytes | Raw, path: str) -> str | None:
    raw = paths.raw_at(values.outline(data), path)
    return None if raw is None else paths.text_form(paths.parse_json(raw))
