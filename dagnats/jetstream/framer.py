"""Cuts what a NATS server sends into messages and control lines."""

import logging
from collections.abc import Callable
from typing import Any, Protocol

import orjson

from dagnats.jetstream.message import Message

log = logging.getLogger(__name__)

MAX_LINE_BYTES = 1 << 20
MAX_MESSAGE_BYTES = 1 << 31  # a server's `max_payload` is a signed 32-bit number

Callback = Callable[[Message], None]


class ProtocolError(Exception):
    """The connection is of no further use."""

    def __init__(self, data: bytes) -> None:
        super().__init__(f"the server sent {data[:40]!r}, which is not the NATS protocol")


class Control(Protocol):
    def on_ping(self) -> None: ...
    def on_pong(self) -> None: ...
    def on_info(self, info: dict[str, Any]) -> None: ...
    def on_error(self, text: str) -> None: ...


class Framer:
    """`callbacks` are by subscription id."""

    def __init__(self, callbacks: dict[bytes, Callback], control: Control) -> None:
        self._callbacks, self._control = callbacks, control
        self._chunks: list[bytes] = []
        self._missing = 0  # bytes until what is in `_chunks` may be whole

    def feed(self, data: bytes) -> None:
        if self._chunks:
            self._chunks.append(data)
            self._missing -= len(data)
            if self._missing > 0:
                return
            data = b"".join(self._chunks)
            self._chunks = []
        position, size, callbacks = 0, len(data), self._callbacks
        while position < size:
            line_end = data.find(b"\r\n", position)
            if line_end < 0:
                if size - position > MAX_LINE_BYTES:
                    raise ProtocolError(data[position:])
                self._chunks, self._missing = [data[position:]], 1
                return
            start = line_end + 2
            try:
                match data[position:line_end].split():
                    case [b"MSG", to, sid, length]:
                        reply_to, body, end = b"", start, start + int(length)
                    case [b"HMSG", to, sid, reply_to, header_length, length]:
                        body, end = start + int(header_length), start + int(length)
                    case [b"MSG", to, sid, reply_to, length]:
                        body, end = start, start + int(length)
                    case [b"HMSG", to, sid, header_length, length]:
                        reply_to, body, end = b"", start + int(header_length), start + int(length)
                    case _:
                        body = end = -1
            except ValueError:
                raise ProtocolError(data[position:start]) from None
            if not start <= body <= end:
                self._on_line(data[position:line_end])
                position = start
                continue
            if end + 2 > size:
                if end - start > MAX_MESSAGE_BYTES:
                    raise ProtocolError(data[position:start])
                self._chunks, self._missing = [data[position:]], end + 2 - size
                return
            if data[end] != 13 or data[end + 1] != 10:
                raise ProtocolError(data[position:start])
            position = end + 2
            if callback := callbacks.get(sid):
                try:  # naming an error handler makes every call slower
                    subject, reply = to.decode(), reply_to.decode() if reply_to else ""
                except UnicodeDecodeError:
                    subject, reply = to.decode(errors="replace"), reply_to.decode(errors="replace")
                try:
                    callback(Message(subject, reply, data[body:end], data[start:body]))
                except Exception:
                    log.exception("a subscriber to %s failed", subject)

    def _on_line(self, line: bytes) -> None:
        operation = b"".join(line.split(maxsplit=1)[:1])
        rest = line.strip()[len(operation) :].strip()
        if operation == b"PING":
            self._control.on_ping()
        elif operation == b"PONG":
            self._control.on_pong()
        elif operation == b"-ERR":
            self._control.on_error(rest.decode(errors="replace").strip("'"))
        elif operation == b"INFO":
            try:
                info = orjson.loads(rest)
            except orjson.JSONDecodeError:
                info = None
            if not isinstance(info, dict):
                raise ProtocolError(line)
            self._control.on_info(info)
        elif operation != b"+OK":
            raise ProtocolError(line)
