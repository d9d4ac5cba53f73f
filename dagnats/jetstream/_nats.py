"""A logged-in socket to one server. This is the only module that uses nats-py, and its private attributes.

It imports nats-py without aiohttp, which that loads for WebSockets at a cost of 0.2 s and 10 MiB.
"""

import asyncio
import contextlib
import importlib
import struct
import sys
from collections.abc import Iterator
from socket import SO_LINGER, SOL_SOCKET
from typing import Any, Self

from dagnats.runtime import forks


class _OnFirstUse:
    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> object:
        return getattr(importlib.import_module(self._module), name)


if "nats" not in sys.modules and "aiohttp" not in sys.modules:
    sys.modules["aiohttp"] = None  # type: ignore[assignment]  # makes its import fail, which nats-py allows
    try:
        transport = importlib.import_module("nats.aio.transport")
    finally:
        del sys.modules["aiohttp"]
    vars(transport).update(aiohttp=_OnFirstUse("aiohttp"), multidict=_OnFirstUse("multidict"))

from nats.aio.client import Client, Srv
from nats.aio.transport import TcpTransport, WebSocketTransport

CONNECT_TIMEOUT = 2  # for each step of logging in
_READ_BYTES = 32 << 10
_FRAME_BYTES = 64 << 10
_RESET_ON_CLOSE = struct.pack("HH" if sys.platform == "win32" else "ii", 1, 0)


class Socket:
    """nats-py connects and authenticates. The reading, pinging and reconnecting are the caller's."""

    def __init__(self, client: Client) -> None:
        self.info: dict[str, Any] = client._server_info
        transport: Any = client._transport
        self._transport = transport
        if (writer := getattr(self._transport, "_io_writer", None)) is not None:
            socket = writer.get_extra_info("socket")
        else:
            socket = self._transport._ws.get_extra_info("socket")
        self._socket = socket
        if socket is not None:
            forks.close_in_forks(socket.fileno())

    @classmethod
    async def open(cls, url: str, name: str, arguments: dict[str, Any]) -> Self:
        client = _Client()
        try:
            with _keeping_cancellation():
                await client.connect(url, name=name, allow_reconnect=False, error_cb=_ignore, **arguments)
                for task in (client._reading_task, client._ping_interval_task, client._flusher_task):
                    if task is not None:
                        task.cancel()  # before it has started
            if not client.is_connected:
                raise ConnectionError("the server closed the connection")
            return cls(client)
        except BaseException:
            await _abort(client._transport)
            raise

    async def read(self) -> bytes:
        """Empty at the end."""
        data: bytes = await self._transport.read(_READ_BYTES)
        return data

    def write(self, data: bytes) -> None:
        with contextlib.suppress(OSError, RuntimeError):  # the reader sees the loss
            self._transport.write(data)

    async def close(self, flush_seconds: float) -> None:
        """What is not sent after `flush_seconds` seconds is dropped."""
        try:
            if flush_seconds:
                with contextlib.suppress(OSError, RuntimeError):
                    async with asyncio.timeout(flush_seconds):
                        await self._transport.drain()
                        self._transport.close()
                        await self._transport.wait_closed()
                        return
            # Or the system would go on sending it, and it could arrive after a successor's writes.
            with contextlib.suppress(OSError, ValueError, AttributeError):  # it is closed already
                self._socket.setsockopt(SOL_SOCKET, SO_LINGER, _RESET_ON_CLOSE)
        finally:
            await _abort(self._transport)


@contextlib.contextmanager
def _keeping_cancellation() -> Iterator[None]:
    """nats-py uses `wait_for`, which in Python 3.11 swallows a cancellation that comes with the result."""
    task = asyncio.current_task()
    assert task is not None
    before = task.cancelling()
    try:
        yield
    finally:
        if task.cancelling() > before:
            raise asyncio.CancelledError


async def _ignore(_: Exception) -> None:
    """`connect` raises it too."""


async def _abort(transport: Any) -> None:
    if isinstance(transport, _WebSocket):
        await transport.abort()
    elif transport is not None and transport._bare_io_writer is not None:
        with contextlib.suppress(RuntimeError, AttributeError):  # it is closed already
            transport._bare_io_writer.transport.abort()


class _Client(Client):
    async def _select_next_server(self) -> None:
        """One try, which raises its own error."""
        server: Srv = self._server_pool[0]
        self._current_server = server
        is_websocket = server.uri.scheme in ("ws", "wss")
        self._transport = _WebSocket() if is_websocket else TcpTransport()  # type: ignore[no-untyped-call]
        async with asyncio.timeout(CONNECT_TIMEOUT):
            if is_websocket and self._tls_required:
                uri = server.uri._replace(scheme="wss")
                await self._transport.connect_tls(uri, self.ssl_context, _READ_BYTES, CONNECT_TIMEOUT)
                self._transport_encrypted = True
            else:
                await self._transport.connect(server.uri, _READ_BYTES, CONNECT_TIMEOUT)


class _WebSocket(WebSocketTransport):
    """nats-py's sends nothing until it is drained, and takes a frame for a line."""

    def __init__(self) -> None:
        super().__init__()
        self._unread = b""
        self._sending: asyncio.Task[None] | None = None

    def write(self, payload: bytes) -> None:
        for start in range(0, len(payload), _FRAME_BYTES):
            self._pending.put_nowait(payload[start : start + _FRAME_BYTES])
        if self._sending is None or self._sending.done():
            self._sending = asyncio.create_task(self._send(), name="send to NATS")

    async def drain(self) -> None:
        if self._sending is not None:
            await asyncio.wait((self._sending,))

    async def read(self, buffer_size: int) -> bytes:
        data, self._unread = self._unread, b""
        return data or await super().readline()  # type: ignore[no-untyped-call]

    async def readline(self) -> bytes:
        data = b""
        while b"\n" not in data and (more := await self.read(_READ_BYTES)):
            data += more
        line, end, self._unread = data.partition(b"\n")
        return line + end

    async def abort(self) -> None:
        if self._sending is not None:
            self._sending.cancel()
        if self._client:
            await self._client.close()

    async def _send(self) -> None:
        with contextlib.suppress(OSError, RuntimeError, AttributeError):  # the reader sees the loss
            await super().drain()  # type: ignore[no-untyped-call]
