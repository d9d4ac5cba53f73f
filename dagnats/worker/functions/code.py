"""A workflow function as a worker holds it, and how an execution of it begins."""

import contextvars
from collections.abc import Awaitable, Callable
from typing import Any

from dagnats.builder.function import WorkflowFunction
from dagnats.errors import InvalidInput, PermanentError
from dagnats.protocol import functions
from dagnats.worker.functions.context import WorkflowContext
from dagnats.worker.functions.execution import MISMATCH, Execution
from dagnats.worker.functions.history import RunLogs
from dagnats.worker.handler import Handler
from dagnats.worker.hooks import Hooks
from dagnats.worker.transport import AssignedTask


class FunctionCode:
    def __init__(self, workflow: WorkflowFunction[Any, Any], concurrency: int) -> None:
        self.workflow = workflow
        self.handler = Handler(workflow._function, functions.task_type(workflow.name), concurrency, "")
        if not self.handler.is_async:
            raise InvalidInput(f"workflow {workflow.name}: a workflow function must be `async def`")
        self._variables = contextvars.Context()
        self.hooks = Hooks()  # those of its worker, once that runs

    def prepare(self) -> None:
        """When its worker starts."""
        self.handler.resolve_types()
        self._variables = contextvars.copy_context()

    def start(
        self, execution: Execution, data: bytes, run_id: str, logs: RunLogs, turn: AssignedTask | None = None
    ) -> None:
        def log_fields() -> dict[str, object]:
            fields: dict[str, object] = {"run_id": run_id, "step_id": functions.STEP_ID}
            if turn is not None:
                fields |= {"worker_id": turn.worker_id, "traceparent": turn.header("traceparent")}
            return fields

        context = WorkflowContext(execution, self.workflow, run_id, logs, log_fields, self.hooks.resources)
        try:
            call: Callable[[], Awaitable[Any]] = self.handler.bind(data, context)
        except PermanentError as error:
            if execution.steps.by_id:
                execution.mismatch = f"{MISMATCH}: {error}"
            else:
                execution.fail(str(error))
            return
        execution.start(call, self._variables.copy())
