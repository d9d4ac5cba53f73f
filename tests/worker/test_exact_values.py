import dataclasses
import json
from collections import deque
from datetime import datetime, timedelta, timezone
from decimal import Decimal
from math import inf, nan
from typing import Annotated, Any

import msgspec
import pydantic
import pytest
from pydantic import BaseModel, PlainSerializer, Secret, SecretBytes, SecretStr

from dagnats.errors import InvalidInput
from dagnats.protocol.codec import decoder_for, encode_value

LOCAL_MEAN_TIME = datetime(1900, 1, 1, tzinfo=timezone(timedelta(minutes=19, seconds=32)))


class Anything(BaseModel):
    held: Any


class Login(BaseModel, frozen=True):
    password: SecretStr


class Pin(Secret[int]):
    def _display(self):
        return "hidden"


class Masked(str):
    def __str__(self):
        return "***"


@dataclasses.dataclass
class Wrapper:
    held: Any


class Payment(BaseModel):
    amount: Decimal = Decimal(0)
    count: int = 0
    rate: float = 0


class Order(msgspec.Struct):
    payment: Payment


def typed(annotation, value, **config):
    return pydantic.create_model("Typed", held=(annotation, ...), __config__=config)(held=value)


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        (Anything(held={"mean": nan, "other": None}), "nan"),
        (Anything(held=[Wrapper({-inf})]), "-inf"),
        (Anything(held=deque([Anything(held=nan)])), "nan"),
        (Anything(held=iter([nan])), "make it a list"),
        (Wrapper([typed(float, inf)]), "inf"),
        (Login(password="a"), "SecretStr in 'password'"),
        (typed(set[Login], {Login(password="a")}), "SecretStr in 'password'"),
        (typed(dict[str, list[SecretBytes]], {"keys": [b"a"]}), "SecretBytes in 'keys'"),
        (typed(Pin, 1234), "Pin in 'held'"),
        (Anything(held=(Wrapper(SecretStr("a")),)), "masked"),
        (Wrapper(SecretStr("a")), "masked"),
        ({1: "a", "1": "b"}, "two keys"),
        (Anything(held={1: "a", "1": "b"}), "two keys"),
        ({True: 1}, "key True"),
        (Anything(held={None: 1}), "key None"),
        ([LOCAL_MEAN_TIME], "whole minutes"),
        (typed(datetime, LOCAL_MEAN_TIME), "whole minutes"),
    ],
)
def test_a_value_that_would_change_is_refused(value, cause):
    with pytest.raises(InvalidInput, match=cause):
        encode_value(value)


REVEALED = Annotated[SecretStr, PlainSerializer(lambda secret: secret.get_secret_value(), when_used="json")]


@pytest.mark.parametrize(
    ("value", "held"),
    [
        (typed(REVEALED, "a"), "a"),
        (typed(SecretStr, ""), ""),
        (typed(Annotated[float, PlainSerializer(lambda _: None, when_used="json")], nan), None),
        (Anything(held=["**********", None]), ["**********", None]),
        (Anything(held=iter([1])), [1]),
        (typed(dict[int, Decimal], {1: Decimal("1.10"), 2: 10**30}), {"1": "1.10", "2": str(10**30)}),
        (Wrapper({1: Masked("a"), 2: 10**30}), {"1": "a", "2": 10**30}),
        (Wrapper(datetime.fromisoformat("2020-01-01T00:00+05:45")), "2020-01-01T00:00:00+05:45"),
    ],
)
def test_a_value_that_json_can_hold_passes(value, held):
    assert json.loads(encode_value(value)) == {"held": held}


@pytest.mark.parametrize(
    ("annotation", "data", "cause"),
    [
        (Payment, b'{"amount": 12345678901234567.89}', "rounded in 'amount'"),
        (Order, b'{"payment": {"amount": 0.12345678901234567890}}', "rounded in 'amount'"),
        (list[Payment], b'[{"count": 9007199254740993.0}]', "rounded in 'count'"),
        (Anything, b'{"held": 1e999}', "out of range"),
    ],
)
def test_a_number_that_a_model_would_round_is_refused(annotation, data, cause):
    with pytest.raises(InvalidInput, match=cause):
        decoder_for(annotation)(data)


def test_numbers_that_a_model_can_hold_are_read():
    data = b'{"amount": 19.90, "count": %d, "rate": 0.12345678901234567890}' % 10**30
    assert decoder_for(Payment)(data) == Payment(amount="19.9", count=10**30, rate=0.12345678901234568)


def test_a_long_number_in_a_float_field_is_not_blamed_on_an_equal_decimal():
    class Loan(BaseModel):
        rate: float
        fee: Decimal

    decode = decoder_for(Loan)
    assert decode(b'{"rate":0.10000000000000001,"fee":0.1}') == Loan(rate=0.1, fee=Decimal("0.1"))
    for rate in (b"0.1", b"0.10000000000000001"):
        with pytest.raises(InvalidInput, match="rounded in 'fee'"):
            decode(b'{"rate":%s,"fee":0.10000000000000001}' % rate)


def test_a_model_serializer_may_write_nan_as_null():
    class Reading(BaseModel):
        level: float

        @pydantic.model_serializer(when_used="json")
        def write(self):
            return {"level": None if self.level != self.level else self.level}

    assert encode_value(Reading(level=nan)) == b'{"level":null}'


def test_nan_that_a_serializer_lets_through_is_refused():
    class Price(BaseModel):
        amount: Annotated[float, PlainSerializer(lambda amount: round(amount, 2), when_used="json")]

    class Tagged(BaseModel):
        amount: float

        @pydantic.model_serializer(when_used="json", mode="wrap")
        def write(self, inner):
            return inner(self) | {"version": 1}

    class Order(BaseModel):
        prices: list[Price]

    for value in (Price(amount=nan), Tagged(amount=nan), Order(prices=[Price(amount=inf)])):
        with pytest.raises(InvalidInput, match="has no JSON form"):
            encode_value(value)
