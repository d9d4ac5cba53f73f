"""The options of the builder's methods, and how a definition spells each."""

import contextlib
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from datetime import timedelta
from typing import Any, Literal, Required, TypedDict

import msgspec

from dagnats.builder.references import Condition, Predicate, Step
from dagnats.definition.scalars import read_duration
from dagnats.errors import InvalidInput
from dagnats.protocol.codec import models
from dagnats.protocol.times import MILLISECOND

Duration = float | timedelta | str  # seconds, or text such as "1h30m"
Task = Callable[..., Any] | str  # a handler, or the name of a task type
Schema = Mapping[str, Any] | type[Any]

_PLAIN_RETRY_DELAY = "5s"


@dataclass(frozen=True)
class Debounce:
    """Start one run, with the last event, once none has come for `period`; apart for each value of `key`.

    An event that comes `timeout` or more after the first starts the run at once.
    """

    period: Duration
    _: KW_ONLY
    timeout: Duration | None = None
    key: str = ""


@dataclass(frozen=True)
class Batch:
    """Start one run for `max_size` events, or `timeout` after the first; apart for each value of `key`."""

    max_size: int
    _: KW_ONLY
    timeout: Duration
    key: str = ""


def collecting(rule: Debounce | Batch | None) -> dict[str, object]:
    if rule is None:
        return {}
    if not isinstance(rule, Debounce | Batch):
        raise TypeError(f"collect takes a Debounce or a Batch, not {rule!r}")
    shared = {"timeout": duration(rule.timeout), "key": rule.key}
    if isinstance(rule, Debounce):
        return {"debounce": {"period": duration(rule.period), **shared}}
    return {"batch": {"max_size": rule.max_size, **shared}}


def milliseconds(timeout: Duration | None) -> int | None:
    try:
        return None if timeout is None else read_duration(duration(timeout)) // MILLISECOND
    except ValueError as error:
        raise InvalidInput(f"timeout: {error}") from None


@dataclass(frozen=True)
class Retry:
    """Up to `retries` more attempts. The wait after attempt n is `delay`, times n if `backoff` is linear,
    or times `multiplier` ** (n - 1) if it is exponential. `jitter` moves each wait by up to that fraction.
    """

    retries: int
    _: KW_ONLY
    delay: Duration = _PLAIN_RETRY_DELAY
    backoff: Literal["fixed", "linear", "exponential"] = "fixed"
    max_delay: Duration | None = None
    multiplier: float | None = None
    jitter: float | None = None


@dataclass(frozen=True)
class RateLimit:
    """At most `limit` tokens each `per`, for all steps of the task type in all workflows.

    With `key`, a dot-path into the task's input, each value has its own tokens, and a task costs `units`.
    """

    limit: int
    per: Duration
    _: KW_ONLY
    key: str = ""
    units: int = 1


class StepOptions(TypedDict, total=False):
    """For every kind of step."""

    id: str
    when: Predicate
    skip_if: Condition
    on_failure: Task | Step[Any]
    compensate: Task | Step[Any]


class CallOptions(TypedDict, total=False):
    """For a task, be it a graph's step or a function's call."""

    timeout: Duration
    retries: int | Retry
    group: str
    max_task_concurrency: int
    rate_limit: RateLimit
    metadata: Mapping[str, str]
    required_capabilities: Sequence[str]


class TaskOptions(StepOptions, CallOptions, total=False):
    """For the steps that a worker runs."""


class LoopOptions(TaskOptions, total=False):
    max_iterations: Required[int]
    max_duration: Duration | None
    loop_delay: Duration | None


class MapOptions(TaskOptions, total=False):
    max_items: int | None
    concurrency: int | None


def require_known(options: Mapping[str, object], known: frozenset[str]) -> None:
    for name in options:
        if name not in known:
            raise TypeError(f"unexpected keyword argument {name!r} for this kind of step")


def task_type(task: Task) -> str:
    name = (
        task if isinstance(task, str) else getattr(task, "__dagnats_task__", getattr(task, "__name__", None))
    )
    if not isinstance(name, str):
        raise TypeError(f"a task is a named function or the name of a task type, not {task!r}")
    return name


def with_defaults(task: object, options: TaskOptions) -> TaskOptions:
    """`options` over the retries and timeout that `@worker.task` gave to `task`."""
    defaults: TaskOptions | None = getattr(task, "__dagnats_defaults__", None)
    return {**defaults, **options} if defaults else options


def duration(value: Duration | None) -> object:
    """A bare number would mean nanoseconds in a definition."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return value
    try:
        return timedelta(seconds=value)
    except (OverflowError, ValueError):
        return f"{value}s"  # refused later, with its path


def retry_policy(retries: int | Retry) -> dict[str, object]:
    retry = retries if isinstance(retries, Retry) else Retry(retries)
    return {
        "max_attempts": retry.retries,
        "strategy": retry.backoff,
        "initial_delay": duration(retry.delay),
        "max_delay": duration(retry.max_delay),
        "multiplier": retry.multiplier,
        "jitter": retry.jitter,
    }


def task_fields(options: TaskOptions, default_retry: Mapping[str, object] | None) -> dict[str, object]:
    fields = {
        "timeout": duration(options.get("timeout")),
        "worker_group": options.get("group"),
        "max_task_concurrency": options.get("max_task_concurrency"),
        "metadata": plain(options.get("metadata")),
        "required_capabilities": options.get("required_capabilities"),
    }
    retries = options.get("retries")
    if isinstance(retries, Retry):
        fields["retry"] = retry_policy(retries)
    elif retries is not None and default_retry:  # which would win over the key `retries`
        fields["retry"] = {**default_retry, "max_attempts": retries}
    else:
        fields["retries"] = retries
    return fields | _rate_fields(options.get("rate_limit"))


def _rate_fields(rate: RateLimit | None) -> dict[str, object]:
    if rate is None:
        return {}
    if not isinstance(rate, RateLimit):
        raise TypeError(f"rate_limit takes a RateLimit, not {rate!r}")
    fields = {"limit": rate.limit, "period": duration(rate.per)}
    if rate.key:
        return {"keyed_rate_limit": fields | {"key": rate.key, "units": rate.units}}
    if rate.units != 1:
        raise InvalidInput("a rate limit can have units only if it has a key")
    return {"rate_limit": fields}


def json_schema(schema: Schema | None) -> object:
    if schema is None or isinstance(schema, Mapping | bool):
        return plain(schema)
    if of_model := getattr(schema, "model_json_schema", None):  # pydantic
        return of_model()
    try:
        if models.may_hold_model(schema):
            pydantic = sys.modules["pydantic"]
            with contextlib.suppress(pydantic.PydanticUserError):  # then msgspec names what is wrong
                return pydantic.TypeAdapter(schema).json_schema()
        return msgspec.json.schema(schema)
    except TypeError as error:
        raise InvalidInput(f"cannot make a JSON Schema of {schema!r}: {error}") from None


def plain(value: object) -> object:
    return dict(value) if isinstance(value, Mapping) else value
