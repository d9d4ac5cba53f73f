"""A workflow that is built step by step, and gives the same definition as a file."""

from collections.abc import Callable
from typing import Any

import msgspec

from dagnats.dag.parsing import parse_definition


class Workflow:
    def __init__(self, name: str) -> None:
        self.name = name
        self._steps: list[dict[str, Any]] = []

    def step(self, task: Callable[..., Any] | str, *, after: str | None = None) -> str:
        name = task if isinstance(task, str) else getattr(task, "__dagnats_task__", task.__name__)
        self._steps.append({"id": name, "task": name, "depends_on": after and [after]})
        return name

    def definition(self) -> dict[str, Any]:
        """The checked definition, as JSON data. Raises InvalidDefinition with every fault."""
        checked = parse_definition({"name": self.name, "steps": self._steps})
        document: dict[str, Any] = msgspec.json.decode(msgspec.json.encode(checked))
        return document
