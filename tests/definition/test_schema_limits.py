"""Schemas whose checks would take exponential time or memory."""

import json
import random
import subprocess
import sys

import jsonschema_rs
import pytest

from dagnats.definition.schema_limits import metered
from dagnats.definition.schemas import _one_line, compile_schema, require_checkable
from dagnats.errors import InvalidInput
from tests.support.play import Play, task

CAPPED = """
import json, resource, sys
from dagnats.definition.schemas import compile_schema, require_checkable
from dagnats.errors import InvalidInput
if sys.platform == "linux":
    resource.setrlimit(resource.RLIMIT_AS, (2 << 30, 2 << 30))
schema, value = json.load(sys.stdin)
try:
    require_checkable(schema)
    print(compile_schema(schema)(json.dumps(value).encode()) or "it matches")
except InvalidInput as error:
    print("refused:", error)
"""
SELF = {"$ref": "#"}


def nested(leaf, wrap, depth=40):
    for _ in range(depth):
        leaf = wrap(leaf)
    return leaf


def tree(keyword):
    node = {"type": "object", "properties": {"a": SELF}}
    return {keyword: [{"type": "integer"}, *(node | {"required": [key]} for key in "abc")]}


def doubling(wrap, last):
    links = {f"d{n}": {"allOf": [wrap({"$ref": f"#/$defs/d{n + 1}"})] * 2} for n in range(40)}
    return {"$defs": links | {"d40": last}, "$ref": "#/$defs/d0"}


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


DEEP = nested("7", lambda inner: {"a": inner, "b": 1, "c": 1})
TWICE = {"allOf": [{"properties": {"a": SELF}}] * 2 + [{"properties": {"z": False}}]}


@pytest.mark.parametrize(
    ("schema", "value", "expected"),
    [
        (tree("oneOf"), DEEP, "not valid under any of the schemas listed in the 'oneOf'"),
        slow(tree("anyOf"), DEEP, "not valid under any of the schemas listed in the 'anyOf'"),
        slow(doubling(lambda ref: ref, SELF), 1, "refused: its references multiply"),
        slow(doubling(lambda ref: ref, {"minimum": 0}), 1, "it matches"),
        slow(doubling(lambda ref: {"properties": {"a": ref}}, {"type": "null"}), DEEP, "is not of type"),
        slow(TWICE, {"a": DEEP, "z": 1}, "finding where takes too many steps"),
        slow(tree("anyOf") | {"unevaluatedProperties": {"type": "integer"}}, DEEP, "not valid"),
        slow(nested({}, lambda inner: {"allOf": [inner], "unevaluatedProperties": False}), {}, "refused"),
        slow({"uniqueItems": True}, [2**70 + n for n in range(20_000)], "nearly equal numbers"),
    ],
    ids=[
        "oneOf",
        "anyOf",
        "loop",
        "doubling",
        "doubling inside",
        "allOf",
        "unevaluated",
        "nested",
        "uniqueItems",
    ],
)
def test_a_costly_check_ends(schema, value, expected):
    assert expected in checked_under_a_cap(schema, value)


def checked_under_a_cap(schema, value):
    case = json.dumps([schema, value])
    done = subprocess.run(
        [sys.executable, "-c", CAPPED], input=case, capture_output=True, text=True, timeout=20
    )
    assert done.returncode == 0, done
    return done.stdout


WIDE = "[ab]*a[ab]{2000}c"


@pytest.mark.parametrize(
    ("schema", "wrap"),
    [
        ({"pattern": WIDE}, str),
        slow({"not": {"pattern": "^[ab]*a(?:[ab]{40}){50}c"}}, str),
        slow({"pattern": "a" + "[ab]" * 2000 + "c"}, str),
        slow({"patternProperties": {WIDE: False}}, lambda text: {text: 1}),
        slow({"items": {"not": {"pattern": WIDE}}}, lambda text: [text[n::400] for n in range(400)]),
    ],
    ids=["repeat", "nested", "written out", "key", "many strings"],
)
def test_a_pattern_that_is_slow_without_backtracking_is_counted(schema, wrap):
    text = "".join(random.Random(0).choices("ab", k=2_000_000))
    assert "too many steps" in checked_under_a_cap(schema, wrap(text))


