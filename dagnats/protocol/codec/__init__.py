"""Users' Python values to JSON and back. A value is passed on exactly or refused, never changed."""

import sys
import typing
from collections.abc import Callable
from functools import lru_cache
from pathlib import PurePath
from typing import Any

import msgspec
from msgspec import Raw

from dagnats.errors import InvalidInput
from dagnats.protocol.codec import defaults, exactness, models
from dagnats.protocol.codec.syntax import describe_error
from dagnats.protocol.nesting import MAX_NESTING, TOO_DEEP, nests_beyond
from dagnats.protocol.wire import NULL

Decoder = Callable[[bytes | Raw], Any]

_skim = msgspec.json.Decoder(Raw).decode


def encode_value(value: object) -> bytes:
    """Raises InvalidInput, naming the cause, for what JSON cannot hold."""
    if type(value) is Raw:
        return require_json(bytes(value) or NULL)
    try:
        data = _encode(value)
        exactness.require_exact(value, data)
    except RecursionError:
        raise InvalidInput("not JSON: the value is nested too deeply, or contains itself") from None
    except (TypeError, ValueError, OverflowError, msgspec.EncodeError) as error:
        raise InvalidInput(f"not JSON: {error}") from None
    return require_json(data)  # a `Raw` inside the value may hold anything


def require_json(data: bytes) -> bytes:
    """Check syntax, encoding and nesting, without building any value."""
    try:
        _skim(data)
        if not data.isascii():
            data.decode()
    except RecursionError:
        raise InvalidInput(TOO_DEEP) from None
    except (ValueError, msgspec.DecodeError) as error:
        raise InvalidInput(f"not JSON: {describe_error(data, error)}") from None
    if len(data) > 2 * MAX_NESTING and nests_beyond(data, MAX_NESTING):
        raise InvalidInput(TOO_DEEP)
    return data


def decoder_for(annotation: Any) -> Decoder:
    """A function from JSON to a value of that type. It reads no data as `null`, and raises InvalidInput."""
    try:
        hash(annotation)
    except TypeError:
        return _make_decoder(annotation)
    return _cached_decoder(annotation)


def _make_decoder(annotation: Any) -> Decoder:
    if annotation is Raw:
        return lambda data: Raw(bytes(data) or NULL)
    parse = _parser_for(annotation)

    def decode(data: bytes | Raw) -> Any:
        try:
            return parse(data or NULL)
        except RecursionError:
            raise InvalidInput(TOO_DEEP) from None
        except (ValueError, msgspec.DecodeError) as error:
            raise InvalidInput(_describe(error)) from None

    return decode


_cached_decoder = lru_cache(maxsize=1024)(_make_decoder)


def _parser_for(annotation: Any) -> Decoder:
    try:
        if _names_model(annotation):
            adapter = sys.modules["pydantic"].TypeAdapter(annotation)
            return models.checking_numbers(
                lambda data: adapter.validate_json(bytes(data)), adapter.core_schema
            )
        parse = defaults.filling(msgspec.json.Decoder(annotation, dec_hook=_from_builtin).decode, annotation)
        return models.checking_numbers(parse) if models.may_hold_model(annotation) else parse
    except (TypeError, NameError) as error:
        raise InvalidInput(f"cannot read JSON as {annotation!r}: {error}") from None


def _names_model(annotation: Any) -> bool:
    return models.is_model(annotation) or any(map(_names_model, typing.get_args(annotation)))


def _to_builtin(value: Any) -> Any:
    if models.is_model(type(value)):
        return models.dump(value)
    if isinstance(value, bool):  # it comes here only as a key
        raise TypeError(f"the key {value} has no JSON form")
    # Subclasses, such as numpy.float64. Their own conversions may give something else, such as a mask.
    if isinstance(value, float):
        return exactness.require_finite(float.__float__(value))
    if isinstance(value, int):
        return int.__int__(value)
    if isinstance(value, str):
        return str.__str__(value)
    if isinstance(value, PurePath):
        return str(value)
    if models.is_secret(value):
        raise TypeError(models.secret_refusal(value))
    raise TypeError(f"a value of type {type(value).__qualname__} has no JSON form")


_encode = msgspec.json.Encoder(enc_hook=_to_builtin).encode


def _from_builtin(kind: Any, value: Any) -> Any:
    if isinstance(value, str) and isinstance(kind, type) and issubclass(kind, PurePath):
        return kind(value)
    if not models.is_model(kind):
        return value  # msgspec reports a mismatch
    try:
        return kind.model_validate_json(_encode(value))
    except ValueError as error:
        raise ValueError(_describe(error)) from None


def _describe(error: Exception) -> str:
    """One line, which pydantic's own text is not."""
    if faults := getattr(error, "errors", None):
        return "; ".join(
            f"{fault['msg']} - at `{'.'.join(['$', *map(str, fault['loc'])])}`" for fault in faults()[:10]
        )
    return str(error)
