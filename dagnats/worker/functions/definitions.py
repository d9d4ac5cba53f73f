"""The definitions of the steps that a function calls, checked as a graph's are. Their ids are set later."""

from collections.abc import Callable, Mapping
from datetime import timedelta
from functools import lru_cache
from typing import Any

from msgspec.structs import replace

from dagnats.builder import options as spell
from dagnats.builder.options import Duration, Retry, TaskOptions
from dagnats.definition import model
from dagnats.definition.model import Step
from dagnats.definition.reader import Faults, read_struct
from dagnats.definition.step_checks import check_steps
from dagnats.errors import InvalidDefinition, InvalidInput
from dagnats.protocol import names

_DefaultRetry = Mapping[str, object] | None
_SHORTEST = timedelta(milliseconds=1)


def name_of(function: Callable[..., Any]) -> str:
    name = getattr(function, "__name__", None) or type(function).__name__
    if name == "<lambda>":
        raise InvalidInput("a lambda has no name for its step: give ctx.run one with name=")
    return name


@lru_cache(maxsize=4096)
def step_name(name: str) -> str:
    if not isinstance(name, str):
        raise TypeError(f"a step's name is text, not {name!r}")
    if names.MAP_INFIX in names.require_name(name, "step name"):
        raise InvalidInput(f"invalid step name {name!r}: {names.MAP_INFIX!r} marks the items of a map")
    return name


def inline(retries: int | Retry | None, timeout: Duration | None, default_retry: _DefaultRetry) -> Step:
    options: Any = {"retries": retries, "timeout": timeout}
    return replace(_read("run", spell.task_fields(options, default_retry)), type=model.INLINE)


def task(task_type: str, options: TaskOptions, default_retry: _DefaultRetry) -> Step:
    return _read("call", {"task": task_type, **spell.task_fields(options, default_retry)}, as_in_graph=True)


def child(workflow: str, detach: bool) -> Step:
    config = {"workflow": workflow, "detach": detach}
    return _read("child", {"type": model.SUB_WORKFLOW, "config": config}, as_in_graph=True)


def sleep(duration: Duration) -> Step:
    return _read("sleep", {"type": model.SLEEP, "config": {"duration": _wait(duration)}})


def wait(event: str, where: str, timeout: Duration | None, lookback: Duration | None) -> Step:
    config = {
        "event": names.require_name(event, "event name"),
        "match": {"left": where, "op": "eq", "right": "input"} if where else None,
        "timeout": _wait(timeout),
        "lookback": spell.duration(lookback),
    }
    return _read("wait_for_event", {"type": model.WAIT_FOR_EVENT, "config": config})


def approval(timeout: Duration, description: str) -> Step:
    config = {"timeout": _wait(timeout), "description": description}
    return _read("approval", {"type": model.APPROVAL, "config": config}, as_in_graph=True)


def receive(topic: str, timeout: Duration | None) -> Step:
    config = {"event": names.require_name(topic, "topic"), "timeout": _wait(timeout)}
    return replace(_read("receive", {"config": config}), type=model.RECEIVE)


def _wait(duration: Duration | None) -> object:
    """A wait until a deadline that has passed ends at once, where in a definition 0 means none."""
    spelled = spell.duration(duration)
    if isinstance(spelled, timedelta):
        return max(spelled, _SHORTEST)
    return _SHORTEST if isinstance(spelled, str) and spelled.rstrip("nusmhd") == "0" else spelled


def _read(method: str, fields: Mapping[str, object], *, as_in_graph: bool = False) -> Step:
    faults = Faults("step")
    step = read_struct(Step, {"id": "step", **fields}, faults)
    if as_in_graph:
        check_steps([step], faults)
    try:
        faults.raise_if_any()
    except InvalidDefinition as error:
        problems = (fault.removeprefix("steps[0].").removeprefix("config.") for fault in error.faults)
        raise InvalidInput(f"ctx.{method}: {'; '.join(problems)}") from None
    return step
