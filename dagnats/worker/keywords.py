"""Gives the keys of an input to a handler's keyword parameters."""

from collections.abc import Callable, Iterable
from functools import partial
from inspect import Parameter
from typing import Any

from msgspec import Raw

from dagnats.errors import InvalidInput
from dagnats.protocol import annotations
from dagnats.protocol.codec import decoder_for

_decode_object = decoder_for(dict[str, Raw] | None)


class Keywords:
    def __init__(self, function: Callable[..., Any], parameters: Iterable[Parameter]) -> None:
        bound = _bound_names(function)
        self._function = function
        self._parameters = [each for each in parameters if each.name not in bound]
        self._required = [each.name for each in self._parameters if each.default is Parameter.empty]
        self._decoders = {each.name: decoder_for(Any) for each in self._parameters}

    def resolve_types(self) -> None:
        for each in self._parameters:
            if each.annotation is not Parameter.empty:
                try:
                    kind = annotations.resolve(self._function, each.annotation)
                    self._decoders[each.name] = decoder_for(kind)
                except InvalidInput as error:
                    raise InvalidInput(f"{each.name}: {error}") from None

    def decode(self, data: bytes | Raw) -> dict[str, Any]:
        """Raises InvalidInput."""
        given, values = _decode_object(data) or {}, {}
        if missing := [name for name in self._required if name not in given]:
            raise InvalidInput(f"it has no key {', '.join(map(repr, missing))}")
        for name, decode in self._decoders.items():
            if name in given:
                try:
                    values[name] = decode(given[name])
                except InvalidInput as error:
                    raise InvalidInput(f"key {name!r}: {error}") from None
        return values


def _bound_names(function: object) -> set[str]:
    """A signature shows what a partial has bound as mere defaults."""
    names: set[str] = set()
    while function is not None:
        if isinstance(function, partial):
            names.update(function.keywords)
            function = function.func
        else:
            function = getattr(function, "__wrapped__", None)
    return names
