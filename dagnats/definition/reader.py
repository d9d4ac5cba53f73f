"""Reads a document written by a person into any struct, and finds all its faults at once.

The struct's annotations, with the marks of `constraints`, are the whole format. Keys match in any letter
case and null means absent, but for sources. A faulty value is replaced by a blank one, so that the
caller's checks across fields can still run.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from types import NoneType, UnionType
from typing import Annotated, Any, TypeVar, Union, get_args, get_origin

import msgspec
from msgspec import NODEFAULT, Struct

from dagnats.definition import scalars
from dagnats.definition.constraints import (
    CONSTANT,
    DURATION,
    SECOND_FORMAT,
    Default,
    MaxLength,
    OneOf,
    Rule,
    Sources,
    nearest,
    quoted,
)
from dagnats.errors import InvalidDefinition

_MAX_FAULTS = 1000

_S = TypeVar("_S", bound=Struct)


class Faults:
    """The faults of one document: for each path the first, and none inside a value that has one."""

    def __init__(self, whole: str) -> None:
        self._whole = whole  # stands for the empty path
        self._problems: dict[str, str] = {}

    def add(self, path: str, problem: str) -> None:
        if self.covers(path):
            return
        if len(self._problems) == _MAX_FAULTS:
            raise InvalidDefinition([*self._lines(), f"{self._whole}: stopped after {_MAX_FAULTS} faults"])
        self._problems[path] = problem

    def covers(self, path: str) -> bool:
        """Whether the value at `path`, or one that holds it, has a fault."""
        if not self._problems:
            return False
        holders = (path[:end] for end, character in enumerate(path) if character in ".[")
        return any(place in self._problems for place in ("", path, *holders))

    def raise_if_any(self) -> None:
        if self._problems:
            raise InvalidDefinition(self._lines())

    def _lines(self) -> list[str]:
        return [f"{path or self._whole}: {problem}" for path, problem in self._problems.items()]


def read_struct(kind: type[_S], document: object, faults: Faults, *, first_format: bool = False) -> _S:
    """The document as a `kind`, to be trusted only if `faults` stays empty.

    With `first_format`, the keys that came later are unknown, and no hint names them.
    """
    result: _S = _reading(kind, first_format).read(document, "", faults)
    return result


def member_path(path: str, key: object) -> str:
    if isinstance(key, str) and len(key) <= 140 and key.replace("-", "_").removeprefix("$").isidentifier():
        return f"{path}.{key}" if path else key
    return f"{path}[{quoted(str(key))}]"


@dataclass(frozen=True, slots=True)
class _Reading:
    """How one annotation is read. `convert` raises ValueError for a value of the wrong kind."""

    convert: Callable[[Any, str, Faults], Any]
    blank: Any
    rules: tuple[Rule, ...]
    default: Any

    def read(self, value: object, path: str, faults: Faults) -> Any:
        try:
            result = self.convert(value, path, faults)
        except InvalidDefinition:
            raise
        except ValueError as error:
            faults.add(path, str(error))
            return self.blank
        if result == self.default:
            return self.default  # the very object, which msgspec then leaves out of what it stores
        for rule in self.rules:
            if problem := rule(result):
                faults.add(path, problem)
        return result


_SCALARS: dict[object, tuple[Callable[[object], object], object]] = {
    str: (scalars.read_text, ""),
    int: (scalars.read_integer, 0),
    float: (scalars.read_float, 0.0),
    bool: (scalars.read_boolean, False),
    Any: (scalars.read_json, None),
}


def unpack(annotation: Any, default: Any = NODEFAULT) -> tuple[Any, list[Any], Any]:
    """A field's type, its marks, and its value when absent."""
    if get_origin(annotation) in (Union, UnionType):  # only ever `X | None`
        [annotation] = (member for member in get_args(annotation) if member is not NoneType)
    kind, *marks = get_args(annotation) if get_origin(annotation) is Annotated else (annotation,)
    return kind, marks, next((mark.value for mark in marks if isinstance(mark, Default)), default)


def _reading(annotation: Any, first_format: bool, default: Any = NODEFAULT) -> _Reading:
    kind, marks, default = unpack(annotation, default)
    convert, blank = _converter(kind, marks, first_format)
    rules = tuple(mark for mark in marks if isinstance(mark, Rule))
    return _Reading(convert, blank if default is NODEFAULT else default, rules, default)


