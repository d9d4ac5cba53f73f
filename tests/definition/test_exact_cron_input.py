"""A schedule's input reaches its runs as written, or is refused."""

import json

import pytest

from dagnats.definition.scalars import parse_float
from dagnats.definition.triggers import parse_trigger
from dagnats.errors import InvalidInput


def schedule(text):
    cron = {"expression": "@daily", "input": json.loads(text, parse_float=parse_float)}
    return parse_trigger({"id": "daily", "workflow_id": "pay", "cron": cron}).cron


def test_digits_are_kept_or_refused():
    assert schedule('{"rate":0.25}').data == b'{"rate":0.25}'
    assert schedule("null").data == b""
    with pytest.raises(InvalidInput, match=r"cron\.input.*more digits"):
        schedule('{"rate":0.12345678901234567890123}')
