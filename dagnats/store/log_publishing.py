"""Copies log records to the TELEMETRY stream, without ever waiting for it."""

import asyncio
import logging
import time
from collections import deque

from dagnats.jetstream.connection import Connection
from dagnats.protocol import telemetry, trace_context, wire
from dagnats.protocol.times import SECOND, format_time

_BURST_RECORDS = 1000
_RECORDS_PER_SECOND = 200
_TEXT_CHARACTERS_MAX = 8000
_SEVERITIES = {
    logging.CRITICAL: "FATAL",
    logging.ERROR: "ERROR",
    logging.WARNING: "WARN",
    logging.INFO: "INFO",
}
_RECORD_FIELDS = ("run_id", "step_id", "attempt", "worker_id")


class LogStream(logging.Handler):
    """Takes the records of `logger` until `detach`, from any thread. A few wait while NATS is away."""

    def __init__(
        self, connection: Connection, logger: logging.Logger, service: str, **attributes: str
    ) -> None:
        super().__init__()
        self._connection, self._logger = connection, logger
        self._service, self._attributes = service, attributes
        self._loop = asyncio.get_running_loop()
        self._waiting: deque[bytes] = deque()
        self._allowance, self._allowed_at = float(_BURST_RECORDS), time.monotonic()
        self._dropped = 0
        self._stop_listening = connection.on_reconnect(self._send)
        logger.addHandler(self)

    def detach(self) -> None:
        self._logger.removeHandler(self)
        self._stop_listening()
        self._send()

    def emit(self, record: logging.LogRecord) -> None:
        now = time.monotonic()
        self._allowance = min(
            self._allowance + (now - self._allowed_at) * _RECORDS_PER_SECOND, _BURST_RECORDS
        )
        self._allowed_at = now
        if self._allowance < 1 or len(self._waiting) >= _BURST_RECORDS:
            self._dropped += 1
            return
        self._allowance -= 1
        try:
            self._waiting.append(wire.encode(self._describe(record)))
            self._dropped = 0
            if not self._loop.is_closed():
                self._loop.call_soon_threadsafe(self._send)
        except Exception:
            self.handleError(record)

    def _describe(self, record: logging.LogRecord) -> telemetry.LogRecord:
        attributes: dict[str, object] = {**self._attributes, "logger": record.name}
        attributes |= {name: _text(getattr(record, name)) for name in _RECORD_FIELDS if hasattr(record, name)}
        if record.exc_info:
            stack = logging.Formatter().formatException(record.exc_info)
            attributes["exception.stacktrace"] = _text(stack[-_TEXT_CHARACTERS_MAX:])
        if self._dropped:
            attributes["dropped_before"] = self._dropped
        parent = trace_context.parse(str(getattr(record, "traceparent", "")))
        return telemetry.LogRecord(
            format_time(int(record.created * SECOND)),
            next((name for level, name in _SEVERITIES.items() if record.levelno >= level), "DEBUG"),
            _text(record.getMessage()),
            self._service,
            attributes,
            parent.trace_id if parent else "",
            parent.span_id if parent else "",
        )

    def _send(self) -> None:
        while self._waiting and self._connection.connected:
            if self._connection.fits(data := self._waiting.popleft()):
                self._connection.publish(telemetry.LOGS, data)


def _text(value: object) -> str:
    return str(value)[:_TEXT_CHARACTERS_MAX].encode(errors="replace").decode()
