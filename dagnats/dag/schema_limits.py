"""Limits on the work of a JSON Schema check. They count steps, not time, so every replay agrees."""

import re
from collections import Counter
from collections.abc import Callable
from contextvars import ContextVar
from graphlib import TopologicalSorter
from typing import Any
from urllib.parse import unquote

import msgspec

from dagnats.errors import InvalidInput

Schema = dict[str, Any]

METER = "x-dagnats-meter"
_BASE_STEPS = 200_000
_STEPS_PER_BYTE = 2
_MAX_UNEVALUATED_DEPTH = 10
_MAX_TARGETS = 2000
_MAX_COMPARISONS = 1_000_000

_REFERENCES = ("$ref", "$dynamicRef", "$recursiveRef")
_UNEVALUATED = {"unevaluatedProperties", "unevaluatedItems"}
_DATA = {"const", "enum", "default", "examples", "dependentRequired", "$vocabulary"}
_BY_NAME = {"properties", "patternProperties", "dependentSchemas", "dependencies", "$defs", "definitions"}
_IN_PLACE = {"allOf", "anyOf", "oneOf", "not", "if", "then", "else"}
_OLD_DRAFT = re.compile(r"draft-0[467]")
_POINTER_TO_BRANCH = re.compile(r"/(anyOf|oneOf)/(\d+)(?=/|$)")
_LONG_NUMBER = re.compile(rb"\d{20}")
_STRING_OR_LONG_NUMBER = re.compile(rb'("(?:[^"\\]|\\.)*+")|(?<![\d.])(\d{15})\d{5,}')


class Budget:
    """The steps left to the checks inside a `with` block."""

    def __init__(self, payload_bytes: int) -> None:
        self.steps = _BASE_STEPS + _STEPS_PER_BYTE * payload_bytes

    def __enter__(self) -> "Budget":
        self._token = _budget.set(self)
        return self

    def __exit__(self, *_: object) -> None:
        _budget.reset(self._token)

    @property
    def is_spent(self) -> bool:
        return self.steps < 0


_budget: ContextVar[Budget] = ContextVar("schema_budget")


class Meter:
    """A keyword that fails once the budget is spent, so that no further reference is followed."""

    def __init__(self, *_: object) -> None:
        pass

    def validate(self, instance: object) -> None:
        budget = _budget.get()
        budget.steps -= 1 + (len(instance) >> 3 if isinstance(instance, list | dict | str) else 0)
        if budget.steps < 0:
            raise ValueError("too many steps")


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


def metered(schema: Any) -> Any:
    """The same schema with a `Meter` ahead of each reference."""
    ignores_siblings = _is_old_draft(schema)

    def meter(node: Schema) -> Schema:
        found = [{key: node.pop(key)} for key in _REFERENCES if isinstance(node.get(key), str)]
        if not found:
            return node
        if ignores_siblings and "$ref" in found[0]:
            node = {key: node[key] for key in ("$schema", "definitions", "$defs") if key in node}
        return node | {"allOf": [*node.get("allOf", ()), {METER: True}, *found]}

    return _rewrite(schema, meter)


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
    targets: set[str] = set()

    def collect(node: Schema) -> Schema:
        targets.update(node[key] for key in _REFERENCES if isinstance(node.get(key), str))
        return node

    _rewrite(schema, collect)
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
    return change(copy)
