"""One HTTP request, and reading its body within bounds."""

import asyncio
import codecs
import contextlib
from typing import TypeVar

import msgspec
from aiohttp import web
from aiohttp.http import HttpProcessingError

from dagnats.client.services import Services
from dagnats.errors import InvalidInput, TooLarge
from dagnats.protocol import wire
from dagnats.protocol.codec import require_json
from dagnats.server.bridge.failures import Refusal
from dagnats.server.bridge.state import Bridge

_T = TypeVar("_T")

_BODY_SECONDS = 60
_WRITE_SECONDS = 30
# Bodies up to this size are bounded by the count of calls alone, so large ones never crowd them out.
_SMALL_BYTES = 32 << 10
_CHUNK_BYTES = 256 << 10
_HELD_BYTES_MAX = 32 << 20  # so that an answer of any size can be sent
_HELD_BODY_BYTES_MAX = 64 << 20  # and a value of any allowed size be received
_FIELDS = msgspec.json.Decoder(dict[str, msgspec.Raw])


class Call:
    __slots__ = ("_held_bytes", "bridge", "request")

    def __init__(self, bridge: Bridge, request: web.Request) -> None:
        self.bridge, self.request = bridge, request
        self._held_bytes = 0

    @property
    def services(self) -> Services:
        return self.bridge.services

    async def read(self, limit: int | None = None, *, takes_values: bool = False) -> bytes:
        """The body. Raises TooLarge as soon as it is known to pass `limit` or NATS's `max_payload`."""
        most = self.bridge.store.connection.max_payload
        most, setting = min(most, limit or most), ""
        if takes_values and (largest := self.bridge.store.max_stored_bytes) > most:
            most, setting = largest + _SMALL_BYTES, f" (max_value_bytes is {largest})"
        content, declared = self.request.content, self.request.content_length or 0
        chunks: list[bytes] = []
        size = 0
        try:
            async with asyncio.timeout(None if content.is_eof() else _BODY_SECONDS):
                while max(declared, size) <= most:
                    if not (chunk := await content.readany()):
                        return b"".join(chunks)
                    size += len(chunk)
                    self._hold(min(size, _HELD_BODY_BYTES_MAX))
                    chunks.append(chunk)
        except TimeoutError:
            raise Refusal(408, f"the request's body did not arrive within {_BODY_SECONDS} s") from None
        except (web.RequestPayloadError, HttpProcessingError):
            raise InvalidInput("the request's body does not fit its length or encoding headers") from None
        found = f"it has at least {max(declared, size)} bytes, and " if setting else ""
        raise TooLarge(f"the request's body is too large: {found}the limit is {most} bytes{setting}")

    async def write(self, response: web.StreamResponse, data: bytes) -> None:
        """Raises ConnectionError if the caller has left, or has stopped reading."""
        try:
            async with asyncio.timeout(_WRITE_SECONDS):
                await response.write(data)
        except TimeoutError:
            self.hang_up()
            raise ConnectionResetError from None

    async def deliver(self, response: web.StreamResponse) -> web.StreamResponse:
        """Send a large answer from here, where its size is counted and a caller that stalls is dropped."""
        body = response.body if isinstance(response, web.Response) and not response.prepared else None
        if not isinstance(body, bytes) or len(body) <= _CHUNK_BYTES or self.request.method != "GET":
            return response
        self._hold(min(len(body), _HELD_BYTES_MAX))
        paced = web.StreamResponse(status=response.status, headers=response.headers)
        paced.content_length = len(body)
        with contextlib.suppress(ConnectionError):
            await paced.prepare(self.request)
            for start in range(0, len(body), _CHUNK_BYTES):
                await self.write(paced, body[start : start + _CHUNK_BYTES])
        return paced

    def hang_up(self) -> None:
        if transport := self.request.transport:
            transport.abort()

    def release(self) -> None:
        self.bridge.body_bytes.release(self._held_bytes)

    def _hold(self, size: int) -> None:
        if size > _SMALL_BYTES:
            self.bridge.body_bytes.take(size - self._held_bytes)
            self._held_bytes = size


def decode_json(decoder: msgspec.json.Decoder[_T], data: bytes) -> _T:
    """Raises InvalidInput with the cause."""
    try:
        return wire.decode(decoder, _checked(data.removeprefix(codecs.BOM_UTF8)))
    except ValueError as error:
        cause = str(error).removeprefix("not JSON: ") if data else "the body is empty"
        raise InvalidInput(f"invalid JSON: {cause}") from None


def _checked(data: bytes) -> bytes:
    try:
        return require_json(data)
    except InvalidInput:
        # The nesting limit is on the caller's values, so the object around them does not count.
        if not data.lstrip().startswith(b"{"):
            raise
    for value in wire.decode(_FIELDS, data).values():
        require_json(bytes(value))
    return data
