"""How a trigger gathers its events."""

from dataclasses import KW_ONLY, dataclass

from dagnats.builder.options import Duration, duration
from dagnats.definition.scalars import read_duration
from dagnats.errors import InvalidInput
from dagnats.protocol.times import MILLISECOND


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
