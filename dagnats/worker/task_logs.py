"""Publishes what one worker's handlers write to `ctx.logger`."""

import logging

from dagnats.jetstream.connection import Connection
from dagnats.store.log_publishing import LogStream


class TaskLogs(LogStream):
    def __init__(self, connection: Connection, worker_id: str) -> None:
        super().__init__(connection, logging.getLogger("dagnats.task"), "worker")
        self._worker_id = worker_id

    def emit(self, record: logging.LogRecord) -> None:
        if getattr(record, "worker_id", "") != self._worker_id:
            return
        super().emit(record)
        # Python prints warnings by itself only while a logger has no handler, and now it has this one.
        fallback = logging.lastResort
        if fallback and record.levelno >= fallback.level and not _has_other_handler(record.name):
            fallback.handle(record)


def _has_other_handler(name: str) -> bool:
    logger: logging.Logger | None = logging.getLogger(name)
    while logger:
        if any(not isinstance(handler, TaskLogs) for handler in logger.handlers):
            return True
        logger = logger.parent
    return False
