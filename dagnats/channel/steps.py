"""A workflow step that hands its work to an agent."""

import contextlib
import logging
from collections.abc import Awaitable, Callable
from typing import Any

from msgspec import Raw

from dagnats.channel import layout
from dagnats.channel.events import COMPLETE, ERROR, ThreadReader
from dagnats.channel.jobs import Jobs
from dagnats.errors import DagNatsError, InvalidInput, PermanentError
from dagnats.runtime.retry import Backoff, retry_while_unavailable
from dagnats.worker.context import TaskContext
from dagnats.worker.delegation import fields_of, handover_id, publisher_of

log = logging.getLogger("dagnats.worker")


class AgentFailed(DagNatsError):
    """An agent emitted an `error` event."""


def to_agent(agent_name: str) -> Callable[..., Awaitable[Any]]:
    """A handler for the engine's `Worker` that sends the step's input to an agent as a task.

        worker.task("plan")(to_agent("planner"))

    The thread's first `complete` or `error` event ends the step. Each attempt of the step is one thread,
    however often it is delivered.
    """
    layout.require_agent(agent_name)

    async def hand_over(payload: Raw, ctx: TaskContext) -> Any:
        publisher, thread_id = publisher_of(ctx), handover_id(ctx)
        try:
            await retry_while_unavailable(
                lambda: Jobs(publisher, agent_name).submit(thread_id, fields_of(payload)),
                f"cannot hand the step to {agent_name}",
                Backoff(log),
            )
        except InvalidInput as error:
            raise PermanentError(f"cannot hand the step to {agent_name}: {error}") from None
        ctx.logger.info("agent %s has it on thread %s", agent_name, thread_id)
        reader = ThreadReader(publisher.connection, layout.channel_out_subject(agent_name, thread_id))
        async with contextlib.aclosing(reader.read()) as events:
            while True:
                _, event = await anext(events)
                if event.event_type == COMPLETE:
                    return {"message": event.message} if event.data is None else event.data
                if event.event_type == ERROR:
                    raise AgentFailed(f"{agent_name}: {event.message or 'no cause given'}")
                with contextlib.suppress(InvalidInput):  # progress is not worth failing the step for
                    await ctx.stream(event)

    hand_over.__name__ = agent_name  # the task type, unless another is given
    return hand_over
