"""DagNats: a durable DAG workflow engine on NATS JetStream.

The public API is the names exported here and by the subpackages `client`, `testing`, `dispatch` and
`channel`. The other subpackages are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from dagnats.errors import (
    Conflict,
    DagNatsError,
    InvalidDefinition,
    InvalidInput,
    NotFound,
    PermanentError,
    Rejected,
    RetryAfter,
    RunFailed,
    StepFailed,
    TooLarge,
    Unavailable,
)

if TYPE_CHECKING:
    from dagnats.builder import Batch, Debounce, RateLimit, Retry, Step, Workflow
    from dagnats.client import BlockingClient, BlockingRunHandle, Client, RunHandle
    from dagnats.jetstream.options import NatsOptions
    from dagnats.worker import TaskContext, Worker
    from dagnats.worker.functions.context import WorkflowContext

__all__ = [
    "Batch",
    "BlockingClient",
    "BlockingRunHandle",
    "Client",
    "Conflict",
    "DagNatsError",
    "Debounce",
    "InvalidDefinition",
    "InvalidInput",
    "NatsOptions",
    "NotFound",
    "PermanentError",
    "RateLimit",
    "Rejected",
    "Retry",
    "RetryAfter",
    "RunFailed",
    "RunHandle",
    "Step",
    "StepFailed",
    "TaskContext",
    "TooLarge",
    "Unavailable",
    "Worker",
    "Workflow",
    "WorkflowContext",
]

# Loaded on first use, so that the CLI starts quickly and a worker loads only what it needs.
_HOMES = {
    "Batch": "dagnats.builder",
    "BlockingClient": "dagnats.client",
    "BlockingRunHandle": "dagnats.client",
    "Client": "dagnats.client",
    "Debounce": "dagnats.builder",
    "NatsOptions": "dagnats.jetstream.options",
    "RateLimit": "dagnats.builder",
    "Retry": "dagnats.builder",
    "RunHandle": "dagnats.client",
    "Step": "dagnats.builder",
    "TaskContext": "dagnats.worker",
    "Worker": "dagnats.worker",
    "Workflow": "dagnats.builder",
    "WorkflowContext": "dagnats.worker.functions.context",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'dagnats' has no attribute {name!r}")
        return getattr(import_module(_HOMES[name]), name)
