"""Limits on the work of a JSON Schema check. They count steps, not time, so every replay agrees."""

import re
from collections import Counter
from collections.abc import Callable
from contextvars import ContextVar
from graphlib import TopologicalSorter
from itertools import product
from typing import Any
from urllib.parse import unquote

import msgspec

from dagnats.definition.pattern_width import pattern_width
from dagnats.errors import InvalidInput

Schema = dict[str, Any]

METER = "x-dagnats-meter"
_BASE_STEPS = 200_000
_STEPS_PER_BYTE = 2
_MAX_UNEVALUATED_DEPTH = 10
_UNMETERED_UNEVALUATED_DEPTH = 4
_UNMETERED_ENUM = 8
_MAX_TARGETS = 2000
_MAX_COMPARISONS = 1_000_000
_BRANCHES_PER_STEP = 64
_LONG_LIST = 512
_MAX_LONG_LIST_STEPS = 1_000_000
_BASE_PATTERN_WORK = 1 << 27  # characters times the pattern's width
_UNMETERED_WIDTH = 128
_BACKTRACKS_PER_STEP = 16
_BACKTRACK_LIMITS = (16, 256, 4096, 65_536, 1_000_000)  # the last is the library's own

_REFERENCES = ("$ref", "$dynamicRef", "$recursiveRef")
_UNEVALUATED = {"unevaluatedProperties", "unevaluatedItems"}
_DATA = {"const", "enum", "dependentRequired", "$vocabulary"}
_BY_NAME = {"properties", "patternProperties", "dependentSchemas", "dependencies", "$defs", "definitions"}
_BY_NAME |= {"schemas"}  # of OpenAPI's `components`
_BESIDE_OLD_REFERENCE = {"$ref", "$schema", "definitions", "$defs", "components"}
_BY_KEY_PATTERN = {"patternProperties", "additionalProperties"}
_IN_PLACE = {"allOf", "anyOf", "oneOf", "not", "if", "then", "else"}
_OLD_DRAFT = re.compile(r"draft-0[467]")
_POINTER_TO_BRANCH = re.compile(r"/(anyOf|oneOf)/(\d+)(?=/|$)")
_BACKTRACKING = re.compile(r"\(\?<?[=!]|\\[1-9k]")
_SCANNING_LOOK_AROUND = re.compile(r"\(\?<?[=!][^)]{0,200}[*+]")
_HUGE_NUMBER = re.compile(rb"(?<!\d)\d{310}")
_LONG_NUMBER = re.compile(rb"\d{20}")
_STRING_OR_LONG_NUMBER = re.compile(rb'("(?:[^"\\]|\\.)*+")|(?<![\d.])(\d{15})\d{5,}')


class Budget:
    """The steps left to the checks inside a `with` block."""

    def __init__(self, payload_bytes: int) -> None:
        self.steps = _BASE_STEPS + _STEPS_PER_BYTE * payload_bytes
        self.pattern_work = _BASE_PATTERN_WORK + _UNMETERED_WIDTH * payload_bytes
        self.long_list_steps = _MAX_LONG_LIST_STEPS  # a larger value gets no more of these

    def __enter__(self) -> "Budget":
        self._token = _budget.set(self)
        return self

    def __exit__(self, *_: object) -> None:
        _budget.reset(self._token)

    @property
    def is_spent(self) -> bool:
        return self.steps < 0 or self.pattern_work < 0 or self.long_list_steps < 0


_budget: ContextVar[Budget] = ContextVar("schema_budget")


