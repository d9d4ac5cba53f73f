"""A workflow step that hands its work to a capability."""

import logging
from collections.abc import Awaitable, Callable
from typing import Any

from msgspec import Raw

from dagnats.dispatch import layout
from dagnats.dispatch.envelopes import Message, Status
from dagnats.dispatch.futures import Futures
from dagnats.errors import DagNatsError, InvalidInput, PermanentError
from dagnats.jetstream.publisher import Publisher
from dagnats.protocol.codec import decoder_for
from dagnats.runtime.retry import Backoff, retry_while_unavailable
from dagnats.store.lazy_connection import create_missing
from dagnats.worker.context import TaskContext
from dagnats.worker.delegation import fields_of, handover_id, publisher_of

log = logging.getLogger("dagnats.worker")

_decode_text = decoder_for(str)


class TaskFailed(DagNatsError):
    """A task's result was not a success."""


def to_capability(
    capability: str, *, timeout: int = 0, max_attempts: int = 0
) -> Callable[..., Awaitable[Any]]:
    """A handler for the engine's `Worker` that dispatches the step's input, and returns the outputs.

        worker.task("review")(to_capability("code.review"))

    Each attempt of the step is one task, however often it is delivered. `timeout` and `max_attempts` go
    into that task.
    """
    layout.require_capability(capability)
    Message(timeout=timeout, max_attempts=max_attempts).validate()

    async def hand_over(payload: Raw, ctx: TaskContext) -> Any:
        publisher = publisher_of(ctx)
        message = Message(
            handover_id(ctx),
            {name: _as_text(bytes(value)) for name, value in fields_of(payload).items()},
            idempotency=ctx.task_id,
            correlation_id=ctx.run_id,
            timeout=timeout,
            max_attempts=max_attempts,
            submitted_by=ctx.worker_id,
            metadata={**ctx.metadata, "workflow": ctx.workflow, "step_id": ctx.step_id},
        )

        async def connect() -> Publisher:
            await create_missing(publisher.connection, layout.STREAMS)
            return publisher

        futures = Futures(connect, layout.result_subject(message.id), strict=True)
        try:
            future = await retry_while_unavailable(
                lambda: futures.start(capability, message),
                f"cannot hand the step to {capability}",
                Backoff(log),
            )
            result = await future.wait()
        except InvalidInput as error:
            raise PermanentError(f"cannot hand the step to {capability}: {error}") from None
        finally:
            futures.close()
        if result.status is not Status.SUCCESS:
            raise TaskFailed(f"{capability}: {result.error or result.status}")
        return result.outputs

    hand_over.__name__ = capability  # the task type, unless another is given
    return hand_over


def _as_text(value: bytes) -> str:
    """A task's inputs are all text, so any other value goes as its JSON."""
    return str(_decode_text(value)) if value.startswith(b'"') else value.decode()
