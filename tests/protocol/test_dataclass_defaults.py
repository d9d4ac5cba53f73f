from dataclasses import dataclass, field

import msgspec
import pytest

from dagnats.protocol.codec import decoder_for, encode_value


@pytest.mark.parametrize("options", [{}, {"frozen": True}, {"slots": True}])
def test_a_field_that_took_its_default_is_passed_on(options):
    @dataclass(**options)
    class Line:
        count: int = 1
        sku: str = "none"
        tags: list[str] = field(default_factory=list)

    class Order(msgspec.Struct):
        lines: dict[str, list[Line]]

    order = decoder_for(Order)(b'{"lines":{"a":[{"sku":"x"}]}}')
    assert encode_value(order) == encode_value(Order({"a": [Line(sku="x")]}))
