"""Pydantic models, which mask secrets, write NaN as null and read every fraction as a float.

Whoever has a model has imported pydantic, so it is never imported here.
"""

import contextlib
import dataclasses
import math
import sys
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from datetime import datetime, time
from decimal import Decimal
from enum import Enum
from functools import lru_cache
from typing import Any

import msgspec
from msgspec import Raw

from dagnats.protocol.codec import exactness

_MASK = "**********"
_SECRETS = ("SecretStr", "SecretBytes", "Secret")
_SCALARS = frozenset((str, int, float, bool, type(None)))
_EXACT_INTEGER_MAX = 2**53  # in a float
_NUMBER_SHAPE = bytes.maketrans(b"123456789E", b"000000000e")

_encode_plain = msgspec.json.Encoder(order="deterministic").encode


def is_model(kind: object) -> bool:
    main = sys.modules.get("pydantic.main")
    return main is not None and main.BaseModel in getattr(kind, "__mro__", ())


def may_hold_model(annotation: Any) -> bool:
    return "pydantic.main" in sys.modules and "CustomType(" in repr(msgspec.inspect.type_info(annotation))


def is_secret(value: object) -> bool:
    types = sys.modules.get("pydantic.types")
    return isinstance(value, tuple(getattr(types, name) for name in _SECRETS if hasattr(types, name)))


def secret_refusal(secret: object, field: str = "") -> str:
    return (
        f"the {type(secret).__name__}{f' in {field!r}' if field else ''} would be masked: "
        "leave it out, or pass get_secret_value() if it may be stored in the clear"
    )


def dump(model: Any) -> Any:
    """The model as JSON data. Raises ValueError if that says something else than the model."""
    dumped = model.model_dump(mode="json", by_alias=True)
    try:
        source = model.model_dump(by_alias=True, warnings=False)
    except (TypeError, ValueError):  # as for a set of models, which would be a set of dicts
        source = model
    # Only what has other keys than strings, or types that msgspec does not know, fails to encode.
    with contextlib.suppress(TypeError, ArithmeticError):
        data = _encode_plain(source)
        if not exactness.may_hide_change(data):
            return dumped
    _compare(model, source, dumped)
    return dumped


def _compare(model: Any, source: object, dumped: object) -> None:
    kind: Any = type(model)
    nulls, texts = 0, set()
    for _, item in _walk(dumped):
        if item is None:
            nulls += 1
        elif type(item) is str:
            texts.add(item)
        elif type(item) is float:
            exactness.require_finite(item)
    maybe_null: list[tuple[str, Any]] = []
    for field, item in _walk(source):
        if item is None:
            nulls -= 1
        elif type(item) is str or type(item) is int:
            continue
        elif isinstance(item, float):
            if not math.isfinite(item):
                maybe_null.append((field, item))
        elif isinstance(item, datetime | time):
            if field not in _custom_fields(kind):
                exactness.require_whole_offset(item)
        elif isinstance(item, dict):
            if any(type(key) is not str for key in item) and field not in _custom_fields(kind):
                _require_distinct_keys(item)
        elif isinstance(item, Iterator):
            maybe_null.append((field, item))
            if _MASK in texts:
                raise ValueError(f"the iterator in {field!r} may hold a secret: make it a list")
        elif type(item) is not list and is_secret(item):
            clear = item.get_secret_value()
            if clear not in ("", b"", str(item)) and not texts.isdisjoint((_MASK, str(item))):
                raise ValueError(secret_refusal(item, field))
    for field, item in maybe_null if nulls > 0 else ():
        if field not in _custom_fields(kind):
            if isinstance(item, Iterator):
                raise ValueError(f"the iterator in {field!r} may hold NaN: make it a list")
            exactness.require_finite(item)
    if maybe_null and nulls > 0:  # a user's serializer may have chosen None, or have let NaN through
        for _, item in _walk(_serializer_keeping_nan(kind).to_python(model, mode="json", warnings=False)):
            if type(item) is float:
                exactness.require_finite(item)


@lru_cache(maxsize=1024)
def _serializer_keeping_nan(kind: Any) -> Any:
    config = {"ser_json_inf_nan": "constants"}
    return sys.modules["pydantic_core"].SchemaSerializer(kind.__pydantic_core_schema__, config)


def _require_distinct_keys(mapping: dict[Any, Any]) -> None:
    if None in mapping:
        raise ValueError("the key None has no JSON form")
    keys = sys.modules["pydantic_core"].to_jsonable_python(dict.fromkeys(mapping), serialize_unknown=True)
    if len(keys) < len(mapping):
        raise ValueError("two keys of one dict would become the same string")


