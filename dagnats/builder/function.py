"""A workflow that is an async function."""

import functools
from collections.abc import Awaitable, Callable
from typing import Any, Generic, Literal, TypedDict, TypeVar, Unpack

import msgspec

from dagnats.builder.base import BaseWorkflow
from dagnats.builder.options import Duration, Retry, Schema
from dagnats.definition.model import function_step
from dagnats.protocol.names import require_name

_In = TypeVar("_In", contravariant=True)
_Out = TypeVar("_Out", covariant=True)


class WorkflowOptions(TypedDict, total=False):
    version: str
    timeout: Duration | None
    retries: int | Retry | None
    input_schema: Schema | None
    output_schema: Schema | None
    idempotency_key: str
    sticky: Literal["soft", "hard"] | None


class WorkflowFunction(BaseWorkflow, Generic[_In, _Out]):
    """What `@worker.workflow` gives. It has `Workflow`'s methods for triggers and for limits on runs."""

    def __init__(
        self, function: Callable[..., Awaitable[_Out]], name: str, **options: Unpack[WorkflowOptions]
    ) -> None:
        super().__init__(require_name(name, "workflow name"), **options)
        self._function = function
        self._steps.written.append(msgspec.to_builtins(function_step(name)))
        functools.update_wrapper(self, function, updated=())

    def __repr__(self) -> str:
        return f"WorkflowFunction({self.name!r})"

    def __call__(self, *arguments: Any, **keywords: Any) -> Awaitable[_Out]:
        """The plain function. Given another function's `ctx`, its steps are part of that run."""
        return self._function(*arguments, **keywords)