@pytest.mark.parametrize(
    "pattern",
    [
        "^[a-z0-9]{1,255}$",
        "^.{1,10000}$",
        "^(?:[A-Za-z0-9+/]{4})*(?:[A-Za-z0-9+/]{2}==|[A-Za-z0-9+/]{3}=)?$",
        r"^(?:[A-Za-z0-9+/]{76}\n)*[A-Za-z0-9+/]{0,76}={0,2}$",
        r"^([a-z0-9-]{1,63}\.){1,125}[a-z]{2,63}$",
        "^[^@]{1,64}@[^@]{1,255}$",
        "^(" + "|".join(a + b for a in "ABCDEFGHIJKLMNOP" for b in "ABCDEFGHIJKLMNOP") + ")$",
    ],
    ids=["name", "line", "base64", "base64 lines", "host", "address", "codes"],
)
def test_an_ordinary_pattern_is_not_counted(pattern):
    assert metered({"pattern": pattern}, references=False, numbers=False) == {"pattern": pattern}


def test_a_counted_pattern_gives_its_verdict_on_short_strings():
    check = compile_schema({"items": {"pattern": "[a-z]{3,2000}!"}})
    assert check(json.dumps(["abc!"] * 50_000).encode()) == ""
    assert "does not match" in check(b'["ab!"]')


def test_a_large_value_gets_no_more_tries_of_a_long_list_of_alternatives():
    schema = {"items": {"anyOf": [{"type": "string"}, *({"const": n} for n in range(4999))]}}
    assert "it matches" in checked_under_a_cap(schema, ["x" * 200] * 10_000)
    assert "too many steps" in checked_under_a_cap(schema, ["x" * 200] * 15_000)


@pytest.mark.parametrize("draft", [{}, {"$schema": "http://json-schema.org/draft-04/schema#"}])
@pytest.mark.parametrize(
    "schema",
    [
        tree("oneOf"),
        tree("anyOf"),
        {"not": {"anyOf": [{"type": "string"}, {"type": "object"}]}},
        {"anyOf": [{"type": "integer"}, {"type": "object"}], "properties": {"a": {"$ref": "#/anyOf/0"}}},
        {"anyOf": [{"properties": {"a": {}}}], "unevaluatedProperties": False},
        {"definitions": {"n": {"type": "object"}}, "$ref": "#/definitions/n", "required": ["b"]},
        {"properties": {"oneOf": {"enum": [{"$ref": "#"}]}, "a": SELF}, "type": "object"},
    ],
)
def test_verdicts_and_messages_are_the_librarys_own(schema, draft):
    check, library = compile_schema(schema | draft), jsonschema_rs.validator_for(schema | draft)
    for value in (1, "x", {}, {"a": 1}, {"a": "x"}, {"a": 1, "b": 1}, {"oneOf": SELF}, {"a": {"a": []}}):
        try:
            library.validate(value)
            expected = ""
        except jsonschema_rs.ValidationError as error:
            expected = _one_line(error.instance_path, error.message)
        assert check(json.dumps(value).encode()) == expected


def test_a_long_chain_of_references_is_refused():
    links = {f"d{n}": {"$ref": f"#/$defs/d{n + 1}"} for n in range(2001)}
    with pytest.raises(InvalidInput, match="2001 different references"):
        require_checkable({"$defs": links | {"d2001": {}}})


def test_a_run_under_the_first_rules_keeps_a_verdict_that_the_limits_would_refuse():
    schema, text = {"pattern": "[a-z]{1,1000}"}, "a" * 400_000
    old, new = (Play(task("a"), input=text, input_schema=schema, rules=rules) for rules in (1, 2))
    assert (old.run.status, new.run.status) == ("running", "failed")
