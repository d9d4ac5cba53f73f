"""The limits of the registered workflows, which replace those of the runs that started earlier."""

from msgspec import Struct, structs

from dagnats.definition.model import Definition, KeyedRateLimit, RateLimit
from dagnats.protocol import names
from dagnats.protocol.gates import GLOBAL_RATE, Rate, Ticket


class _StepLimits(Struct, frozen=True, gc=False):
    task: str
    slots: int
    rate: RateLimit | None
    keyed_rate: KeyedRateLimit | None


class _WorkflowLimits(Struct, frozen=True):
    max_runs: int
    key_path: str
    steps: dict[str, _StepLimits]


class RegisteredLimits:
    def __init__(self) -> None:
        self._workflows: dict[str, tuple[int, _WorkflowLimits]] = {}  # with the time of their change

    def register(self, name: str, definition: Definition | None, time_ns: int) -> bool:
        """None for a workflow that was deleted. Returns whether any limit may have changed."""
        if definition is None:
            return self._workflows.pop(name, None) is not None
        limits = _WorkflowLimits(
            definition.concurrency.max_runs if definition.concurrency else 0,
            definition.concurrency.key if definition.concurrency else "",
            {
                step.id: _StepLimits(
                    step.task, step.max_task_concurrency, step.rate_limit, step.keyed_rate_limit
                )
                for step in definition.steps
            },
        )
        if (known := self._workflows.get(name)) and known[1] == limits:
            return False
        self._workflows[name] = time_ns, limits
        return True

    def changed_ns(self, ticket: Ticket) -> int:
        known = self._workflows.get(ticket.workflow)
        return known[0] if known else 0

    def slots(self, ticket: Ticket) -> int:
        """0 if the limit has been removed."""
        if ticket.step_id:
            step = self._newer_step(ticket)
            return step.slots if step else ticket.limit
        workflow = self._newer(ticket)
        if workflow is None or (workflow.max_runs and workflow.key_path != ticket.key_path):
            return ticket.limit
        return workflow.max_runs

    def rate(self, ticket: Ticket) -> Rate | None:
        """A ticket cannot change its key, so it keeps its rate if the step now has another."""
        rate = ticket.rate
        if rate is None or (step := self._newer_step(ticket)) is None:
            return rate
        is_global = rate.key == f"{step.task}.{GLOBAL_RATE}"
        if step.rate and is_global:
            return structs.replace(rate, limit=step.rate.limit, period_ns=step.rate.period)
        if (keyed := step.keyed_rate) and not is_global and keyed.key == ticket.key_path:
            return Rate(rate.key, keyed.limit, keyed.period, keyed.units)
        return rate if step.rate or step.keyed_rate else None

    def _newer(self, ticket: Ticket) -> _WorkflowLimits | None:
        # A run that started later may have a definition of which we have yet to hear.
        known = self._workflows.get(ticket.workflow)
        return known[1] if known and known[0] >= ticket.started_ns else None

    def _newer_step(self, ticket: Ticket) -> _StepLimits | None:
        if (workflow := self._newer(ticket)) is None:
            return None
        item = names.split_map_item(ticket.step_id)
        step = workflow.steps.get(item[0] if item else ticket.step_id)
        return step if step and step.task == ticket.task else None
