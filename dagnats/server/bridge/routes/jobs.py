"""The job queue: tasks for agents, over the agent channel's streams."""

import contextlib
from collections.abc import AsyncGenerator
from typing import Annotated, Any

from aiohttp import web
from msgspec import Meta, Raw, Struct

from dagnats.channel.events import AgentEvent
from dagnats.channel.jobs import Job, Jobs
from dagnats.protocol import names, wire
from dagnats.server.bridge import arrays, sse
from dagnats.server.bridge.access import Access
from dagnats.server.bridge.call import Call
from dagnats.server.bridge.routing import RouteGroup

routes = RouteGroup("jobs", Access.API)

_UNKNOWN_JOB = {400: "The agent's name or the job's id is invalid.", 404: "No such job."}

_Events = AsyncGenerator[tuple[int, AgentEvent], None]


class _Reading(Struct):
    after: Annotated[int, Meta(ge=0, lt=10**18, description="Only events past this event id.")] = 0
    follow: Annotated[bool, Meta(description="Server-sent events, whatever Accept says.")] = False


@routes.add(
    "POST",
    "/agents/{agent}/jobs",
    status=202,
    takes=dict[str, Any],
    headers={"Idempotency-Key": "Submissions with one key make one job."},
)
async def submit_job(call: Call, agent: str, body: dict[str, Raw]) -> Job:
    """Queue a task for an agent. It gets the body, with `type` and `thread_id` set."""
    key = call.request.headers.get("Idempotency-Key")
    job_id = names.derived_id("job", agent, key) if key else names.new_id()
    return await _jobs(call, agent).submit(job_id, body)


@routes.add("GET", "/agents/{agent}/jobs/{job_id}", errors=_UNKNOWN_JOB)
async def get_job(call: Call, agent: str, job_id: str) -> Job:
    """A job's status."""
    return await _jobs(call, agent).get(job_id)


@routes.add("POST", "/agents/{agent}/jobs/{job_id}/messages", status=202, errors=_UNKNOWN_JOB)
async def send_job_message(call: Call, agent: str, job_id: str, body: dict[str, Any]) -> None:
    """Answer a job's question or checkpoint. The body's `type` says which."""
    await _jobs(call, agent).send(job_id, body)


@routes.add(
    "GET",
    "/agents/{agent}/jobs/{job_id}/events",
    errors=_UNKNOWN_JOB,
    headers={"Last-Event-ID": "As `after`, for a stream that reconnects."},
    gives={"application/json": list[AgentEvent], sse.MEDIA_TYPE: str},
)
async def get_job_events(call: Call, agent: str, job_id: str, query: _Reading) -> web.StreamResponse:
    """A job's events as an array, or with `Accept: text/event-stream` live until the job ends."""
    after = sse.last_seen(call, query.after)
    jobs = _jobs(call, agent)
    await jobs.last_event(job_id)  # for a 404, which cannot be sent once the stream is open
    if query.follow or sse.is_accepted(call):
        return await sse.stream(call, _frames(jobs.events(job_id, after=after)))
    return await arrays.stream(call, _items(jobs.events(job_id, after=after, follow=False)))


def _jobs(call: Call, agent: str) -> Jobs:
    return Jobs(call.bridge.store.publisher, agent)


async def _frames(events: _Events) -> AsyncGenerator[bytes, None]:
    async with contextlib.aclosing(events):
        async for seq, event in events:
            yield sse.frame(wire.encode(event), event=event.event_type, id=seq)


async def _items(events: _Events) -> AsyncGenerator[AgentEvent, None]:
    async with contextlib.aclosing(events):
        async for _, event in events:
            yield event
