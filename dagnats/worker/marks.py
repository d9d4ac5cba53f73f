"""What `@worker.task` notes on a function, for the steps, calls and runs that are given it."""

from collections.abc import Callable
from typing import Any

from dagnats.errors import InvalidDefinition, InvalidInput


def mark_as_task(
    function: Callable[..., Any], task_type: str, group: str, retries: Any, timeout: Any
) -> None:
    given = {"retries": retries, "timeout": timeout}
    defaults = {name: value for name, value in given.items() if value is not None}
    if defaults:
        _check(task_type, defaults)
    marks = {"task": task_type, "group": group, "defaults": defaults, "alone": None}
    try:
        for name, value in marks.items():
            setattr(function, f"__dagnats_{name}__", value)
    except (AttributeError, TypeError):  # a bound method takes no attributes
        if defaults:
            raise InvalidInput(
                f"task {task_type}: {min(defaults)} cannot be noted on {function!r:.80}: "
                "give it to the step, or wrap this in a function"
            ) from None


def _check(task_type: str, defaults: Any) -> None:
    from dagnats.builder import Workflow  # which other workers need not load

    flow = Workflow("check")
    flow.step("check", **defaults)
    try:
        flow.definition()
    except InvalidDefinition as error:
        problems = "; ".join(fault.removeprefix("steps[0].") for fault in error.faults)
        raise InvalidInput(f"task {task_type}: {problems}") from None
