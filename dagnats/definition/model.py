"""A workflow definition as it is stored: checked, with every duration in nanoseconds.

The annotations hold the rules for single fields; `parsing` and `step_checks` have those across fields.
"""

from collections.abc import Sequence
from typing import Annotated, Any, Final

from msgspec import Struct, field

from dagnats.definition.constraints import (
    SECOND_FORMAT,
    Default,
    DotPath,
    Duration,
    MaxLength,
    Name,
    OneOf,
    Sources,
    at_most,
    keyed_by_names,
    not_empty,
    positive,
    within,
)
from dagnats.definition.labels import MAX_LABELS
from dagnats.protocol import functions
from dagnats.protocol.times import DAY

NORMAL: Final = "normal"
AGENT: Final = "agent"
AGENT_LOOP: Final = "agent_loop"
MAP: Final = "map"
PLANNER: Final = "planner"
SLEEP: Final = "sleep"
WAIT_FOR_EVENT: Final = "wait_for_event"
APPROVAL: Final = "approval"
SUB_WORKFLOW: Final = "sub_workflow"
RESPOND: Final = "respond"
FUNCTION: Final = "function"  # the only step of a workflow function's definition
# Only a function makes these: `ctx.run` and `ctx.receive`.
INLINE: Final = "inline"
RECEIVE: Final = "receive"

WORKER_STEP_TYPES: Final = frozenset({NORMAL, AGENT, AGENT_LOOP, MAP, PLANNER, FUNCTION})
STEP_TYPES: Final = (
    NORMAL,
    AGENT,
    AGENT_LOOP,
    MAP,
    PLANNER,
    SLEEP,
    WAIT_FOR_EVENT,
    APPROVAL,
    SUB_WORKFLOW,
    RESPOND,
)

COLLECT: Final = "collect"
DEFAULT_MAX_ITEMS: Final = 1000
MAX_STEPS: Final = 10_000

_Positive = Annotated[int, positive]
_Period = Annotated[Duration, positive]
_Retries = Annotated[int, within(0, 100_000)]
_Slots = Annotated[int, within(0, 1000)]
_Source = Annotated[Any, Sources("source")]
_Offset = Annotated[int, within(-600, 600)]


class _Part(Struct, omit_defaults=True, frozen=True, kw_only=True):
    pass


class RetryPolicy(_Part, frozen=True):
    max_attempts: _Retries = 0  # the number of retries
    strategy: Annotated[str, OneOf("fixed", "linear", "exponential")] = "fixed"
    initial_delay: Duration = 0
    max_delay: Duration = 0
    multiplier: Annotated[float, positive] = 0.0  # 0 means 2
    jitter: Annotated[float, within(0, 1), SECOND_FORMAT] = 0.0


class SkipIf(_Part, frozen=True):
    step_id: str
    field: Annotated[str, not_empty]
    op: Annotated[str, OneOf("==", "!=", "<", ">", "<=", ">=")]
    value: Any = None


class Match(_Part, frozen=True):
    left: DotPath
    op: Annotated[str, OneOf("eq")]
    right: DotPath


class RateLimit(_Part, frozen=True):
    limit: _Positive
    period: _Period


class KeyedRateLimit(_Part, frozen=True):
    key: DotPath
    limit: _Positive
    period: _Period
    units: _Positive


class StepConfig(_Part, frozen=True):
    """The `config` of every step type. Validation allows each type only its own fields."""

    # agent_loop
    max_iterations: _Positive = 0
    max_duration: Duration = 0
    loop_delay: Duration = 0
    budget_warn_at: _Positive = 0
    budget_force_at: _Positive = 0
    # sub_workflow
    workflow: Name = ""
    detach: bool = False
    # map
    max_items: Annotated[int, within(1, 100_000)] = 0  # 0 means DEFAULT_MAX_ITEMS
    # sleep
    duration: Annotated[Duration, at_most(365 * DAY)] = 0
    cron: str = ""
    until_input_path: DotPath = ""
    # wait_for_event, and `timeout` for approval too
    event: Name = ""
    match: Match | None = None
    lookback: Annotated[Duration, at_most(DAY)] = 0
    timeout: Duration = 0
    # approval
    subject: str = ""
    description: str = ""
    metadata: dict[str, str] | None = None
    # planner
    max_steps: Annotated[int, within(1, 100)] = 0
    max_depth: Annotated[int, within(0, 10)] = 0
    allowed_tasks: list[Name] | None = None
    # respond
    status: Annotated[int, within(200, 599)] = 0
    headers: dict[str, str] | None = None
    body_from: DotPath = ""
    content_type: str = ""
    # map, which may also have `workflow`
    items: Annotated[Any, Sources("source"), SECOND_FORMAT] = None
    errors: Annotated[str, OneOf("fail", COLLECT), SECOND_FORMAT] = ""
    concurrency: Annotated[int, within(1, 100_000), SECOND_FORMAT] = 0


