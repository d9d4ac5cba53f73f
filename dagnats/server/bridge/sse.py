"""Server-sent events."""

import asyncio
import contextlib
import re
from collections.abc import AsyncGenerator

from aiohttp import web

from dagnats.errors import InvalidInput
from dagnats.server.bridge import failures
from dagnats.server.bridge.call import Call

MEDIA_TYPE = "text/event-stream"

_KEEP_ALIVE_SECONDS = 15


def is_accepted(call: Call) -> bool:
    return MEDIA_TYPE in call.request.headers.get("Accept", "")


def last_seen(call: Call, default: int) -> int:
    """The id of the last event that a caller had before it reconnected."""
    text = call.request.headers.get("Last-Event-ID") or str(default)
    if not re.fullmatch(r"[0-9]{1,18}", text):
        raise InvalidInput("Last-Event-ID must be the id of an event")
    return int(text)


def frame(data: bytes, *, event: str = "", id: int | None = None) -> bytes:
    """`data` may hold line breaks, and `event` any text."""
    lines = [b"event: " + " ".join(event.splitlines()).encode(errors="replace")] if event else []
    if id is not None:
        lines.append(b"id: %d" % id)
    lines += [b"data: " + line for line in data.splitlines() or [b""]]
    return b"\n".join(lines) + b"\n\n"


async def stream(call: Call, frames: AsyncGenerator[bytes, None]) -> web.StreamResponse:
    """Send `frames` until they end, the caller leaves or stops reading, or the process stops.

    No frame is asked for until the caller has taken the last. A failure ends it with `event: error`.
    """
    response = web.StreamResponse(
        headers={"Content-Type": MEDIA_TYPE, "Cache-Control": "no-cache", "X-Accel-Buffering": "no"}
    )
    keep_alive = asyncio.create_task(_keep_alive(call, response), name="sse-keep-alive")
    try:
        await response.prepare(call.request)
        async with call.bridge.wait_limit(None), contextlib.aclosing(frames):
            async for data in frames:
                await call.write(response, data)
    except ConnectionError:
        pass
    except Exception as error:
        with contextlib.suppress(ConnectionError):
            await call.write(response, frame(failures.describe(error).encode(), event="error"))
    finally:
        keep_alive.cancel()
    return response


async def _keep_alive(call: Call, response: web.StreamResponse) -> None:
    """Comments keep proxies from closing a quiet stream, and find out callers that have vanished."""
    with contextlib.suppress(ConnectionError):
        while True:
            await asyncio.sleep(_KEEP_ALIVE_SECONDS)
            await call.write(response, b": keep-alive\n\n")
