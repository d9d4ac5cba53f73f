"""A digest must be the same in every process, or a replay elsewhere is a mismatch."""

import enum
from dataclasses import dataclass

import pytest
from msgspec import Struct
from pydantic import BaseModel

from dagnats import TaskContext
from dagnats.worker.functions.callables import digest, invocation_of


class Colour(enum.Enum):
    RED = "red"
    BLUE = "blue"


@dataclass(frozen=True)
class Tag:
    name: str


@dataclass
class Tagged:
    tags: object


def in_order(*members):
    """A set that iterates so, as one may in a process with another hash seed."""
    return type("Ordered", (frozenset,), {"__iter__": lambda _: iter(members)})(members)


@pytest.mark.parametrize("members", [(Colour.RED, Colour.BLUE), (Tag("a"), Tag("b")), (1, "a"), (None, "a")])
@pytest.mark.parametrize("wrap", [lambda each: each, lambda each: {1: [each]}, Tagged])
def test_the_order_of_a_set_does_not_count_but_its_members_do(members, wrap):
    assert digest(wrap(in_order(*members))) == digest(wrap(in_order(*reversed(members))))
    assert digest(wrap(in_order(*members))) != digest(wrap(in_order(members[0])))


def test_sets_of_sets_have_one_order():
    one, other = frozenset({1}), frozenset({2})
    assert digest(in_order(one, other)) == digest(in_order(other, one))


def test_a_set_beside_keys_that_are_not_text():
    assert list({0, 8}) != list({8, 0})
    assert digest({1: {0, 8}}) == digest({1: {8, 0}})


def test_a_value_keeps_its_digest_when_it_gets_a_type():
    class AsStruct(Struct):
        tags: set[int]

    class AsModel(BaseModel):
        tags: set[int]

    values = {"tags": [0, 8]}, Tagged({8, 0}), AsStruct({8, 0}), AsModel(tags={8, 0})
    assert len(set(map(digest, values))) == 1


def test_what_is_not_json_is_left_out_and_the_rest_counts():
    assert digest([object(), 1]) == digest([object(), 1]) != digest([object(), 2])


def test_only_a_task_context_is_passed_for_its_parameter():
    class TaskContextData:
        pass

    def step(data: TaskContextData, quoted: "TaskContextData", context: TaskContext | None):
        return data, quoted, context

    assert invocation_of(step, (1, 2))(3) == (1, 2, 3)
