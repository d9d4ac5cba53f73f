"""Reading sources and deciding conditions. A value keeps its bytes: only what is compared is parsed."""

import operator
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any

import msgspec
from msgspec import Raw

from dagnats.core.state import COMPLETED, Run
from dagnats.definition.sources import (
    INPUT,
    STEP,
    Comparison,
    Condition,
    Input,
    Junction,
    Negation,
    Reference,
    Source,
)
from dagnats.protocol import values, wire
from dagnats.protocol.nesting import MAX_NESTING, nests_beyond

_KEYS_SHOWN_MAX = 20
_SHOWN_LENGTH_MAX = 200
_INDEX_DIGITS_MAX = 9
_MISSING = b"!"  # no JSON begins with it
_UNREACHABLE = b"?"
_ORDERS: dict[str, Callable[[Any, Any], bool]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}

_Parts = dict[str, Raw] | list[Raw] | dict[str, bytes] | list[bytes] | None

_decode_parts = msgspec.json.Decoder(dict[str, Raw] | list[Raw]).decode
_decode_exactly = msgspec.json.Decoder(float_hook=Decimal).decode


class Unresolved(Exception):
    """A source has no value, or a condition is in doubt."""


class NoOutput(Unresolved):
    """The source is a step that has no output."""


class Unreachable(Unresolved):
    """The source may have a value, inside a large one. So no fallback can take its place."""


class Resolver:
    """For one step or map item. `local` is what `item` or `failure` names.

    `known` has the values of references that were read before, by their text, as `remember` gives them.
    """

    __slots__ = ("_known", "_local", "_parts", "_run")

    def __init__(self, run: Run, local: bytes = b"", known: Mapping[str, bytes] | None = None) -> None:
        self._run, self._local, self._known = run, local, known
        self._parts: dict[tuple[str, str], _Parts] = {}  # of each root that was split

    def input(self, parsed: Input, *, or_null: bool = False) -> bytes:
        """With `or_null`, a step with no output gives null. Otherwise NoOutput comes before other errors."""
        if not isinstance(parsed, dict):
            return self.value(parsed, or_null=or_null)
        members, error = {}, None
        for name, source in parsed.items():
            try:
                if (member := self._member(source)) is not None:
                    members[name] = member
                    continue
                members[name] = Raw(self.value(source, or_null=or_null))
            except NoOutput:
                raise
            except Unresolved as missing:
                error = error or str(missing)
        if error:
            raise Unresolved(error)
        return values.object_of(members) if self._run.has_stored_values else wire.encode(members)

    def value(self, source: Source, *, or_null: bool = False) -> bytes:
        for each in source[:-1]:
            try:
                return self.read(each)
            except Unreachable:
                raise
            except Unresolved:
                continue
        try:
            return self.read(source[-1])
        except NoOutput:
            if or_null:
                return wire.NULL
            raise

    def read(self, reference: Reference | bytes) -> bytes:
        if isinstance(reference, bytes):
            return reference
        if self._known and (known := self._known.get(reference.text)):
            if known.startswith(_MISSING):
                raise Unresolved(known[1:].decode())
            if known.startswith(_UNREACHABLE):
                raise Unreachable(known[1:].decode())
            return known
        found: bytes | Raw = self._root(reference) or wire.NULL
        for depth, key in enumerate(reference.keys):
            parts = _split(found) if depth else self._split_root(reference, found)
            if isinstance(parts, dict) and key in parts:
                found = parts[key]
            elif isinstance(parts, list) and _is_index(key) and int(key) < len(parts):
                found = parts[int(key)]
            elif parts is None and values.is_stored(found):
                raise Unreachable(values.out_of_reach(reference.text, found))
            else:
                holder = reference.text.rsplit(".", len(reference.keys) - depth)[0]
                raise Unresolved(f"there is no value at {reference.text}: {holder} {_describe(found, parts)}")
        return bytes(found)

    def remember(self, reference: Reference) -> bytes:
        """Its value, or why it has none."""
        try:
            return self.read(reference)
        except Unresolved as missing:
            return (_UNREACHABLE if isinstance(missing, Unreachable) else _MISSING) + str(missing).encode()

    def holds(self, condition: Condition) -> bool:
        match condition:
            case Junction(deciding, parts):
                return deciding == any(self.holds(part) == deciding for part in parts)
            case Negation(part):
                return not self.holds(part)
            case Comparison(left, op, right):
                sides = self._compared(left), self._compared(right)
                verdict = _compare(_parse(sides[0]), op, _parse(sides[1]))
                if verdict is None:
                    raise Unresolved(f"cannot decide {_shown(left, sides[0])} {op} {_shown(right, sides[1])}")
                return verdict
        data = self._compared(condition)
        if not isinstance(flag := _parse(data), bool):
            raise Unresolved(f"{_shown(condition, data)} is not a boolean")
        return flag

    def _compared(self, source: Source) -> bytes:
        if values.is_stored(data := self.value(source)):
            raise Unreachable(values.out_of_reach(_names(source), data))
        return data

    def _member(self, source: Source) -> bytes | Raw | None:
        """A short cut for the commonest source, one key of an object. None leaves it to `value`."""
        first = source[0]
        if isinstance(first, bytes) or len(first.keys) != 1 or self._known:
            return None
        name = first.root, first.step_id
        if name not in self._parts:
            state = self._run.steps.get(first.step_id)
            if first.step_id and (state is None or state.status != COMPLETED):
                return None
            self._parts[name] = _split(self._root(first))
        parts = self._parts[name]
        return parts.get(first.keys[0]) if isinstance(parts, dict) else None

    def _root(self, reference: Reference) -> bytes | Raw:
        if reference.root != STEP:
            return self._run.input_value if reference.root == INPUT else self._local
        state = self._run.steps.get(reference.step_id)
        if state is None or state.status != COMPLETED:
            raise NoOutput(f"step {reference.step_id} has no output")
        return state.output

    def _split_root(self, reference: Reference, data: bytes | Raw) -> _Parts:
        name = reference.root, reference.step_id
        if name not in self._parts:
            self._parts[name] = _split(data)
        return self._parts[name]