NO_CONFIG: Final = StepConfig()


class Step(_Part, frozen=True):
    # The first four have no default so that they are always stored, as Go readers expect.
    id: Name
    task: Annotated[Name, Default("")]
    timeout: Annotated[Duration, Default(0)]
    type: Annotated[str, OneOf(*STEP_TYPES, unlisted=(FUNCTION,)), Default(NORMAL)]
    depends_on: Annotated[tuple[str, ...], MaxLength(MAX_STEPS)] = ()
    config: StepConfig = NO_CONFIG
    retries: _Retries = 0
    retry: RetryPolicy | None = None
    skip_if: SkipIf | None = None
    on_failure: str = ""
    compensate: str = ""
    worker_group: Name = ""
    rate_limit: RateLimit | None = None
    keyed_rate_limit: KeyedRateLimit | None = None
    max_task_concurrency: _Slots = 0
    metadata: dict[str, str] | None = None
    required_capabilities: list[str] | None = None
    singleton: bool = False  # accepted for Go files; it has no effect there either
    input: Annotated[Any, Sources("input"), SECOND_FORMAT] = None
    when: Annotated[Any, Sources("condition"), SECOND_FORMAT] = None


class Concurrency(_Part, frozen=True):
    max_runs: _Positive = 0
    max_steps: _Slots = 0
    key: DotPath = ""


class Priority(_Part, frozen=True):
    key: DotPath
    rules: Annotated[dict[str, _Offset], MaxLength(20), not_empty]
    default_offset: _Offset = 0


class Singleton(_Part, frozen=True):
    mode: Annotated[str, OneOf("skip", "cancel")]
    key: DotPath = ""


class CancelOn(_Part, frozen=True):
    event: Name
    match: Match | None = None
    timeout: Duration = 0
    compensate: Annotated[bool, SECOND_FORMAT] = False


class Definition(_Part, frozen=True):
    name: Name
    version: Annotated[str, Default("")]
    steps: Annotated[tuple[Step, ...], MaxLength(MAX_STEPS), not_empty]
    default_retry: RetryPolicy | None = None
    timeout: Duration = 0
    concurrency: Concurrency | None = None
    input_schema: Any = None
    output_schema: Any = None
    aux_steps: dict[str, bool] = field(default_factory=dict)  # derived from on_failure and compensate
    idempotency_key: DotPath = ""
    sticky: Annotated[str, OneOf("soft", "hard")] = ""
    priority: Priority | None = None
    singleton: Singleton | None = None
    cancel_on: Annotated[tuple[CancelOn, ...], MaxLength(5)] = ()
    output: Annotated[Any, Sources("input"), SECOND_FORMAT] = None
    labels: Annotated[dict[str, _Source], MaxLength(MAX_LABELS), keyed_by_names, SECOND_FORMAT] = {}

    @property
    def input_paths(self) -> list[str]:
        """The dot-paths into a run's input that are read as it starts."""
        paths = [each.key for each in (self.concurrency, self.singleton, self.priority) if each]
        paths += [each.match.right.removeprefix("input.") for each in self.cancel_on if each.match]
        return [path for path in paths if path]

    @property
    def is_function(self) -> bool:
        return bool(self.steps) and self.steps[0].type == FUNCTION

    @property
    def needs_second_format(self) -> bool:
        """Whether the first release would misread it."""
        return bool(self.second_format_feature)

    @property
    def second_format_feature(self) -> str:
        """The first thing in it that needs the second format, if any."""
        if self.is_function:
            return "a function"
        if self.output is not None:
            return "an output"
        if self.labels:
            return "labels"
        if any(entry.compensate for entry in self.cancel_on):
            return "compensate in cancel_on"
        if self.default_retry and self.default_retry.jitter:
            return "jitter"
        for step in self.steps:
            if feature := _second_format_feature(step):
                return f"{feature} in the step {step.id}"
        return ""


def function_step(workflow: str) -> Step:
    return Step(functions.STEP_ID, functions.task_type(workflow), 0, FUNCTION)


def aux_steps(steps: Sequence[Step]) -> dict[str, bool]:
    return {target: True for step in steps for target in (step.on_failure, step.compensate) if target}


def _second_format_feature(step: Step) -> str:
    config = step.config
    used = {
        "input": step.input is not None,
        "when": step.when is not None,
        "jitter": step.retry and step.retry.jitter,
        "config.items": config.items is not None,
        "config.errors": config.errors,
        "config.concurrency": config.concurrency,
        "config.workflow": step.type == MAP and config.workflow,
        "no config.subject": step.type == APPROVAL and not config.subject,
    }
    return next((feature for feature, is_used in used.items() if is_used), "")
