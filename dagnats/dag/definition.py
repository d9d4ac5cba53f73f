"""A workflow definition as it is stored: checked, with every duration in nanoseconds."""

from typing import Any, Final

from msgspec import Struct, field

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

TASK_TYPES: Final = frozenset({NORMAL, AGENT, AGENT_LOOP, MAP, PLANNER})

DEFAULT_MAX_ITEMS: Final = 1000


class _Part(Struct, omit_defaults=True, frozen=True, kw_only=True):
    pass


class RetryPolicy(_Part, frozen=True):
    max_attempts: int = 0  # the number of retries
    strategy: str = "fixed"
    initial_delay: int = 0
    max_delay: int = 0
    multiplier: float = 0.0  # 0 means 2


class SkipIf(_Part, frozen=True):
    step_id: str
    field: str
    op: str
    value: Any = None


class Match(_Part, frozen=True):
    left: str
    op: str
    right: str


class RateLimit(_Part, frozen=True):
    limit: int
    period: int


class KeyedRateLimit(_Part, frozen=True):
    key: str
    limit: int
    period: int
    units: int


class StepConfig(_Part, frozen=True):
    """The `config` of every step type. Validation allows each type only its own fields."""

    # agent_loop
    max_iterations: int = 0
    max_duration: int = 0
    loop_delay: int = 0
    budget_warn_at: int = 0
    budget_force_at: int = 0
    # sub_workflow
    workflow: str = ""
    detach: bool = False
    # map
    max_items: int = 0  # 0 means DEFAULT_MAX_ITEMS
    # sleep
    duration: int = 0
    cron: str = ""
    until_input_path: str = ""
    # wait_for_event, and `timeout` for approval too
    event: str = ""
    match: Match | None = None
    lookback: int = 0
    timeout: int = 0
    # approval
    subject: str = ""
    description: str = ""
    metadata: dict[str, str] | None = None
    # planner
    max_steps: int = 0
    max_depth: int = 0
    allowed_tasks: list[str] | None = None
    # respond
    status: int = 0
    headers: dict[str, str] | None = None
    body_from: str = ""
    content_type: str = ""


NO_CONFIG: Final = StepConfig()


class Step(_Part, frozen=True):
    # The first four have no default so that they are always stored, as Go readers expect.
    id: str
    task: str
    timeout: int
    type: str
    depends_on: tuple[str, ...] = ()
    config: StepConfig = NO_CONFIG
    retries: int = 0
    retry: RetryPolicy | None = None
    skip_if: SkipIf | None = None
    on_failure: str = ""
    compensate: str = ""
    worker_group: str = ""
    rate_limit: RateLimit | None = None
    keyed_rate_limit: KeyedRateLimit | None = None
    max_task_concurrency: int = 0
    metadata: dict[str, str] | None = None
    required_capabilities: list[str] | None = None
    singleton: bool = False  # accepted for Go files; it has no effect there either


class Concurrency(_Part, frozen=True):
    max_runs: int = 0
    max_steps: int = 0
    key: str = ""


class Priority(_Part, frozen=True):
    key: str
    rules: dict[str, int]
    default_offset: int = 0


class Singleton(_Part, frozen=True):
    mode: str
    key: str = ""


class CancelOn(_Part, frozen=True):
    event: str
    match: Match | None = None
    timeout: int = 0


class Definition(_Part, frozen=True):
    name: str
    version: str
    steps: tuple[Step, ...]
    default_retry: RetryPolicy | None = None
    timeout: int = 0
    concurrency: Concurrency | None = None
    input_schema: Any = None
    output_schema: Any = None
    aux_steps: dict[str, bool] = field(default_factory=dict)  # derived from on_failure and compensate
    idempotency_key: str = ""
    sticky: str = ""
    priority: Priority | None = None
    singleton: Singleton | None = None
    cancel_on: tuple[CancelOn, ...] = ()