def _split(data: bytes | Raw) -> _Parts:
    try:
        parts: dict[str, Raw] | list[Raw] = _decode_parts(data)
    except (ValueError, RecursionError):
        return values.members(bytes(data)) if values.is_stored(data) else None
    return parts


def _is_index(key: str) -> bool:
    return key.isascii() and key.isdecimal() and len(key) <= _INDEX_DIGITS_MAX


def _describe(data: bytes | Raw, parts: _Parts) -> str:
    if parts is None:
        return f"is {_excerpt(bytes(data))}"
    if isinstance(parts, list):
        return f"is an array of {len(parts)}"
    keys = ", ".join(key[:_SHOWN_LENGTH_MAX] for key in list(parts)[:_KEYS_SHOWN_MAX])
    return f"has the keys {keys}{', ...' * (len(parts) > _KEYS_SHOWN_MAX)}" if parts else "has no keys"


def _excerpt(data: bytes) -> str:
    return data[:_SHOWN_LENGTH_MAX].decode(errors="replace") + "..." * (len(data) > _SHOWN_LENGTH_MAX)


def _names(source: Source) -> str:
    return " or ".join(each.text for each in source if isinstance(each, Reference))


def _shown(source: Source, data: bytes) -> str:
    names = _names(source)
    return f"{names} ({_excerpt(data)})" if names else _excerpt(data)


def _parse(data: bytes) -> object:
    try:
        if not nests_beyond(data, MAX_NESTING):  # a fixed bound gives the same answer on every replay
            return _decode_exactly(data)
    except (ValueError, ArithmeticError):
        pass
    raise Unresolved(f"{_excerpt(data)} is too deep or too large to compare")


def _kind(value: object) -> type:
    return Decimal if type(value) is int else type(value)


def _compare(left: object, op: str, right: object) -> bool | None:
    """None if the values cannot be compared in that way."""
    if op == "in":
        if not isinstance(right, list):
            return None
        verdicts = {_compare(left, "==", each) for each in right}
        return True if True in verdicts else None if None in verdicts else False
    is_one_kind = _kind(left) is _kind(right)
    if op in _ORDERS:
        return _ORDERS[op](left, right) if is_one_kind and _kind(left) in (Decimal, str) else None
    if is_one_kind or left is None or right is None:
        return _is_equal(left, right) == (op == "==")
    return None


def _is_equal(left: Any, right: Any) -> bool:
    """Unlike in Python, true is not 1."""
    if _kind(left) is not _kind(right):
        return False
    if isinstance(left, list):
        return len(left) == len(right) and all(map(_is_equal, left, right))
    if isinstance(left, dict):
        return left.keys() == right.keys() and all(_is_equal(left[key], right[key]) for key in left)
    return bool(left == right)
