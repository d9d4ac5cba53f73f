"""The types that a user's function names."""

import collections.abc
import inspect
import sys
import typing
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

from dagnats.errors import InvalidInput

_AWAITABLES = (collections.abc.Awaitable, collections.abc.Coroutine)


def resolve(function: Callable[..., Any], annotation: Any) -> Any:
    """One annotation of `function`, which may be text. Raises InvalidInput."""
    body = inspect.unwrap(getattr(function, "func", function))
    scope = getattr(body, "__globals__", None) or vars(sys.modules[body.__module__])
    try:
        return typing.get_type_hints(
            SimpleNamespace(__annotations__={"it": annotation}), scope, include_extras=True
        )["it"]
    except (NameError, AttributeError, SyntaxError, TypeError) as error:
        raise InvalidInput(str(error)) from None


def result_type(function: Callable[..., Any]) -> Any:
    """What calling it, and awaiting that if need be, gives. Raises InvalidInput."""
    if isinstance(function, type):
        return function
    try:
        annotation = inspect.signature(function).return_annotation
    except ValueError:  # some built-in functions have no signature
        return Any
    if annotation is inspect.Signature.empty:
        return Any
    try:
        kind = resolve(function, annotation)
    except InvalidInput as error:
        name = getattr(function, "__name__", repr(function))
        raise InvalidInput(f"cannot use the return type of {name}: {error}") from None
    if typing.get_origin(kind) in _AWAITABLES:
        kind = typing.get_args(kind)[-1]
    return (
        Any if kind in (typing.NoReturn, typing.Never, object) or isinstance(kind, typing.TypeVar) else kind
    )
