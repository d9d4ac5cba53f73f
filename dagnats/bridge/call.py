"""One HTTP request, and reading its body within bounds."""

import asyncio
import codecs
from typing import TypeVar

import msgspec
from aiohttp import web
from aiohttp.http import HttpProcessingError

from dagnats.bridge.failures import Refusal
from dagnats.bridge.state import Bridge
from dagnats.client.services import Services
from dagnats.codec import require_json
from dagnats.errors import InvalidInput, TooLarge
from dagnats.protocol import wire

_T = TypeVar("_T")

_BODY_SECONDS = 60
_WRITE_SECONDS = 30
_FIELDS = msgspec.json.Decoder(dict[str, msgspec.Raw])


class Call:
    __slots__ = ("_held_bytes", "bridge", "request")

    def __init__(self, bridge: Bridge, request: web.Request) -> None:
        self.bridge, self.request = bridge, request
        self._held_bytes = 0

    @property
    def services(self) -> Services:
        return self.bridge.services

    async def read(self, limit: int | None = None) -> bytes:
        """The body. Raises TooLarge as soon as it is known to pass `limit` or NATS's `max_payload`."""
        most = self.bridge.store.connection.max_payload
        most = min(most, limit or most)
        content, declared, chunks = self.request.content, self.request.content_length or 0, []
        try:
            async with asyncio.timeout(None if content.is_eof() else _BODY_SECONDS):
                while max(declared, self._held_bytes) <= most:
                    if not (chunk := await content.readany()):
                        return b"".join(chunks)
                    self.bridge.body_bytes.take(len(chunk))
                    self._held_bytes += len(chunk)
                    chunks.append(chunk)
        except TimeoutError:
            raise Refusal(408, f"the request's body did not arrive within {_BODY_SECONDS} s") from None
        except (web.RequestPayloadError, HttpProcessingError):
            raise InvalidInput("the request's body does not fit its length or encoding headers") from None
        raise TooLarge(f"the request's body is too large: the limit is {most} bytes")

    async def write(self, response: web.StreamResponse, data: bytes) -> None:
        """Raises ConnectionError if the caller has left, or has stopped reading."""
        try:
            async with asyncio.timeout(_WRITE_SECONDS):
                await response.write(data)
        except TimeoutError:
            self.hang_up()
            raise ConnectionResetError from None

    def hang_up(self) -> None:
        if transport := self.request.transport:
            transport.abort()

    def release(self) -> None:
        self.bridge.body_bytes.give_back(self._held_bytes)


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
