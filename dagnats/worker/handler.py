"""A user's function, and how to call it with a task."""

import contextlib
import dataclasses
import inspect
import re
import typing
from collections.abc import Callable, Collection
from functools import partial
from inspect import Parameter
from typing import Any

from msgspec import Raw, Struct

from dagnats.errors import InvalidInput, PermanentError
from dagnats.protocol import annotations, names
from dagnats.protocol.codec import Decoder, decoder_for, models
from dagnats.worker.context import TaskContext
from dagnats.worker.keywords import Keywords

_POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
_VARIADIC = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)


class Handler:
    def __init__(
        self,
        function: Callable[..., Any],
        task_type: str,
        concurrency: int,
        group: str,
        *,
        in_process: bool = False,
    ) -> None:
        self.function = function
        self.task_type = names.require_name(task_type, "task type")
        self.group = group and names.require_name(group, "group")
        if not isinstance(concurrency, int) or concurrency < 1:
            raise InvalidInput(f"task {task_type}: concurrency must be a whole number of at least 1")
        self.concurrency = concurrency
        bodies = (function, inspect.unwrap(function), type(function).__call__)
        if any(inspect.isgeneratorfunction(body) or inspect.isasyncgenfunction(body) for body in bodies):
            raise InvalidInput(f"task {task_type}: a handler cannot be a generator; use ctx.stream()")
        self.is_async = any(map(inspect.iscoroutinefunction, (function, type(function).__call__)))
        if in_process and self.is_async:
            raise InvalidInput(f"task {task_type}: process=True is for a plain `def`, not an `async def`")
        self.in_process = in_process
        self._input, self._keywords, self._context = self._find_parameters()
        self._context_keyword = (
            self._context.name
            if self._context and self._context.kind is not Parameter.POSITIONAL_ONLY
            else ""
        )
        self._decode: Decoder = decoder_for(Any)

    def resolve_types(self) -> None:
        """Not done at once, since an annotation may name a class that its module defines further down."""
        try:
            if self._keywords is not None:
                self._keywords.resolve_types()
            elif self._input is not None and self._input.annotation is not Parameter.empty:
                self._decode = decoder_for(annotations.resolve(self.function, self._input.annotation))
        except InvalidInput as error:
            raise InvalidInput(f"task {self.task_type}: cannot use its input's type: {error}") from None

    def call(self, context: TaskContext) -> Any:
        return self.bind(context._task.input, context)()

    def bind(self, data: bytes | Raw, context: object) -> Callable[[], Any]:
        """Raises PermanentError if the input does not decode."""
        arguments, function = [], self.function
        try:
            if self._input is not None:
                arguments.append(self._decode(data))
            elif self._keywords is not None:
                function = partial(function, **self._keywords.decode(data))
        except InvalidInput as error:
            raise PermanentError(f"invalid input for task {self.task_type}: {error}") from None
        if self._context is None:
            return partial(function, *arguments)
        if self._context_keyword:
            return partial(function, *arguments, **{self._context_keyword: context})
        return partial(function, *arguments, context)

    def _find_parameters(self) -> tuple[Parameter | None, Keywords | None, Parameter | None]:
        every = [p for p in inspect.signature(self.function).parameters.values() if p.kind not in _VARIADIC]
        positional = [p for p in every if p.kind in _POSITIONAL]
        context = next((p for p in every if self._is_context(p, p in positional[:1])), None)
        if context is None and len(positional) > 1 and _is_bare(positional[1]):
            context = positional[1]
        taken = positional[0] if positional and positional[0] is not context else None
        others = [p for p in every if p is not context]
        if all(p.kind is Parameter.KEYWORD_ONLY for p in others) and any(
            p.default is Parameter.empty for p in others
        ):
            return None, Keywords(self.function, others), context
        for parameter in every:
            if parameter.default is Parameter.empty and parameter not in (taken, context):
                raise InvalidInput(
                    f"task {self.task_type}: nothing can be passed as {parameter.name!r}; "
                    "a handler takes (input), (input, ctx), (ctx) or nothing, or only keyword parameters"
                )
        return taken, None, context

    def _is_context(self, parameter: Parameter, is_first: bool) -> bool:
        """By the annotation's text, which may name a stand-in, or what only a type checker imports."""
        kind = parameter.annotation
        if kind in (Parameter.empty, Any, "Any"):
            return parameter.name == "ctx"
        if "TaskContext" in str(kind):
            if not is_first or parameter.name == "ctx":
                return True
        elif not re.search(r"WorkflowContext\b", str(kind)):
            return False
        with contextlib.suppress(InvalidInput):
            kind = annotations.resolve(self.function, kind)
        return not _is_data(kind)


def _is_bare(parameter: Parameter) -> bool:
    return parameter.default is Parameter.empty and parameter.annotation is Parameter.empty


def _is_data(kind: Any) -> bool:
    origin = typing.get_origin(kind) or kind
    if isinstance(origin, type) and (
        issubclass(origin, Struct | Collection) or dataclasses.is_dataclass(origin) or models.is_model(origin)
    ):
        return True
    parts = typing.get_args(kind)
    return any(map(_is_data, parts[:1] if origin is typing.Annotated else parts))
