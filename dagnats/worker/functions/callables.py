"""What `ctx.run` must know of the function that it is given, and the digest of a call's arguments."""

import functools
import hashlib
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import msgspec
from msgspec import Struct

from dagnats.errors import InvalidInput
from dagnats.protocol.codec import Decoder, decoder_for, models
from dagnats.worker.annotations import result_type
from dagnats.worker.context import TaskContext

_CACHED_MAX = 4096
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
        if TaskContext.__name__ in str(parameter.annotation):
            return Signature(
                *found, parameter.name, -1 if parameter.kind is parameter.KEYWORD_ONLY else position
            )
    return Signature(*found)


def digest(*values: object) -> str:
    """Of their canonical JSON, in which what has no JSON form counts as null."""
    try:
        data = _encode(values)
    except (TypeError, ValueError, OverflowError, RecursionError, msgspec.EncodeError):
        data = b"[%b]" % b",".join(map(_canonical_or_null, values))
    return hashlib.blake2b(data, digest_size=8).hexdigest()


def _canonical_or_null(value: object) -> bytes:
    try:
        return _encode(value)
    except (TypeError, ValueError, OverflowError, RecursionError, msgspec.EncodeError):
        pass
    try:  # keys that are not text, which only sort once they are
        return _encode(msgspec.json.decode(msgspec.json.encode(value, enc_hook=_comparable)))
    except (TypeError, ValueError, OverflowError, RecursionError, msgspec.MsgspecError):
        return b"null"


def _comparable(value: Any) -> object:
    if models.is_model(type(value)):
        return value.model_dump()  # not as JSON, which would give a set in any order
    return next((kind(value) for kind in (int, float, str) if isinstance(value, kind)), None)


_encode = msgspec.json.Encoder(enc_hook=_comparable, order="sorted").encode
