"""The child processes of one handler. Each is forked when a task finds none idle, and then used again."""

import asyncio
import contextlib
import contextvars
import fcntl
import logging
import os
import pickle
import signal
import socket
import sys
from typing import Any

from msgspec import Raw

from dagnats.client.simulated import simulated_start
from dagnats.protocol.codec import decoder_for
from dagnats.runtime import forks
from dagnats.worker.context import TaskContext
from dagnats.worker.handler import Handler
from dagnats.worker.processes import child, inherited, messages
from dagnats.worker.processes.messages import Job, Raised, Request, Returned
from dagnats.worker.runner import AttemptFailed
from dagnats.worker.tracebacks import ProcessTraceback

_HEADERS = ("traceparent", "tracestate")
_NO_CHANGES = pickle.dumps({})
_REAP_SECONDS = 0.005


class ProcessPool:
    def __init__(self, handler: Handler, *, decodes: bool) -> None:
        """With `decodes`, a call gives the output as plain data, and not as its JSON."""
        self._handler = handler
        self._decode = decoder_for(Any if decodes else Raw)
        self._all: set[_Process] = set()
        self._idle: list[_Process] = []
        self.keep_open_channels()

    def keep_open_channels(self) -> None:
        """Children get the pipes and sockets that are open now, and none that is opened later."""
        self._kept = inherited.open_channels()

    @property
    def pids(self) -> list[int]:
        return [process.pid for process in self._all]

    async def call(self, context: TaskContext) -> Any:
        process, variables = await self._take(context)
        try:
            outcome = await process.run(context, variables)
        except (EOFError, ConnectionError):
            await self._discard(process)
            raise AttemptFailed(f"the handler's process {process.ending}") from None
        except BaseException:
            await self._discard(process)
            raise
        self._idle.append(process)
        if isinstance(outcome, Raised):
            raise outcome.exception() from ProcessTraceback(outcome.reason.traceback)
        return self._decode(outcome.value)

    def close(self) -> None:
        for process in self._all:
            process.kill()
        while self._all:
            self._all.pop().reap(wait=True)
        self._idle.clear()

    async def _take(self, context: TaskContext) -> tuple["_Process", bytes]:
        while self._idle:
            process = self._idle.pop()
            if not process.reap() and (variables := process.changed_variables()):
                return process, variables
            await self._discard(process)
        self._all.add(process := _Process(self._handler, context, self._kept))
        return process, _NO_CHANGES

    async def _discard(self, process: "_Process") -> None:
        process.kill()
        while not process.reap():
            await asyncio.sleep(_REAP_SECONDS)
        self._all.discard(process)


class _Process:
    def __init__(self, handler: Handler, first: TaskContext, kept: inherited.Channels) -> None:
        self.ending = ""  # how it ended, once it is reaped
        self._variables = contextvars.copy_context()
        self._streams: tuple[asyncio.StreamReader, asyncio.StreamWriter] | None = None
        for stream in (sys.stdout, sys.stderr):  # or the child would write what they hold once more
            with contextlib.suppress(Exception):
                stream.flush()
        parent = os.getpid()
        self._socket, theirs = socket.socketpair()
        forks.close_in_forks(self._socket.fileno())
        with theirs, forks.isolated():
            self.pid = os.fork()
            if not self.pid:
                child.serve(handler, first, theirs, parent, kept)
        self._lifeline = _lifeline(self.pid)

    def changed_variables(self) -> bytes | None:
        """None if only a new fork can get the current context variables."""
        current = contextvars.copy_context()
        if set(current) != set(self._variables):
            return None
        try:
            return pickle.dumps({id(v): now for v, now in current.items() if now is not self._variables[v]})
        except Exception:
            return None

    async def run(self, context: TaskContext, variables: bytes) -> Returned | Raised:
        self._streams = self._streams or await asyncio.open_unix_connection(sock=self._socket)
        reader, writer = self._streams
        headers = {name: context._assignment.header(name) for name in _HEADERS}
        writer.writelines(messages.frame(Job(context._task, context.worker_id, headers, variables)))
        answering: asyncio.Task[None] | None = None  # a task, so that a crash meanwhile is seen
        try:
            while not isinstance(message := await messages.receive(reader), Returned | Raised):
                if isinstance(message, Request):
                    answering = asyncio.create_task(_answer(context, message, writer))
                else:
                    logging.getLogger(message.name).handle(message)
        finally:
            if answering is not None:
                answering.cancel()
        return message

    def kill(self) -> None:
        if not self.ending:
            for send in (os.kill, os.killpg):  # it may have no group of its own yet
                with contextlib.suppress(OSError):
                    send(self.pid, signal.SIGKILL)
        self._lifeline.close()
        if self._streams is None:
            self._socket.close()
        elif not self._streams[1].is_closing():
            self._streams[1].transport.abort()

    def reap(self, *, wait: bool = False) -> bool:
        """Whether it has ended."""
        if not self.ending:
            try:
                pid, status = os.waitpid(self.pid, 0 if wait else os.WNOHANG)
            except ChildProcessError:  # the program has reaped it
                self.ending = "ended"
            else:
                self.ending = _describe(os.waitstatus_to_exitcode(status)) if pid else ""
        return bool(self.ending)


def _lifeline(group: int) -> contextlib.ExitStack:
    """Has Linux kill a process group when this process dies: either end signals that the other has closed."""
    ends = contextlib.ExitStack()
    if sys.platform == "linux":
        with contextlib.suppress(OSError):
            for end in [ends.enter_context(each) for each in socket.socketpair()]:
                forks.close_in_forks(end.fileno())
                fcntl.fcntl(end, fcntl.F_SETOWN, -group)
                fcntl.fcntl(end, fcntl.F_SETSIG, signal.SIGKILL)
                fcntl.fcntl(end, fcntl.F_SETFL, os.O_ASYNC)
    return ends


async def _answer(context: TaskContext, request: Request, writer: asyncio.StreamWriter) -> None:
    answer: Returned | Raised
    try:
        if request.method == messages.SIMULATED_START and (start := simulated_start.get()):
            answer = Returned(start(*request.arguments))
        else:
            answer = Returned(await getattr(context, request.method)(*request.arguments))
    except Exception as error:
        answer = Raised.of(error)
    if not writer.is_closing():
        writer.writelines(messages.frame(answer))


def _describe(code: int) -> str:
    if code >= 0:
        return f"exited with status {code}"
    return f"was killed by signal {-code} ({signal.strsignal(-code)})"
