"""Keeps a process that a handler forks from acting as the worker.

A fork inherits the signal handlers, so SIGTERM would not end it, and the loop's wakeup pipe, so that signal
would stop the worker. It inherits sockets too, through which a dead worker would go on being sent tasks.
"""

import contextlib
import os
import signal
import sys
import threading
import traceback
from collections.abc import Iterator
from typing import Any, NoReturn

_DEFAULT_HANDLERS: dict[int, Any] = {
    signal.SIGTERM: signal.SIG_DFL,
    signal.SIGINT: signal.default_int_handler,
}

_workers: set[object] = set()
_sockets: dict[int, os.stat_result] = {}
_forking = threading.local()


@contextlib.contextmanager
def isolated() -> Iterator[None]:
    """Applies to every fork of this process meanwhile, since a pool forks from a thread of its own."""
    _workers.add(worker := object())
    try:
        yield
    finally:
        _workers.discard(worker)


def close_in_forks(descriptor: int) -> None:
    """For a socket. There is nothing to undo when it closes: a number that is used again is told apart."""
    with contextlib.suppress(OSError):
        _sockets[descriptor] = os.fstat(descriptor)


def end_process(outcome: object) -> NoReturn:
    """Exit with no clean-up, and with the status of a script that returned or raised `outcome`."""
    status = 0
    try:
        if isinstance(outcome, SystemExit):
            if isinstance(outcome.code, int | None):
                status = outcome.code or 0
            else:
                status = 1
                sys.stderr.write(f"{outcome.code}\n")
        elif isinstance(outcome, BaseException):
            status = 1
            traceback.print_exception(outcome)
        sys.stdout.flush()
        sys.stderr.flush()
    finally:
        os._exit(status & 0xFF)


def _before() -> None:
    # A signal sent to the child straight away must wait until it has its own handlers.
    _forking.mask = signal.pthread_sigmask(signal.SIG_BLOCK, _DEFAULT_HANDLERS) if _workers else None


def _unblock() -> None:
    if (mask := getattr(_forking, "mask", None)) is not None:
        _forking.mask = None
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _in_child() -> None:
    if not _workers:
        return
    _workers.clear()
    try:
        signal.set_wakeup_fd(-1)
        for number, default in _DEFAULT_HANDLERS.items():
            if callable(signal.getsignal(number)):
                signal.signal(number, default)
        _drop_sockets()
    finally:
        _unblock()


def _drop_sockets() -> None:
    # Replaced, not closed: the objects that own these numbers may still close them.
    null = os.open(os.devnull, os.O_RDWR)
    for descriptor, identity in _sockets.items():
        with contextlib.suppress(OSError):
            if os.path.samestat(os.fstat(descriptor), identity):
                os.dup2(null, descriptor, inheritable=False)
    os.close(null)
    _sockets.clear()


os.register_at_fork(before=_before, after_in_parent=_unblock, after_in_child=_in_child)
