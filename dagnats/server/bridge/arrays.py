"""Sending a JSON array of any length without holding all of it."""

import contextlib
import logging
from collections.abc import AsyncGenerator, Mapping

from aiohttp import web

from dagnats.protocol import wire
from dagnats.server.bridge import failures
from dagnats.server.bridge.call import Call

log = logging.getLogger(__name__)

_CHUNK_BYTES = 256 << 10


async def stream(
    call: Call, items: AsyncGenerator[object, None], headers: Mapping[str, str] | None = None
) -> web.StreamResponse:
    """A failure in the first chunk gets its status. A later one cuts the connection, so nobody is misled."""
    response = web.StreamResponse(headers={"Content-Type": "application/json", **(headers or {})})
    chunk, separator = bytearray(b"["), b""
    try:
        async with contextlib.aclosing(items):
            async for item in items:
                chunk += separator + wire.encode(item)
                separator = b","
                if len(chunk) >= _CHUNK_BYTES:
                    await response.prepare(call.request)
                    await call.write(response, bytes(chunk))
                    chunk.clear()
        chunk += b"]"
        if not response.prepared:
            return web.Response(body=bytes(chunk), headers=response.headers)
        await call.write(response, bytes(chunk))
    except ConnectionError:
        pass
    except Exception as error:
        if not response.prepared:
            raise
        log.warning("a long answer was cut short: %s", failures.describe(error))
        call.hang_up()
    return response
