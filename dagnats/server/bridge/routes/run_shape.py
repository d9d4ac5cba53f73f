"""The shape of what `dag.view` makes, for OpenAPI. A test holds the two together."""

from typing import Annotated, Any

from msgspec import Meta, Struct

_Waiting = Annotated[str, Meta(description="What it waits for, in words. Absent if it is moving.")]


class MapItem(Struct, forbid_unknown_fields=True):
    status: str
    attempts: int
    output: Any = None
    error: str = ""


class StepObject(Struct, forbid_unknown_fields=True):
    status: str
    attempts: int
    output: Annotated[Any, Meta(description="Base64 of its JSON, or with `outputs=json` the JSON.")] = None
    error: str = ""
    waiting: _Waiting = ""
    iterations: int = 0
    child_run_id: str = ""
    wake_at: str = ""
    started_at: str = ""
    completed_at: str = ""
    map_instances: list[MapItem] = []


class RunObject(Struct, forbid_unknown_fields=True):
    """A run and its steps."""

    run_id: str
    workflow_id: str
    revision: str
    status: str
    created_at: str
    root_run_id: str
    trace_id: str
    steps: dict[str, StepObject]
    input: Any = None
    output: Any = None
    error: str = ""
    waiting: _Waiting = ""
    completed_at: str = ""
    deadline: str = ""
    parent_run_id: str = ""
    parent_step_id: str = ""
    priority_offset: int = 0
    trace_parent: str = ""
    dynamic_steps: list[dict[str, Any]] = []
