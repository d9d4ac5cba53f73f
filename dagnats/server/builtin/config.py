"""The `worker.{task}.{field}` keys of the settings file."""

import shlex
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Final
from urllib.parse import urlsplit

from dagnats.errors import InvalidInput
from dagnats.protocol import names
from dagnats.protocol.times import DAY, MILLISECOND, MINUTE, parse_duration

PREFIX: Final = "worker."

_MAX_TASKS = 256
_MAX_CONCURRENCY = 1024
_METHODS = ("GET", "POST", "PUT", "PATCH", "DELETE")


@dataclass(frozen=True, repr=False)  # a command or a URL may hold a secret
class BuiltinTask:
    """Has either `exec` or `http`."""

    task_type: str
    timeout: int
    exec: tuple[str, ...] = ()
    http: str = ""
    http_method: str = "POST"
    concurrency: int = 8
    group: str = ""

    @property
    def target(self) -> str:
        """The program or the host, without the rest, so that it may be shown."""
        return self.exec[0] if self.exec else urlsplit(self.http).netloc.rpartition("@")[2]


def is_key(key: str) -> bool:
    """Also `worker` and `workers` alone, so that a nested form is told how to write its keys."""
    return key.lower().partition(".")[0] in ("worker", "workers")


def read_tasks(entries: Mapping[str, object], place: str) -> tuple[BuiltinTask, ...]:
    """`entries` has only keys that pass `is_key`. Raises InvalidInput with all faults."""
    given: dict[str, dict[str, Any]] = {}
    faults = []
    for key, value in entries.items():
        task_type, _, field = key[len(PREFIX) :].rpartition(".")
        field = field.lower().replace("-", "_")
        try:
            if field not in _READERS or not key.lower().startswith(PREFIX):
                raise ValueError(f"expected a key worker.TASK.FIELD, with a field of {', '.join(_READERS)}")
            fields = given.setdefault(names.require_name(task_type, "task type"), {})
            if field in fields:
                raise ValueError("it is set twice")
            if value is not None:
                fields[field] = _READERS[field](value)
        except ValueError as error:
            faults.append(f"{key[:160]!r}: {error}")
    if not faults:
        faults = [f"{PREFIX}{name}: {fault}" for name, each in given.items() if (fault := _misfit(each))]
    if len(given) > _MAX_TASKS:
        faults = [f"{len(given)} are too many: the limit is {_MAX_TASKS}"]
    if faults:
        raise InvalidInput(f"invalid built-in workers in {place}: {'; '.join(faults)}")
    for fields in given.values():
        fields.setdefault("timeout", 5 * MINUTE if "exec" in fields else MINUTE)
    return tuple(BuiltinTask(task_type, **fields) for task_type, fields in given.items())


def _misfit(fields: Mapping[str, object]) -> str:
    if ("exec" in fields) == ("http" in fields):
        return "set either exec or http"
    return "http_method goes with http, not exec" if "exec" in fields and "http_method" in fields else ""


def _text(value: object) -> str:
    if isinstance(value, dict | list) or value is None:
        raise ValueError("expected a plain value")
    if "\0" in (text := str(value)):
        raise ValueError("it holds a NUL character")
    return text


def _command(value: object) -> tuple[str, ...]:
    words = [_text(word) for word in value] if isinstance(value, list) else shlex.split(_text(value))
    if not words or not words[0]:
        raise ValueError("the command is empty")
    return tuple(words)


def _url(value: object) -> str:
    url = _text(value).strip()
    try:
        parts = urlsplit(url)
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0 and url.isprintable():
            return url
    except ValueError:
        pass
    raise ValueError("expected a URL such as http://127.0.0.1:9000/hook")


def _method(value: object) -> str:
    if (method := _text(value).upper()) not in _METHODS:
        raise ValueError(f"expected one of {', '.join(_METHODS)}")
    return method


def _timeout(value: object) -> int:
    if not MILLISECOND <= (timeout := parse_duration(_text(value))) <= 365 * DAY:
        raise ValueError("expected a duration from 1ms to 365d, such as 30s")
    return timeout


def _concurrency(value: object) -> int:
    text = _text(value)
    if not (text.isdecimal() and len(text) < 10 and 1 <= int(text) <= _MAX_CONCURRENCY):
        raise ValueError(f"expected a whole number from 1 to {_MAX_CONCURRENCY}")
    return int(text)


_READERS: dict[str, Callable[[object], object]] = {
    "exec": _command,
    "http": _url,
    "http_method": _method,
    "timeout": _timeout,
    "concurrency": _concurrency,
    "group": lambda value: names.require_name(_text(value), "group"),
}