def _converter(
    kind: Any, marks: list[object], first_format: bool
) -> tuple[Callable[[Any, str, Faults], Any], object]:
    limit = next((mark.count for mark in marks if isinstance(mark, MaxLength)), None)
    container = get_origin(kind)
    if container is dict:
        return partial(_read_mapping, _reading(get_args(kind)[1], first_format), limit), {}
    if container in (list, tuple):
        return partial(_read_list, container, _reading(get_args(kind)[0], first_format), limit), container()
    if kind not in _SCALARS:
        blanks = {field.name: field.reading.blank for field in _fields(kind, first_format).values()}
        return partial(_read_fields, kind, first_format), kind(**blanks)
    read, blank = _SCALARS[kind]
    for mark in marks:
        if mark is DURATION:
            read = scalars.read_duration
        elif isinstance(mark, OneOf):
            read = partial(scalars.read_word, mark.words, unlisted=mark.unlisted)
        elif mark is CONSTANT:
            read = partial(scalars.read_sources, only_compared=False)
        elif isinstance(mark, Sources):
            read = partial(scalars.read_sources, only_compared=mark.form == "condition")
    return lambda value, path, faults: read(value), blank


def _require_length(entries: Any, limit: int | None) -> None:
    if limit is not None and len(entries) > limit:
        raise ValueError(f"has {len(entries)} entries, and the limit is {limit}")


def _read_list(
    container: type, item: _Reading, limit: int | None, value: object, path: str, faults: Faults
) -> object:
    if not isinstance(value, list | tuple):
        raise ValueError(scalars.expected("a list", value))
    _require_length(value, limit)
    return container(item.read(entry, f"{path}[{index}]", faults) for index, entry in enumerate(value))


def _read_mapping(member: _Reading, limit: int | None, value: object, path: str, faults: Faults) -> object:
    if not isinstance(value, dict):
        raise ValueError(scalars.expected("an object", value))
    _require_length(value, limit)
    return {
        scalars.read_key(key): member.read(entry, member_path(path, key), faults)
        for key, entry in value.items()
        if entry is not None
    }


@dataclass(frozen=True, slots=True)
class _Field:
    name: str
    reading: _Reading
    has_own_default: bool
    null_is_absent: bool


@cache
def _fields(kind: type[Struct], first_format: bool) -> dict[str, _Field]:
    """By the key that a document uses."""
    found = {}
    for info in msgspec.structs.fields(kind):
        marks = unpack(info.type)[1]
        if not (first_format and SECOND_FORMAT in marks):
            reading = _reading(info.type, first_format, info.default)
            null_is_absent = not any(isinstance(mark, Sources) for mark in marks)
            found[info.encode_name] = _Field(info.name, reading, not info.required, null_is_absent)
    return found


def _read_fields(kind: type[Struct], first_format: bool, value: object, path: str, faults: Faults) -> Struct:
    if not isinstance(value, dict):
        raise ValueError(scalars.expected("an object", value))
    fields, prefix = _fields(kind, first_format), f"{path}." if path else ""
    values = {}
    for written, member in value.items():
        key = str(written).lower()
        field = fields.get(key)
        if field is None:
            faults.add(member_path(path, written), _unknown_key(kind, first_format, key[:140]))
        elif (member is None and field.null_is_absent) or (
            member == "" and isinstance(field.reading.default, str)
        ):
            continue
        elif field.name in values:
            faults.add(prefix + key, "is given twice, in different letter case")
        else:
            values[field.name] = field.reading.read(member, prefix + key, faults)
    for key, field in fields.items():
        if not field.has_own_default and field.name not in values:
            values[field.name] = field.reading.blank
            if field.reading.default is NODEFAULT:
                faults.add(prefix + key, "is required")
    return kind(**values)


@lru_cache(maxsize=256)
def _unknown_key(kind: type[Struct], first_format: bool, key: str) -> str:
    known = _fields(kind, first_format)
    for outer, field in known.items():
        inner = field.reading.blank
        if isinstance(inner, Struct) and key in _fields(type(inner), first_format):
            return f"unknown key; it belongs inside {outer!r}"
    if first_format:  # a refused plan's faults are its step's error, which rules 1 keep word for word
        return f"unknown key{nearest(key, known, cutoff=0)}"
    return "unknown key" + (nearest(key, known) or f"; the keys here are {', '.join(known)}")
