"""Patterns, long lists and huge numbers count against the limit of a check, and keep their meaning."""

import json
import subprocess
import sys

import pytest

from dagnats.definition.schemas import compile_schema, require_checkable
from dagnats.errors import InvalidInput
from tests.definition.test_schema_limits import CAPPED, nested, slow

BACKTRACKS = r"^(a|a?)+(?=b)\1$"
TOO_MANY = "checking it against the schema takes too many steps"
LISTS = nested(1, lambda inner: [inner])


def twice(reference):
    return {"oneOf": [{"type": "array", "items": {"$ref": reference}}] * 2}


def closed(inner):
    return {"anyOf": [{"properties": {"a": inner}}], "unevaluatedProperties": False}


TOO_DEEP_TO_REWRITE = {
    "$defs": {"n": twice("#/$defs/n"), "deep": nested({}, lambda inner: {"anyOf": [inner]}, 60)},
    "$ref": "#/$defs/n",
}
NAMED_LIKE_A_KEYWORD = "#/components/schemas/properties"


@pytest.mark.parametrize(
    ("schema", "value", "expected"),
    [
        ({"contains": {"pattern": BACKTRACKS}}, ["a" * 30] * 500, TOO_MANY),
        (nested({}, closed, 30), nested({}, lambda inner: {"a": inner}, 30), TOO_MANY),
        (TOO_DEEP_TO_REWRITE, LISTS, "it does not match the schema"),
        slow({"patternProperties": {BACKTRACKS: False}}, {f"{'a' * 30}{n}": 1 for n in range(99)}, TOO_MANY),
        slow({"pattern": "(?=.*x)a"}, "a" * 400_000, TOO_MANY),
        slow({"items": {"multipleOf": 0.7}}, [7 * 10**4000] * 200, TOO_MANY),
        slow({"items": {"enum": [{"a": n} for n in range(5000)]}}, [{"a": 4999}] * 100_000, TOO_MANY),
        slow({"contains": {"anyOf": [{"const": n} for n in range(5000)]}}, [5001] * 10_000, TOO_MANY),
        slow({"default": twice("#/default"), "$ref": "#/default"}, LISTS, "[[["),
        slow(
            {
                "components": {"schemas": {"properties": twice(NAMED_LIKE_A_KEYWORD)}},
                "$ref": NAMED_LIKE_A_KEYWORD,
            },
            LISTS,
            "[[[",
        ),
        slow(
            {"$ref": "https://json-schema.org/draft/2019-09/schema"},
            nested({"type": 1, "x": "a" * 4_000_000}, lambda inner: {"items": inner}, 100),
            "it does not match the schema",
        ),
    ],
    ids=lambda _: "",
)
def test_a_costly_check_ends(schema, value, expected):
    done = subprocess.run(
        [sys.executable, "-c", CAPPED],
        input=json.dumps([schema, value]),
        capture_output=True,
        text=True,
        timeout=60,
        check=True,
    )
    assert done.stdout.startswith(expected)


PRIVATE_KEYS = {
    "properties": {"_id": {"type": "integer"}},
    "patternProperties": {"^(?!_)": {"type": "string"}},
    "additionalProperties": False,
}


@pytest.mark.parametrize(
    ("schema", "good", "bad", "where"),
    [
        ({"items": {"pattern": r"^(?!\s*$).+"}}, ["a b"] * 5000 + ["x" * 500_000], ["a", " "], "[1]: "),
        ({"pattern": r"^(?:(?!\.\.).)*$"}, "a" * 50_000, "a..b", '"a..b" does not match'),
        (PRIVATE_KEYS, {"_id": 1, "a": "x"}, {"_other": "x"}, "Additional properties"),
        (PRIVATE_KEYS, {}, {"a": 1}, "a: "),
        ({"items": {"enum": list(range(1000))}}, [7] * 200_000, [-1], "[0]: "),
        ({"enum": [{"a": n} for n in range(50)]}, {"a": 49}, {"a": 50}, '{"a":50} is not one of'),
        ({"multipleOf": 7}, 7 * 10**400, 10**400, "1000"),
        ({"type": "object", "example": {"$ref": "x", "allOf": 5}}, {}, 1, "1 is not of type"),
        ({"type": "object", "x-dagnats-meter": 1}, {}, 1, "1 is not of type"),
    ],
    ids=lambda _: "",
)
def test_ordinary_uses_keep_their_verdicts(schema, good, bad, where):
    require_checkable(schema)
    check = compile_schema(schema)
    assert check(json.dumps(good).encode()) == ""
    assert check(json.dumps(bad).encode()).startswith(where)


@pytest.mark.parametrize(
    ("schema", "cause"),
    [
        ({"$defs": {"a": {"const": {}}}, "$ref": "#/$defs/a/const"}, "points at no subschema"),
        (
            {
                "$schema": "http://json-schema.org/draft-07/schema#",
                "$ref": "#/elsewhere",
                "elsewhere": {"anyOf": [{"type": "null"}, {"$ref": "#/elsewhere"}]},
            },
            "cannot be limited",
        ),
    ],
)
def test_a_schema_whose_work_cannot_be_counted_is_refused_but_still_opens(schema, cause):
    with pytest.raises(InvalidInput, match=cause):
        require_checkable(schema)
    assert compile_schema(schema)(b"null") == ""


def test_the_limit_grows_with_the_value():
    check = compile_schema({"items": {"pattern": r"^(?!\s*$).+"}})
    assert check(json.dumps(["x" * 1000] * 2000).encode()) == ""