class Meter:
    """A keyword that fails once the budget is spent, so that the costly keyword after it is not checked."""

    def __init__(self, _parent: object, costly: Schema, _path: object) -> None:
        self._steps: int = costly.get("steps", 1)
        self._is_long_list = "long" in costly
        self._divides = "multipleOf" in costly
        self._pattern = _Pattern(costly["pattern"]) if "pattern" in costly else None
        self._key_patterns = [_Pattern(each) for each in costly.get("keys", ())]

    def validate(self, instance: object) -> None:
        budget = _budget.get()
        budget.steps -= self._steps + (len(instance) >> 3 if isinstance(instance, list | dict | str) else 0)
        if self._is_long_list:
            budget.long_list_steps -= self._steps
        if self._divides and isinstance(instance, int):
            budget.steps -= instance.bit_length() ** 2 >> 11
        if self._pattern and isinstance(instance, str):
            self._pattern.charge(instance, budget)
        if self._key_patterns and isinstance(instance, dict):
            for pattern, key in product(self._key_patterns, instance):
                pattern.charge(key, budget)
        if budget.is_spent:
            raise ValueError("too many steps")


class _Pattern:
    def __init__(self, pattern: str) -> None:
        self._pattern = pattern
        self._backtracks = bool(_BACKTRACKING.search(pattern))
        self._is_wide = pattern_width(pattern) > _UNMETERED_WIDTH
        self._widths: dict[int, int] = {}
        self._scans = bool(_SCANNING_LOOK_AROUND.search(pattern))
        self._validators: dict[int, Any] = {}

    def charge(self, text: str, budget: Budget) -> None:
        if self._is_wide:
            if (bits := len(text).bit_length()) not in self._widths:
                self._widths[bits] = pattern_width(self._pattern, 1 << bits)
            budget.pattern_work -= len(text) * self._widths[bits]
        if self._backtracks:
            self._charge_backtracking(text, budget)

    def _charge_backtracking(self, text: str, budget: Budget) -> None:
        """The library does not tell how often a match backtracked, so it is tried under rising limits."""
        each = 1 + (len(text) >> 6 if self._scans else 0)  # each attempt may read the rest of the text
        for limit in _BACKTRACK_LIMITS:
            budget.steps -= limit * each // _BACKTRACKS_PER_STEP
            if budget.is_spent or self._ends_within(limit, text):
                return

    def _ends_within(self, limit: int, text: str) -> bool:
        import jsonschema_rs

        if limit not in self._validators:
            options = jsonschema_rs.FancyRegexOptions(backtrack_limit=limit)
            self._validators[limit] = jsonschema_rs.validator_for(
                {"pattern": self._pattern}, pattern_options=options
            )
        try:
            self._validators[limit].validate(text)
        except jsonschema_rs.ValidationError as error:
            return not isinstance(error.kind, jsonschema_rs.ValidationErrorKind.BacktrackLimitExceeded)
        return True


def may_loop(schema: Any) -> bool:
    """Whether references may lead back to themselves for the same value; true if it is hard to tell.

    Only then can a verdict take exponential time: elsewhere the library remembers each reference's result.
    """
    pending = {"#"}

    def collect(node: Schema) -> Schema:
        pending.update(node[key] for key in _REFERENCES if isinstance(node.get(key), str))
        if isinstance(node.get("$id", node.get("id")), str) and node != schema:
            pending.add("another base")
        return node

    _rewrite(schema, collect)
    try:
        TopologicalSorter({each: _references_in_place(_resolve(schema, each)) for each in pending}).prepare()
    except (LookupError, TypeError, ValueError):  # a CycleError is a ValueError
        return True
    return False


def _resolve(schema: Any, reference: str) -> Any:
    start, *parts = unquote(reference).split("/")
    if start != "#":
        raise LookupError(reference)
    for part in parts:
        schema = schema[int(part) if isinstance(schema, list) else part.replace("~1", "/").replace("~0", "~")]
    return schema


def _references_in_place(node: Any) -> list[str]:
    if isinstance(node, list):
        return [reference for each in node for reference in _references_in_place(each)]
    if not isinstance(node, dict):
        return []
    inner = [node[key] for key in _IN_PLACE & node.keys()]
    inner += [list(dict(node.get(key, {})).values()) for key in ("dependentSchemas", "dependencies")]
    return [node[key] for key in _REFERENCES if key in node] + _references_in_place(inner)


