import dataclasses
import json
from typing import Any

import msgspec
import pydantic
import pytest
from msgspec import Raw

from dagnats.errors import InvalidInput
from dagnats.protocol.codec import decoder_for, encode_value


class Model(pydantic.BaseModel):
    size: float = pydantic.Field(alias="Size")


class Point(msgspec.Struct):
    x: float


@dataclasses.dataclass
class Box:
    point: Point
    model: Model | None


def circular():
    value = []
    value.append(value)
    return value


@pytest.mark.parametrize(
    ("annotation", "value"),
    [
        (Any, {"big": 10**40, "text": "żółć 🙂", "nothing": None}),
        (Box, Box(Point(1.5), Model(Size=2))),
        (list[Model], [Model(Size=1)]),
        (Model | None, None),
        (object, [1]),
    ],
)
def test_values_come_back_as_they_were(annotation, value):
    assert decoder_for(annotation)(Raw(encode_value(value))) == value


def test_raw_json_is_left_untouched():
    text = b'{"b": 1e6,  "a": null}'
    assert encode_value(Raw(text)) == bytes(decoder_for(Raw)(text)) == text
    assert encode_value([Raw(text)]) == b"[%b]" % text


def test_no_data_is_null():
    assert decoder_for(Any)(b"") is None
    assert bytes(decoder_for(Raw)(Raw())) == b"null"


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        ({"a": [float("nan")]}, "nan"),
        (Point(float("inf")), "inf"),
        (Model(Size=float("nan")), "nan"),
        (object(), "type object"),
        ("\ud800", "surrogate"),
        (Raw(b"{oops"), "malformed"),
        ([Raw(b"{oops")], "malformed"),
        (Raw(b'"\xff"'), "utf-8"),
        (circular(), "contains itself"),
        (json.loads("[" * 129 + "]" * 129), "128"),
    ],
)
def test_what_is_not_json_is_refused_with_the_cause(value, cause):
    with pytest.raises(InvalidInput, match=cause):
        encode_value(value)


def test_brackets_in_text_are_not_nesting():
    value = ['\\"[' * 200, "", json.loads("[" * 127 + "]" * 127)]
    assert json.loads(encode_value(value)) == value


@pytest.mark.parametrize(
    ("annotation", "data", "place"),
    [
        (Point, b'{"x": "1"}', "$.x"),
        (Model, b"{}", "$.Size"),
        (Box, b'{"point": {"x": 1}, "model": {}}', "$.model"),
    ],
)
def test_a_mismatch_is_one_line_that_names_the_place(annotation, data, place):
    with pytest.raises(InvalidInput) as caught:
        decoder_for(annotation)(data)
    assert place in str(caught.value)
    assert "\n" not in str(caught.value)
