import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec import Raw

from dagnats import InvalidInput
from dagnats.definition.paths import MISSING, is_path, lookup, parse_json, raw_at, text_form
from dagnats.protocol.nesting import require_nesting


@pytest.mark.parametrize("data", [b"", Raw(), b"{", b"\xff", b'"\xff"', b"[" * 5000 + b"]" * 5000])
def test_unreadable_payload_is_missing(data):
    assert parse_json(data) is MISSING
    assert raw_at(data, "a") is None


def test_numbers_of_any_size_leave_a_payload_readable():
    assert parse_json(Raw(b'{"id": 1180591620717411303425, "x": 1e999}'))["id"] == 2**70 + 1


def test_null_is_found_and_anything_but_an_object_key_is_a_miss():
    value = {"a": {"b": None, "list": [1]}}
    assert lookup(value, "a.b") is None
    assert [lookup(value, path) for path in ("b", "a.b.c", "a.list.0")] == [MISSING] * 3
    assert lookup(MISSING, "a") is MISSING


def test_raw_value_keeps_its_bytes():
    data = b'{"a": {"b": {"z": 1.50,  "y": "\\u00e9"}, "n": null}}'
    assert bytes(raw_at(data, "a.b")) == b'{"z": 1.50,  "y": "\\u00e9"}'
    assert bytes(raw_at(Raw(data), "a.n")) == b"null"
    assert raw_at(data, "a.n.x") is None


@pytest.mark.parametrize(
    ("text", "spellings"),
    [
        ("1000000", ["1000000", "1e6", '"1000000"', "1000000.0"]),
        ("1" + "0" * 30, ["1e30", "1" + "0" * 30]),
        ("0.00001", ["1e-5", '"0.00001"']),
        ("0", ["-0.0", "0"]),
        ("true", ["true", '"true"']),
        ('{"a":[1,"1"],"b":null}', ['{"b": null, "a": [1.0, "1"]}']),
    ],
)
def test_equal_values_have_one_text_form(text, spellings):
    assert {text_form(parse_json(spelling.encode())) for spelling in spellings} == {text}


def test_text_form_takes_the_deepest_value_that_can_be_read():
    text = '{"a":' * 256 + "1" + "}" * 256
    assert text_form(parse_json(text.encode())) == text


def test_a_path_has_no_empty_part():
    assert [is_path(text) for text in ("a", "a.b c", "", ".a", "a.", "a..b")] == [True] * 2 + [False] * 4


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.lists(st.text('[]{}"\\a'), max_size=5))
def test_nesting_limit_is_exact_whatever_the_strings_hold(strings):
    value = strings
    for _ in range(127):
        value = [*strings, value]
    require_nesting(json.dumps(value).encode())
    with pytest.raises(InvalidInput, match="128 levels"):
        require_nesting(json.dumps({"".join(strings): value}).encode())
