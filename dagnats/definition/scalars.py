"""Single values of a document, read as the type that their field has. Each reader raises ValueError."""

import math
import re
from collections.abc import Iterator
from datetime import timedelta
from decimal import Decimal, InvalidOperation

from dagnats.definition.constraints import nearest, quoted
from dagnats.protocol.nesting import MAX_NESTING
from dagnats.protocol.times import MILLISECOND, parse_duration

_MAX_INTEGER = 2**63 - 1
_MAX_VALUE_NESTING = MAX_NESTING - 4  # leaves room for the levels of the definition around the value

_DIGITS = r"[0-9]+(?:_[0-9]+)*"
_INTEGER = re.compile(rf"[-+]?{_DIGITS}")
_PREFIXED_INTEGER = re.compile(r"0x[0-9a-fA-F]+|0o[0-7]+")
_FLOAT = re.compile(rf"[-+]?(?:\.[0-9]+|{_DIGITS}(?:\.[0-9]*)?)(?:[eE][-+]?[0-9]+)?")
_LEADING_ZERO = re.compile(r"[-+]?0[0-9_]")
_SCIENTIFIC = re.compile(r"-?[0-9](?:\.[0-9]+)?[eE][-+][0-9]+")  # as programs write YAML
_BOOLEANS = {"true": True, "false": False}
# As in YAML 1.2, these are text (the country NO) unless the field is a boolean.
_FLAGS = _BOOLEANS | {"yes": True, "on": True, "no": False, "off": False}


class Unquoted(str):
    """A YAML scalar without quotes: the text as typed in a text field, else what it spells."""

    __slots__ = ()


class _Rounded(float):
    """A JSON number with more digits than a float keeps."""

    text: str


def parse_float(text: str) -> float:
    """The hook of a JSON parser whose result is read here."""
    number = float(text)
    if not _is_exact(number, text):
        number = _Rounded(number)
        number.text = text
    return number


def _is_exact(number: float, text: str) -> bool:
    try:
        return Decimal(text) == Decimal(repr(number))
    except InvalidOperation:  # an exponent beyond all bounds
        return False


def _spelled(value: object) -> object:
    if not isinstance(value, Unquoted):
        return value
    if len(value) <= 400:
        if _INTEGER.fullmatch(value):
            return int(value)
        if _PREFIXED_INTEGER.fullmatch(value):
            return int(value, 0)
        if _FLOAT.fullmatch(value):
            return float(value)
    return _BOOLEANS.get(value.lower(), str(value))


def expected(kind: str, value: object) -> str:
    value = _spelled(value)
    if isinstance(value, str):
        found = f"the text {quoted(value)}"
    elif isinstance(value, dict):
        found = "an object"
    elif isinstance(value, list | tuple):
        found = "a list"
    elif value is None:
        found = "null"
    elif isinstance(value, float) or (isinstance(value, int) and abs(value) <= _MAX_INTEGER):
        found = str(value).lower()
    else:
        found = f"a value of type {type(value).__name__}"
    return f"must be {kind}, not {found}"


def read_text(value: object) -> str:
    if not isinstance(value, str):
        raise ValueError(expected("text", value))
    try:
        return value.encode().decode()  # also makes a plain str of any subclass
    except UnicodeError:
        raise ValueError("holds half of a surrogate pair, which is not valid Unicode") from None


def read_word(words: tuple[str, ...], value: object, unlisted: tuple[str, ...] = ()) -> str:
    text = read_text(value)
    for word in (*words, *unlisted):
        if word.lower() == text.strip().lower():
            return word
    raise ValueError(f"{quoted(text)} is not one of {', '.join(words)}{nearest(text, words)}")


def read_boolean(value: object) -> bool:
    flag = _FLAGS.get(value.lower()) if isinstance(value, Unquoted) else value
    if not isinstance(flag, bool):
        raise ValueError(expected("true or false", value))
    return flag


def _read_number(value: object, kind: str) -> int | float:
    number = _spelled(value)
    if isinstance(number, bool) or not isinstance(number, int | float):
        raise ValueError(expected(kind, value))
    if not abs(number) <= _MAX_INTEGER:  # also true of NaN
        raise ValueError("is out of range")
    return number


def read_float(value: object) -> float:
    return float(_read_number(value, "a number"))


def read_integer(value: object, kind: str = "a whole number") -> int:
    number = _read_number(value, kind)
    if number != int(number):
        raise ValueError(expected(kind, value))
    return int(number)


def read_duration(value: object) -> int:
    value = _spelled(value)
    if isinstance(value, timedelta):
        nanoseconds = value // timedelta(microseconds=1) * 1000
    elif isinstance(value, str):
        nanoseconds = parse_duration(value)
    else:
        nanoseconds = read_integer(value, "a duration such as 30s")
        if 0 < nanoseconds < MILLISECOND:
            raise ValueError(f'a bare number means nanoseconds; for seconds write "{nanoseconds}s"')
    if nanoseconds < 0:
        raise ValueError("must not be negative")
    if 0 < nanoseconds < MILLISECOND:
        raise ValueError("must be at least 1ms")
    if nanoseconds > _MAX_INTEGER:
        raise ValueError("must be under 292 years")
    return nanoseconds


def read_json(value: object, depth: int = 0) -> object:
    """Any JSON value, copied."""
    value = _spelled(value)
    if isinstance(value, dict | list | tuple) and depth == _MAX_VALUE_NESTING:
        raise ValueError("is nested too deeply")
    if isinstance(value, dict):
        return {read_key(key): read_json(member, depth + 1) for key, member in value.items()}
    if isinstance(value, list | tuple):
        return [read_json(item, depth + 1) for item in value]
    if isinstance(value, str):
        return read_text(value)
    if isinstance(value, float) and math.isfinite(value):
        return float(value)
    if value is None or isinstance(value, int):
        return value
    raise ValueError(expected("JSON throughout", value))


def read_sources(value: object, *, only_compared: bool) -> object:
    """As `read_json`, but a constant reaches the task as it was written, or is refused."""
    if value is None:
        raise ValueError("must not be null: leave the key out, or write {value: null} for the constant")
    copied = read_json(value)
    for scalar in _scalars_in(value):
        if isinstance(scalar, _Rounded):
            raise ValueError(_too_precise(scalar.text))
        if isinstance(scalar, Unquoted):
            _require_plain_number(scalar, only_compared)
    return copied


def _scalars_in(value: object) -> Iterator[object]:
    if isinstance(value, dict | list | tuple):
        for member in value.values() if isinstance(value, dict) else value:
            yield from _scalars_in(member)
    else:
        yield value


def _require_plain_number(text: Unquoted, only_compared: bool) -> None:
    """1.10 may be a version and 010 a postcode. A comparison with a text fails anyway, so it may say 1.10."""
    number = _spelled(text)
    if isinstance(number, str | bool):
        if _FLOAT.fullmatch(text):
            raise ValueError(_too_precise(text))
    elif isinstance(number, float) and not _is_exact(number, text):
        raise ValueError(_too_precise(text))
    elif _LEADING_ZERO.match(text) or not (
        only_compared or text == repr(number) or _SCIENTIFIC.fullmatch(text)
    ):
        raise ValueError(f'{text} would become {number}: write {number} for the number, or "{text}" for text')


def _too_precise(text: str) -> str:
    return f"the number {quoted(text)} has more digits than can be kept: round it, or write it as text"


def read_key(key: object) -> str:
    if not isinstance(key, str):
        raise ValueError("a key " + expected("text", key))
    return read_text(key)
