"""What can be started: a name, a workflow function, a `Workflow`, or a task's function."""

from collections.abc import Callable, Hashable
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias, TypedDict, TypeVar

from msgspec import Struct

from dagnats.definition.labels import Labels
from dagnats.definition.model import Definition
from dagnats.definition.parsing import parse_definition
from dagnats.errors import InvalidInput
from dagnats.protocol.annotations import result_type
from dagnats.protocol.times import DAY, SECOND, parse_duration, parse_time

if TYPE_CHECKING:
    from dagnats.builder.base import BaseWorkflow
    from dagnats.worker.context import TaskContext

MAX_DAYS_AHEAD = 365

_In = TypeVar("_In", contravariant=True)
_Out = TypeVar("_Out", covariant=True)

Startable: TypeAlias = "str | BaseWorkflow | Callable[..., Any]"
Delay: TypeAlias = float | timedelta | str


class StartOptions(TypedDict, total=False):
    idempotency_key: str
    labels: Labels | None
    delay: Delay | None
    at: datetime | None
    traceparent: str
    tracestate: str


class _Function(Protocol):
    """For type checkers, which see no `__name__` on a workflow function and so never take it for a task."""

    @property
    def __name__(self) -> str: ...


class TaskWithInput(_Function, Protocol[_In, _Out]):
    def __call__(self, input: _In, /, *args: Any, **kwargs: Any) -> _Out: ...


class _TaskWithContext(_Function, Protocol[_Out]):
    def __call__(self, ctx: "TaskContext", /) -> _Out: ...


class _BareTask(_Function, Protocol[_Out]):
    def __call__(self) -> _Out: ...


TaskWithoutInput: TypeAlias = _TaskWithContext[_Out] | _BareTask[_Out]


class AnyTask(_Function, Protocol[_Out]):
    def __call__(self, *args: Any, **kwargs: Any) -> _Out: ...


class Target(Struct, frozen=True, gc=False):
    name: str
    definition: Definition | None = None  # in place of the one that is registered
    function: Callable[..., Any] | None = None  # whose return annotation is the type of the output


def target_of(workflow: Startable) -> Target:
    if isinstance(workflow, str):
        return Target(workflow)
    from dagnats.builder.base import BaseWorkflow  # a client that gives only names does not load the builder
    from dagnats.builder.function import WorkflowFunction

    if isinstance(workflow, WorkflowFunction):
        return Target(workflow.name, function=workflow._function)
    if isinstance(workflow, BaseWorkflow):
        return Target(workflow.name, parse_definition(workflow.definition()))
    definition = _definition_of_task(workflow)
    return Target(definition.name, definition, workflow)


def _definition_of_task(task: Any) -> Definition:
    from dagnats.builder.lone_task import workflow_of

    # `worker.task` clears this when it is given the function again.
    known: Definition | None = getattr(task, "__dict__", {}).get("__dagnats_alone__")
    if known is None:
        known = parse_definition(workflow_of(task).definition())
        getattr(task, "__dict__", {})["__dagnats_alone__"] = known
    return known


_cached_result_type = lru_cache(maxsize=1024)(result_type)


def output_type(function: Callable[..., Any] | None) -> Any:
    if function is None:
        return Any
    return _cached_result_type(function) if isinstance(function, Hashable) else result_type(function)


def start_time(delay: Delay | None, at: datetime | None, now_ns: int) -> int | None:
    """When the run is to start, or None for at once."""
    if delay is None and at is None:
        return None
    if delay is not None and at is not None:
        raise InvalidInput("give delay or at, not both")
    due_ns = parse_time(rfc3339(at)) if at is not None else now_ns + _nanoseconds(delay)
    require_near(due_ns, now_ns)
    return due_ns if due_ns > now_ns else None


def require_near(due_ns: int, now_ns: int) -> None:
    if due_ns > now_ns + MAX_DAYS_AHEAD * DAY:
        raise InvalidInput(f"a run can be scheduled at most {MAX_DAYS_AHEAD} days ahead")


def rfc3339(instant: datetime) -> str:
    if not isinstance(instant, datetime):
        raise InvalidInput(f"a time must be a datetime, not {instant!r:.60}")
    return instant.astimezone(UTC).isoformat()


def _nanoseconds(delay: object) -> int:
    seconds = delay.total_seconds() if isinstance(delay, timedelta) else delay
    try:
        if isinstance(seconds, str):
            return parse_duration(seconds)
        if isinstance(seconds, int | float) and not isinstance(seconds, bool):
            return round(seconds * 1_000_000) * (SECOND // 1_000_000)
    except (ValueError, OverflowError):
        pass
    raise InvalidInput(f'delay must be seconds, a timedelta or text such as "1h30m", not {delay!r:.60}')
