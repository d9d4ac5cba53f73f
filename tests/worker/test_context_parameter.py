"""Which parameter of a handler gets the context."""

from dataclasses import dataclass
from typing import Protocol, TypedDict

import pytest

from dagnats import TaskContext
from dagnats.worker.handler import Handler


@dataclass
class WorkflowContext:
    tenant: str


class TaskContextData(TypedDict):
    tenant: str


class TaskContextLike(Protocol): ...


def given(kind, data):
    def handle(value: kind):
        return value

    handler = Handler(handle, "a", 1, "")
    handler.resolve_types()
    return handler.bind(data, "the context")()


@pytest.mark.parametrize(
    ("kind", "expected"),
    [
        (WorkflowContext, WorkflowContext("a")),
        ("WorkflowContext | None", WorkflowContext("a")),
        (TaskContextData, {"tenant": "a"}),
        (dict[str, TaskContextData | str], {"tenant": "a"}),
    ],
)
def test_an_input_may_have_a_name_like_a_contexts(kind, expected):
    assert given(kind, b'{"tenant": "a"}') == expected


@pytest.mark.parametrize("kind", [TaskContext, TaskContext | None, TaskContextLike, "unimported.TaskContext"])
def test_a_stand_in_gets_the_context(kind):
    assert given(kind, b"{}") == "the context"
