"""What `ctx.run` must know of the function that it is given, and the digest of a call's arguments."""

import copy
import dataclasses
import functools
import hashlib
import inspect
import re
from collections.abc import Callable, Mapping
from pathlib import PurePath
from typing import Any

import msgspec
from msgspec import Raw, Struct, structs

from dagnats.errors import InvalidInput
from dagnats.protocol.annotations import result_type
from dagnats.protocol.codec import Decoder, decoder_for, models
from dagnats.worker.context import TaskContext

_CACHED_MAX = 4096
_SCALARS = frozenset({str, int, float, bool, type(None)})
_CONTEXT_NAME = re.compile(r"\bTaskContext\b")
_NO_KEYWORDS: Mapping[str, Any] = {}


class Signature(Struct, frozen=True):
    is_async: bool
    decode: Decoder
    is_typed: bool
    context_name: str = ""  # of the parameter that gets a TaskContext
    context_position: int = -1  # unless that is keyword-only


class Invocation(Struct):
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    keywords: Mapping[str, Any]
    signature: Signature

    def __call__(self, context: TaskContext) -> Any:
        signature, arguments = self.signature, self.arguments
        if not signature.context_name:
            return self.function(*arguments, **self.keywords)
        if 0 <= (position := signature.context_position) <= len(arguments):
            return self.function(*arguments[:position], context, *arguments[position:], **self.keywords)
        return self.function(*arguments, **self.keywords, **{signature.context_name: context})


_signatures: dict[object, Signature] = {}


def invocation_of(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Invocation:
    keywords = _NO_KEYWORDS
    while isinstance(function, functools.partial):
        arguments, keywords = function.args + arguments, {**function.keywords, **keywords}
        function = function.func
    # By its code, since a nested function is a new object in each run.
    inner = inspect.unwrap(function) if hasattr(function, "__wrapped__") else function
    try:
        key = function.__code__, inner.__code__, type(function), inner.__annotations__.get("return", Any)
        signature = _signatures.get(key)
    except (AttributeError, TypeError):
        return Invocation(function, arguments, keywords, _read_signature(function))
    if signature is None:
        if len(_signatures) >= _CACHED_MAX:
            _signatures.clear()
        signature = _signatures[key] = _read_signature(function)
    return Invocation(function, arguments, keywords, signature)


def _read_signature(function: Callable[..., Any]) -> Signature:
    if not callable(function):
        hint = (
            ": pass the function and its arguments, without calling it"
            if inspect.isawaitable(function)
            else ""
        )
        raise TypeError(f"ctx.run takes a function, not {function!r}{hint}")
    bodies = (function, type(function).__call__)
    if any(inspect.isgeneratorfunction(body) or inspect.isasyncgenfunction(body) for body in bodies):
        raise InvalidInput("a step cannot be a generator; use ctx.stream()")
    kind = result_type(function)
    found = any(map(inspect.iscoroutinefunction, bodies)), decoder_for(kind), kind is not Any
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except ValueError:  # some built-in functions have none
        parameters = []
    for position, parameter in enumerate(parameters):
        if _is_context(parameter.annotation):
            return Signature(
                *found, parameter.name, -1 if parameter.kind is parameter.KEYWORD_ONLY else position
            )
    return Signature(*found)


def _is_context(annotation: object) -> bool:
    if isinstance(annotation, type):
        return issubclass(annotation, TaskContext)
    return bool(_CONTEXT_NAME.search(text := str(annotation))) and "Callable[" not in text


def digest(*values: object) -> str:
    """Of their canonical JSON, in which what has no JSON form counts as null."""
    return hashlib.blake2b(b",".join(map(_canonical, values)), digest_size=8).hexdigest()


def _canonical(value: object) -> bytes:
    try:
        return _encode(_ordered(value))
    except (TypeError, ValueError, OverflowError, RecursionError, msgspec.EncodeError):
        return b"null"


def _ordered(value: Any) -> object:
    """With sets and keys in an order that is the same in every process, whether or not they can be sorted."""
    kind = type(value)
    if kind in _SCALARS:
        return value
    if isinstance(value, dict):
        return {key if type(key) is str else _key(key): _ordered(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_ordered(each) for each in value]
    if isinstance(value, set | frozenset):
        return [Raw(each) for each in sorted(map(_canonical, value))]
    if isinstance(value, Struct):
        value = copy.copy(value)  # which keeps its tag, and what it omits
        for name in value.__struct_fields__:
            structs.force_setattr(value, name, _ordered(getattr(value, name)))
        return value
    if models.is_model(kind):
        return _ordered(value.model_dump())  # not as JSON, which would give a set in any order
    if dataclasses.is_dataclass(kind):
        return {field.name: _ordered(getattr(value, field.name, None)) for field in dataclasses.fields(value)}
    return value


def _key(key: object) -> str:
    plain = msgspec.json.decode(data := _canonical(key))
    return plain if isinstance(plain, str) else data.decode()


def _comparable(value: Any) -> object:
    if isinstance(value, PurePath):
        return str(value)
    return next((kind(value) for kind in (int, float, str) if isinstance(value, kind)), None)


_encode = msgspec.json.Encoder(enc_hook=_comparable, order="sorted").encode
