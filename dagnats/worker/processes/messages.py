"""What a worker and its child process tell each other: pickles, each after its length."""

import asyncio
import contextlib
import pickle
import struct
from typing import IO, Any, cast

from msgspec import Struct

from dagnats.errors import PermanentError, RetryAfter
from dagnats.protocol import wire
from dagnats.worker.runner import failure_of
from dagnats.worker.tracebacks import traceback_of

SIMULATED_START = "simulated_start"  # in place of a method

_LENGTH = struct.Struct("!Q")


class Job(Struct):
    task: wire.Task
    worker_id: str
    headers: dict[str, str]
    variables: bytes  # a pickle of the context variables that differ from those at the fork, by their ids

    def header(self, name: str) -> str:
        return self.headers.get(name, "")


class Request(Struct):
    """Asks the worker to await a method of the task's context. It answers with `Returned` or `Raised`."""

    method: str
    arguments: tuple[Any, ...]


class Returned(Struct):
    value: Any


class Raised(Struct):
    pickled: bytes  # empty for an exception that a pickle would change
    reason: wire.Failure

    @classmethod
    def of(cls, error: BaseException) -> "Raised":
        reason, pickled = failure_of(error), b""
        with contextlib.suppress(Exception):
            if failure_of(pickle.loads(data := pickle.dumps(error))) == reason:
                pickled = data
        reason.traceback = traceback_of(error)
        return cls(pickled, reason)

    def exception(self) -> BaseException:
        """The exception, or else one of the same name that fails the attempt in the same way."""
        with contextlib.suppress(Exception):
            return cast(BaseException, pickle.loads(self.pickled))
        reason, name = self.reason, self.reason.error_type
        if reason.failure_type == wire.RETRY_AFTER:
            return RetryAfter(reason.retry_after_ms / 1000, reason.error)
        base: type[Exception] = PermanentError
        text = reason.error
        if reason.failure_type != wire.NON_RETRIABLE:
            base, text = Exception, text.removeprefix(name).removeprefix(": ")
        return cast(BaseException, type(name, (base,), {})(text))


def frame(message: object) -> tuple[bytes, bytes]:
    data = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    return _LENGTH.pack(len(data)), data


async def receive(reader: asyncio.StreamReader) -> Any:
    """Raises EOFError."""
    [length] = _LENGTH.unpack(await reader.readexactly(_LENGTH.size))
    return pickle.loads(await reader.readexactly(length))


def receive_blocking(file: IO[bytes]) -> Any:
    """Raises EOFError."""
    if len(head := file.read(_LENGTH.size)) < _LENGTH.size:
        raise EOFError
    return pickle.loads(file.read(*_LENGTH.unpack(head)))
