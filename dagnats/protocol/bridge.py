"""The bodies of the worker bridge's HTTP routes."""

from typing import Annotated, Any, Final

from msgspec import Meta, Raw, Struct

from dagnats.protocol import wire
from dagnats.protocol.values import Reference

MAX_BATCH: Final = 1000
MAX_LEASE_MS: Final = 300_000
MAX_POLL_MS: Final = 60_000
MAX_WAIT_MS: Final = 3_600_000
MAX_RETRY_AFTER_MS: Final = 365 * 24 * 3_600_000

TaskTypes = Annotated[list[str], Meta(max_length=256)]


class Connect(Struct, omit_defaults=True):
    """A worker's entry in the directory."""

    worker_id: str = ""
    task_types: TaskTypes = []
    max_tasks: Annotated[int, Meta(lt=2**31)] = 1
    language: str = "http"
    pid: Annotated[int, Meta(ge=0, lt=2**32)] = 0
    hostname: str = ""
    version: str = ""
    metadata: dict[str, str] | None = None


class Poll(Struct, omit_defaults=True):
    """A request for tasks. A task is taken away `lease_ms` after the last call about it."""

    task_types: TaskTypes = []
    max_tasks: int = 1
    timeout_ms: int = 5000
    group: str = ""
    lease_ms: Annotated[int, Meta(ge=1000, le=MAX_LEASE_MS)] = MAX_LEASE_MS


class PolledTask(wire.Task, omit_defaults=True, gc=False):
    """A task that the caller now holds."""

    task_type: str = ""
    checkpoint: Raw = wire.ABSENT
    traceparent: str = ""
    tracestate: str = ""
    alone: bool = False  # it was lost twice or more: run no other task beside it
    checkpoint_error: str = ""  # why the step's checkpoint is not in `checkpoint`


class Resolve(Struct, omit_defaults=True, gc=False):
    """An action on a leased task. With `attempt` or `iteration`, it is refused if the task has moved on."""

    action: str = ""
    task_id: str = ""  # in a batch
    attempt: int = 0
    iteration: int | None = None
    output: Raw = wire.ABSENT
    error: str = ""
    failure_type: str = ""
    retry_after_ms: Annotated[int, Meta(ge=0, le=MAX_RETRY_AFTER_MS)] = 0
    traceback: str = ""
    duration_ms: int = 0
    checkpoint: Raw = wire.ABSENT
    data: Raw = wire.ABSENT
    labels: dict[str, Any] | None = None
    run_id: str = ""
    name: str = ""
    timeout_ms: int = 0
    traceparent: Annotated[str, Meta(max_length=512)] = ""


class ForwardedResolve(Resolve, omit_defaults=True, gc=False):
    """From one bridge to another, which has put an output that fits no message in the object store."""

    output_ref: Reference | None = None


class ResolveBatch(Struct):
    """Actions on several tasks, applied in order."""

    resolves: Annotated[list[Resolve], Meta(max_length=MAX_BATCH)]


class Outcome(Struct, omit_defaults=True, frozen=True, gc=False):
    """The status and error that an action of a batch would have got by itself."""

    status: int
    error: str = ""
