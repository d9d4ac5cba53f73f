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
            words = data[position:line_end].split()
            try:
                if (operation := words[0]) == b"MSG":
                    body, end, extra = start, start + int(words[-1]), len(words) - 4
                elif operation == b"HMSG":
                    body, end, extra = start + int(words[-2]), start + int(words[-1]), len(words) - 5
                else:
                    body = end = extra = -1
            except (IndexError, ValueError):
                raise ProtocolError(data[position:start]) from None
            if not (start <= body <= end and 0 <= extra <= 1):
                self._on_line(operation, data[position:line_end])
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
            if callback := callbacks.get(words[2]):
                try:  # naming an error handler makes every call slower
                    subject, reply = words[1].decode(), words[3].decode() if extra else ""
                except UnicodeDecodeError:
                    subject = words[1].decode(errors="replace")
                    reply = words[3].decode(errors="replace") if extra else ""
                try:
                    callback(Message(subject, reply, data[body:end], data[start:body]))
                except Exception:
                    log.exception("a subscriber to %s failed", subject)

    def _on_line(self, operation: bytes, line: bytes) -> None:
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
