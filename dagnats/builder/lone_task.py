"""A task that is started by itself."""

from collections.abc import Callable
from typing import Any

from dagnats.builder import options as spell
from dagnats.builder.workflow import Workflow
from dagnats.errors import InvalidInput


def workflow_of(task: Callable[..., Any]) -> Workflow:
    """One step, with the handler's retries, timeout and group."""
    if not hasattr(task, "__dagnats_task__"):
        raise InvalidInput(
            f"cannot start {task!r:.80}: give a workflow's name, as in `flow.name`, a Workflow, "
            "or a function that has @worker.task or @worker.workflow"
        )
    flow = Workflow(f"task.{spell.task_type(task)}")
    flow.step(task, group=getattr(task, "__dagnats_group__", ""))
    return flow