def metered(schema: Any, *, references: bool, numbers: bool) -> Any:
    """The same schema with a `Meter` ahead of each costly keyword. It is equal if there is none."""
    ignores_siblings = _is_old_draft(schema)
    nests_unevaluated = _unevaluated_depth(schema) > _UNMETERED_UNEVALUATED_DEPTH

    def meter(node: Schema) -> Schema:
        if not isinstance(node.get("allOf", []), list):  # an example, say, and no schema
            return node
        if ignores_siblings and isinstance(node.get("$ref"), str):
            if not references:
                return node
            node = {key: node[key] for key in node.keys() & _BESIDE_OLD_REFERENCE}
        costly: Schema = {}
        moved = [key for key in _REFERENCES if references and isinstance(node.get(key), str)]
        if _is_costly(node.get("pattern")):
            costly["pattern"] = node["pattern"]
            moved.append("pattern")
        if numbers and isinstance(node.get("multipleOf"), int | float):
            costly["multipleOf"] = True
            moved.append("multipleOf")
        by_pattern = node.get("patternProperties")
        if isinstance(by_pattern, dict) and (keys := list(filter(_is_costly, by_pattern))):
            costly["keys"] = keys
        if steps := _branches(node) // _BRANCHES_PER_STEP:
            costly["steps"] = steps
            moved += node.keys() & {"enum"}
        if _subschemas(node) >= _LONG_LIST:
            costly["long"] = True
        if not (costly or moved or (nests_unevaluated and _UNEVALUATED & node.keys())):
            return node
        after = [{key: node.pop(key)} for key in moved]
        if "keys" in costly:  # the library checks these before `allOf`
            together = {key: node.pop(key) for key in node.keys() & _BY_KEY_PATTERN}
            named = node.get("properties")
            after.append(
                together | {"properties": {name: {} for name in named}}
                if isinstance(named, dict)
                else together
            )
        return node | {"allOf": [*node.get("allOf", ()), {METER: costly}, *after]}

    return _rewrite(schema, meter)


def _is_costly(pattern: object) -> bool:
    if not isinstance(pattern, str):
        return False
    return bool(_BACKTRACKING.search(pattern)) or pattern_width(pattern) > _UNMETERED_WIDTH


def _branches(node: Schema) -> int:
    """How many alternatives are tried one by one. In an `enum` only objects and arrays are slow."""
    values = node["enum"] if isinstance(node.get("enum"), list) else ()
    slow = sum(isinstance(each, dict | list) for each in values)
    size_bytes = _BRANCHES_PER_STEP // 2 if slow > _UNMETERED_ENUM else 0  # each comparison also holds memory
    return size_bytes * slow + _subschemas(node)


def _subschemas(node: Schema) -> int:
    return sum(len(node[key]) for key in ("allOf", "anyOf", "oneOf") if isinstance(node.get(key), list))


def _unevaluated_depth(node: Any) -> int:
    if isinstance(node, dict):
        return bool(_UNEVALUATED & node.keys()) + _unevaluated_depth(list(node.values()))
    return max(map(_unevaluated_depth, node), default=0) if isinstance(node, list) else 0


def has_huge_number(payload: bytes) -> bool:
    return bool(_HUGE_NUMBER.search(payload))


def references_in(schema: Any) -> set[str]:
    found: set[str] = set()

    def collect(node: Schema) -> Schema:
        found.update(node[key] for key in _REFERENCES if isinstance(node.get(key), str))
        return node

    _rewrite(schema, collect)
    return found


def points_at_data(reference: str) -> bool:
    """Whether it makes a schema of what `_rewrite` takes for a value or for a map of names."""
    parts = iter(unquote(reference.partition("#")[2]).split("/")[1:])
    return any(part in _DATA or (part in _BY_NAME and next(parts, None) is None) for part in parts)


