"""A run's log and streamed output, and the external events that runs wait for."""

import codecs
import contextlib
from collections.abc import AsyncGenerator
from typing import Annotated, Literal

from aiohttp import web
from msgspec import Meta, Raw, Struct

from dagnats.client.approvals import public_payload
from dagnats.client.following import StreamChunk
from dagnats.core.state import LogEntry
from dagnats.errors import InvalidInput
from dagnats.protocol import wire
from dagnats.protocol.codec import require_json
from dagnats.protocol.times import format_time
from dagnats.server.bridge import arrays, sse
from dagnats.server.bridge.access import CONFIG, Access, is_read_only
from dagnats.server.bridge.call import Call
from dagnats.server.bridge.routes.runs import UNKNOWN_RUN
from dagnats.server.bridge.routing import RouteGroup
from dagnats.server.telemetry.function_steps import inline_started_ns
from dagnats.store.runs import SharedEntry

routes = RouteGroup("events", Access.API)


class LoggedEvent(Struct, omit_defaults=True):
    """An entry of a run's log. `timestamp` is when it was stored."""

    seq: int
    timestamp: str
    type: str
    run_id: str
    step_id: str = ""
    attempt_number: int = 0
    iteration: int | None = None
    worker_id: str = ""
    started_at: Annotated[str, Meta(description="When the attempt began, by its worker's clock.")] = ""
    payload: Raw = wire.ABSENT
    payload_bytes: Annotated[int, Meta(description="The size of a payload that was left out.")] = 0


class EventSent(Struct):
    status: Literal["sent"]
    event: str
    sequence: int


class _Output(Struct):
    step: Annotated[str, Meta(description="Only this step's output.")] = ""
    replay: Annotated[bool, Meta(description="Begin at the first chunk, and give each an id.")] = False


class _Following(Struct):
    after: Annotated[int, Meta(ge=0, lt=10**18, description="Only events past this sequence.")] = 0
    follow: Annotated[bool, Meta(description="Server-sent events, whatever Accept says.")] = False
    limit: (
        Annotated[int, Meta(ge=1, description="This many events, and any that share the last seq.")] | None
    ) = None
    max_payload: Annotated[int, Meta(ge=0, description="Leave out payloads of more bytes.")] | None = None


@routes.add(
    "GET",
    "/runs/{run_id}/events",
    errors=UNKNOWN_RUN,
    headers={"Last-Event-ID": "As `after`, for a stream that reconnects."},
    gives={"application/json": list[LoggedEvent], sse.MEDIA_TYPE: str},
)
async def get_run_events(call: Call, run_id: str, query: _Following) -> web.StreamResponse:
    """A run's log as an array, or with `Accept: text/event-stream` live until the run ends."""
    after = sse.last_seen(call, query.after)
    if query.follow or sse.is_accepted(call):
        await call.services.reader.get(run_id)  # for a 404, which cannot be sent once the stream is open
        return await sse.stream(call, _frames(_events(call, run_id, after, query, follow=True)))
    return await arrays.stream(call, _bare(_events(call, run_id, after, query, follow=False)))


async def _events(
    call: Call, run_id: str, after: int, query: _Following, *, follow: bool
) -> AsyncGenerator[tuple[int, LoggedEvent], None]:
    """Each with the `after` that goes on from it and misses nothing."""
    sent, hides_tokens = 0, is_read_only(call.request, call.request.app[CONFIG])
    async with contextlib.aclosing(call.services.follower.events(run_id, after + 1, follow=follow)) as log:
        async for log_entry in log:
            event = log_entry.event
            payload = Raw(public_payload(event)) if hides_tokens else event.payload
            is_cut = query.max_payload is not None and len(payload) > query.max_payload
            logged = LoggedEvent(
                log_entry.seq,
                format_time(log_entry.time_ns),
                event.type,
                run_id,
                event.step_id,
                event.attempt_number,
                event.iteration,
                event.worker_id,
                event.started_at or _inline_start(log_entry),
                wire.ABSENT if is_cut or not payload else payload,
                event.payload_ref.size if event.payload_ref else len(payload) if is_cut else 0,
            )
            sent, is_shared = sent + 1, type(log_entry) is SharedEntry
            yield log_entry.seq - is_shared, logged
            if query.limit and sent >= query.limit and not is_shared:
                return


async def _bare(events: AsyncGenerator[tuple[int, LoggedEvent], None]) -> AsyncGenerator[LoggedEvent, None]:
    async with contextlib.aclosing(events):
        async for _, event in events:
            yield event


def _inline_start(log_entry: LogEntry) -> str:
    """The result of a `ctx.run` step says only how long it took."""
    return format_time(inline_started_ns(log_entry)) if log_entry.event.call else ""


async def _frames(events: AsyncGenerator[tuple[int, LoggedEvent], None]) -> AsyncGenerator[bytes, None]:
    async with contextlib.aclosing(events):
        async for after, event in events:
            yield sse.frame(wire.encode(event), event=event.type, id=after)


@routes.add(
    "GET",
    "/runs/{run_id}/stream",
    errors=UNKNOWN_RUN,
    max_calls=1024,
    headers={"Last-Event-ID": "Replay the chunks after the one with this id."},
    gives={sse.MEDIA_TYPE: str},
)
async def stream_run_output(call: Call, run_id: str, query: _Output) -> web.StreamResponse:
    """What the run's handlers stream, as events `chunk`, and then the event `end`.

    It begins now, or with `replay` at the first chunk. A gap in a replay ends it with the event `error`.
    """
    follower, after = call.services.follower, sse.last_seen(call, 0)
    await call.services.reader.get(run_id)
    chunks = follower.replay(run_id, after) if query.replay or after else follower.live(run_id)
    return await sse.stream(call, _chunk_frames(call, run_id, query.step, chunks))


async def _chunk_frames(
    call: Call, run_id: str, step_id: str, chunks: AsyncGenerator[tuple[int | None, StreamChunk], None]
) -> AsyncGenerator[bytes, None]:
    async with contextlib.aclosing(chunks):
        async for seq, chunk in chunks:
            if not step_id or chunk.step_id == step_id:
                shown = {"step_id": chunk.step_id, "attempt": chunk.attempt, "data": _as_json(chunk.data)}
                yield sse.frame(wire.encode(shown), event="chunk", id=seq)
    run = await call.services.reader.get(run_id)
    yield sse.frame(wire.encode({"status": run.status}), event="end")


def _as_json(data: bytes) -> Raw | str:
    try:
        return Raw(require_json(data))
    except InvalidInput:  # a worker on NATS may send any bytes
        return data.decode(errors="replace")


@routes.add("POST", "/events/{name}", status=202)
async def send_event(call: Call, name: str, body: bytes) -> EventSent:
    """Store an event, with the body as its JSON, for the runs that wait for it."""
    data = body.removeprefix(codecs.BOM_UTF8)
    return EventSent("sent", name, await call.services.control.send_event(name, data))
