"""A child process from its fork on: it runs one task at a time, and asks the worker for all else."""

import asyncio
import contextlib
import contextvars
import ctypes
import gc
import logging
import logging.handlers
import os
import pickle
import signal
import socket
import sys
import threading
from collections.abc import Callable
from datetime import timedelta
from typing import Any, NoReturn, cast

from msgspec import Raw

from dagnats.client.simulated import simulated_start
from dagnats.client.targets import Target
from dagnats.protocol.codec import decoder_for
from dagnats.runtime import forks
from dagnats.runtime.shutdown import stop_when_orphaned
from dagnats.worker.context import BlockingContext, TaskContext
from dagnats.worker.handler import Handler
from dagnats.worker.processes import inherited, messages
from dagnats.worker.processes.messages import Job, Raised, Request, Returned
from dagnats.worker.runner import _encode_output, _main_cause

_PR_SET_PDEATHSIG = 1


def serve(
    handler: Handler, first: TaskContext, connection: socket.socket, parent: int, kept: inherited.Channels
) -> NoReturn:
    """`first` is the worker's own context of the task that it forked for."""
    try:
        gc.freeze()  # the worker's garbage must not be finalized here too
        os.setpgid(0, 0)  # so that what it starts is killed with it, and Ctrl-C reaches only the worker
        inherited.unlock_streams()
        inherited.drop_channels(kept, connection.fileno())
        _end_with(parent)
        with forks.isolated(), contextlib.suppress(EOFError, ConnectionError):
            forks.close_in_forks(connection.fileno())
            _Child(handler, first, connection).run()
    except BaseException as error:
        forks.end_process(error)
    forks.end_process(None)


def _end_with(parent: int) -> None:
    if sys.platform == "linux":  # the kernel does it, so it works while a handler holds the GIL
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL))
        # A service manager may signal every process, but when a task ends is for the worker to say.
        signal.signal(signal.SIGTERM, lambda *_: None)
    else:
        stop_when_orphaned(parent)
    if os.getppid() != parent:
        os._exit(1)


class _Child:
    def __init__(self, handler: Handler, first: TaskContext, connection: socket.socket) -> None:
        self._handler, self._first, self._connection = handler, first, connection
        self._file = connection.makefile("rb")
        self._sending, self._asking = threading.Lock(), threading.Lock()
        self._variables = contextvars.copy_context()
        self._pid = os.getpid()
        logger = first.logger.logger
        logger.handlers, logger.propagate = [logging.handlers.QueueHandler(cast(Any, self))], False

    def run(self) -> None:
        while True:
            outcome = self._variables.copy().run(self._run_job, messages.receive_blocking(self._file))
            for stream in (sys.stdout, sys.stderr):  # it may be killed before it prints again
                with contextlib.suppress(Exception):
                    stream.flush()
            with self._asking:
                self._send(outcome)
            del outcome

    def ask(self, request: Request) -> Any:
        with self._asking:
            self._send(request)
            answer = messages.receive_blocking(self._file)
        if isinstance(answer, Raised):
            raise answer.exception()
        return answer.value

    def put_nowait(self, record: logging.LogRecord) -> None:
        """As the queue of a `QueueHandler`."""
        try:
            self._send(record)
        except (pickle.PicklingError, TypeError, AttributeError):  # of something in its `extra`
            plain = str | int | float | None
            vars(record).update({k: repr(v) for k, v in vars(record).items() if not isinstance(v, plain)})
            self._send(record)

    def _start_in_simulation(self, target: Target, *rest: Any) -> str:
        """The simulation is in the worker: this process has only a copy."""
        return str(
            self.ask(Request(messages.SIMULATED_START, (Target(target.name, target.definition), *rest)))
        )

    def _run_job(self, job: Job) -> Returned | Raised:
        context = _ChildContext(
            cast(Any, job), self._first.task_type, self._first._loop, self._first.resources
        )
        context.child = self
        try:
            changed = pickle.loads(job.variables)
            for variable in self._variables:
                if id(variable) in changed:
                    variable.set(changed[id(variable)])
            if simulated_start.get():
                simulated_start.set(self._start_in_simulation)
            value = self._handler.call(context)
            self._end_if_forked(value)
            return Returned(_encode_output(value))
        except BaseException as error:
            self._end_if_forked(error)
            return Raised.of(_main_cause(error) if isinstance(error, BaseExceptionGroup) else error)
        finally:
            context._cancelled = True  # for a thread that the handler has left running

    def _end_if_forked(self, outcome: object) -> None:
        if os.getpid() != self._pid:
            forks.end_process(outcome)

    def _send(self, message: object) -> None:
        parts = messages.frame(message)
        with self._sending:
            for part in parts:
                self._connection.sendall(part)


class _ChildContext(TaskContext):
    __slots__ = ("child",)
    child: _Child

    @property
    def blocking(self) -> BlockingContext:
        return _RemoteCalls(self)


class _RemoteCalls(BlockingContext):
    """Values come as JSON and are decoded here, since not every type can be pickled."""

    def load_checkpoint(self, type: Any = Any) -> Any:
        data = super().load_checkpoint(Raw)
        return None if data is None else decoder_for(type)(data)

    def wait_signal(self, name: str, type: Any = Any, *, timeout: float | timedelta | None = None) -> Any:
        return decoder_for(type)(super().wait_signal(name, Raw, timeout=timeout))

    def _run(self, action: Callable[..., Any], *arguments: Any) -> Any:
        context = cast(_ChildContext, self._context)
        if context.cancelled:
            raise asyncio.CancelledError
        return context.child.ask(Request(action.__name__, arguments))