def with_opaque_branches(schema: Any, *, merged: bool) -> Any:
    """The same schema, whose `anyOf` and `oneOf` errors do not hold the errors inside their branches.

    The library collects those to any depth, and none shows in the message. With `merged`, the branches
    count as one: the value is copied once, but an error does not tell no match from several.
    """
    old = _is_old_draft(schema)
    inside = "not/not" if old else "if"

    def opaque(branch: Any) -> Schema:
        # Draft 4 has no `if`; `not` would hide from `unevaluatedProperties` what the branch evaluated.
        return {"not": {"not": branch}} if old else {"if": branch, "else": False}

    def hide(node: Schema) -> Schema:
        for key in ("anyOf", "oneOf"):
            if isinstance(branches := node.get(key), list):
                node[key] = [opaque({key: branches})] if merged else list(map(opaque, branches))
        for key in _REFERENCES:
            if isinstance(node.get(key), str):
                base, mark, pointer = node[key].partition("#")
                moved = rf"/\1/0/{inside}/\1/\2" if merged else rf"/\1/\2/{inside}"
                node[key] = base + mark + _POINTER_TO_BRANCH.sub(moved, pointer)
        return node

    return _rewrite(schema, hide)


def most_branches(schema: Any) -> int:
    counts = [0]

    def count(node: Schema) -> Schema:
        if isinstance(node.get("oneOf"), list):
            counts.append(len(node["oneOf"]))
        return node

    _rewrite(schema, count)
    return max(counts)


def require_few_targets(schema: Any) -> None:
    """A chain of references takes quadratic time to compile."""
    targets = references_in(schema)
    if len(targets) > _MAX_TARGETS:
        raise InvalidInput(f"it has {len(targets)} different references, and the limit is {_MAX_TARGETS}")


def require_shallow_unevaluated(schema: Any) -> None:
    """Each level evaluates all those inside it again."""

    def depth(node: Any) -> int:
        if isinstance(node, list):
            return max(map(depth, node), default=0)
        if not isinstance(node, dict):
            return 0
        return bool(_UNEVALUATED & node.keys()) + depth([node[key] for key in _IN_PLACE & node.keys()])

    def check(node: Schema) -> Schema:
        if _UNEVALUATED & node.keys() and depth(node) > _MAX_UNEVALUATED_DEPTH:
            raise InvalidInput(
                f"unevaluatedProperties or unevaluatedItems is nested more than {_MAX_UNEVALUATED_DEPTH} "
                "levels deep for one value, which takes too long to check"
            )
        return node

    _rewrite(schema, check)


def has_too_many_close_numbers(payload: bytes, value: object) -> bool:
    """`uniqueItems` compares each pair of items that differ only in what a float cannot hold."""
    if len(_LONG_NUMBER.findall(payload)) ** 2 <= _MAX_COMPARISONS:
        return False
    comparisons, pending = 0, [value]
    while pending and comparisons <= _MAX_COMPARISONS:
        if isinstance(each := pending.pop(), dict):
            pending += each.values()
        elif isinstance(each, list):
            pending += each
            if len(each) > 15:  # shorter arrays cost a few comparisons an item
                items = {msgspec.json.encode(item, order="sorted") for item in each}
                rounded = Counter(_STRING_OR_LONG_NUMBER.sub(rb"\1\2", item) for item in items)
                comparisons += sum(count * (count - 1) // 2 for count in rounded.values())
    return comparisons > _MAX_COMPARISONS


def _is_old_draft(schema: Any) -> bool:
    return isinstance(schema, dict) and bool(_OLD_DRAFT.search(str(schema.get("$schema"))))


def _rewrite(node: Any, change: Callable[[Schema], Schema]) -> Any:
    """A copy with each subschema changed, innermost first. A reference may point under any unknown key."""
    if isinstance(node, list):
        return [_rewrite(each, change) for each in node]
    if not isinstance(node, dict):
        return node
    copy = {}
    for key, value in node.items():
        if key in _BY_NAME and isinstance(value, dict):
            copy[key] = {name: _rewrite(each, change) for name, each in value.items()}
        else:
            copy[key] = value if key in _DATA else _rewrite(value, change)
    copy.pop(METER, None)  # a user's keyword of this name stays ignored
    return change(copy)
