"""One line for each log record on standard error, as text or JSON."""

import json
import logging
import os
import sys

from dagnats.protocol.times import SECOND, format_time

_SYSLOG_PRIORITIES = {"DEBUG": 7, "INFO": 6, "WARNING": 4, "ERROR": 3, "CRITICAL": 2}
_ESCAPES = {code: f"\\x{code:02x}" for code in (*range(32), *range(127, 160))}


class _Formatter(logging.Formatter):
    def __init__(self, process: str, as_json: bool) -> None:
        super().__init__()
        self._process, self._as_json, self._to_journal = process, as_json, _writes_to_journal()

    def format(self, record: logging.LogRecord) -> str:
        time = format_time(int(record.created * SECOND))[:23] + "Z"
        trace = self.formatException(record.exc_info) if record.exc_info else ""
        if self._as_json:
            entry = {
                "time": time,
                "level": record.levelname.lower(),
                "process": self._process,
                "pid": record.process,
                "logger": record.name,
                "message": record.getMessage(),
            }
            lines = [json.dumps(entry | ({"traceback": trace} if trace else {}))]
        else:
            lead = "" if self._to_journal else f"{time} {record.levelname:<7} "
            lines = [f"{lead}{self._process}: {record.getMessage().translate(_ESCAPES)}", *trace.splitlines()]
        priority = f"<{_SYSLOG_PRIORITIES.get(record.levelname, 6)}>" if self._to_journal else ""
        return "\n".join(priority + line for line in lines)


def configure(process: str, level: str, format: str) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(process, as_json=format == "json"))
    logging.basicConfig(level=level.upper(), handlers=[handler], force=True)
    logging.captureWarnings(True)


def _writes_to_journal() -> bool:
    """The journal stamps each line itself, and reads a level from its prefix."""
    try:
        stream = os.fstat(sys.stderr.fileno())
    except (OSError, ValueError):
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"