@lru_cache(maxsize=1024)
def _custom_fields(kind: Any) -> frozenset[str]:
    """The fields, at any depth, whose JSON form is the user's own choice."""

    def is_custom(schema: object) -> bool:
        if not isinstance(schema, dict):
            return False
        own = schema.get("serialization", {})
        is_users = not (getattr(own.get("function"), "__module__", None) or "").startswith("pydantic")
        return (is_users and own.get("when_used", "").startswith("json")) or is_custom(schema.get("schema"))

    custom = set()
    for name, item in _walk(kind.__pydantic_core_schema__):
        if not isinstance(item, dict):
            continue
        if is_custom(item.get("schema")):
            custom.add(item.get("serialization_alias", name))
        if item.get("type") == "model" and is_custom(item):  # it has a `model_serializer`
            custom |= {info.serialization_alias or field for field, info in item["cls"].model_fields.items()}
    return frozenset(custom)


def checking_numbers(
    parse: Callable[[bytes | Raw], Any], schema: object = None
) -> Callable[[bytes | Raw], Any]:
    """`parse`, but it raises ValueError where a number lost digits on its way to a Decimal or an int."""
    has_decimals = schema is None or "decimal" in repr(schema).lower()

    def checked(data: bytes | Raw) -> Any:
        value = parse(data)
        if has_decimals or _may_hold_large_float(bytes(data)):
            literals: list[str] = []
            msgspec.json.Decoder(float_hook=literals.append).decode(data)
            if literals and (has_decimals or max(map(abs, map(float, literals))) >= _EXACT_INTEGER_MAX):
                _require_digits(value, literals, data)
        return value

    return checked


def _may_hold_large_float(data: bytes) -> bool:
    shape = data.translate(_NUMBER_SHAPE)
    return b"0e0" in shape or b"0e+" in shape or b"0" * 16 + b"." in shape or b"0" * 16 + b"e" in shape


class _Literal(str):
    """A number with a fraction or an exponent, as it was written."""


def _require_digits(value: object, literals: list[str], data: bytes | Raw) -> None:
    rounded: dict[Decimal, set[str]] = {}
    for literal in literals:
        if math.isinf(number := float(literal)):
            raise ValueError(f"the number {literal[:40]} is out of range")
        forms: list[str | float] = (
            [repr(number), number] if abs(number) >= _EXACT_INTEGER_MAX else [repr(number)]
        )
        if forms != [literal]:
            with contextlib.suppress(ArithmeticError):  # an exponent too long even for a Decimal
                for form in map(Decimal, forms):
                    if form != Decimal(literal):
                        rounded.setdefault(form, set()).add(literal)
    originals = list(_walk(value)) if rounded else []
    exact = {(field, item) for field, item in originals if type(item) in (Decimal, int) and item in rounded}
    if not exact:
        return
    # An exact field may merely equal what a float field made of a long number.
    floats = {(field, item) for field, item in originals if type(item) is float}
    exact_fields = {field for field, _ in exact}
    unexplained = {
        item
        for key, item in _walk(msgspec.json.Decoder(float_hook=_Literal).decode(data))
        if type(item) is _Literal and (key in exact_fields or (key, float(item)) not in floats)
    }
    for field, item in exact:
        for literal in rounded[item] & unexplained:
            raise ValueError(f"{literal[:40]} would be rounded in {field!r}: send it as a string")


def _walk(value: object) -> Iterator[tuple[str, Any]]:
    """Everything in `value`, with the name of the nearest field or key."""
    pending: list[tuple[str, Any]] = [("", value)]
    while pending:
        yield (entry := pending.pop())
        field, item = entry
        if type(item) in _SCALARS:
            continue
        if isinstance(item, list | tuple | set | frozenset | deque):
            pending += [(field, each) for each in item]
        elif isinstance(item, Mapping):
            for key, each in item.items():
                if type(key) is str and key != _MASK:
                    pending.append((key, each))
                else:
                    pending += ((field, key), (field, each))
        elif isinstance(item, Enum):
            pending.append((field, item.value))
        elif is_model(type(item)):
            pending += [*vars(item).items(), *(item.__pydantic_extra__ or {}).items()]
        elif isinstance(item, msgspec.Struct):
            pending += msgspec.structs.asdict(item).items()
        elif dataclasses.is_dataclass(type(item)):
            pending += [(each.name, getattr(item, each.name, None)) for each in dataclasses.fields(item)]
