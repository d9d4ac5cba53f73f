"""A forked process that dies with the supervisor, and is started again when it exits."""

import contextlib
import ctypes
import gc
import logging
import os
import signal
import sys
import time
from abc import ABC, abstractmethod
from collections.abc import Callable

from dagnats.errors import DagNatsError

log = logging.getLogger(__name__)

SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGCHLD)

# The first restart is immediate, since shards wait for their orchestrator.
_RESTART_DELAYS_SECONDS = (0, 0.25, 0.5, 1, 2, 4, 8, 15)
_STABLE_SECONDS = 10
_CRASH_LOOP_FAILURES = 3
_PR_SET_PDEATHSIG = 1


class Child(ABC):
    def __init__(self, name: str) -> None:
        self.name = name
        self.pid: int | None = None
        self.failures = 0  # in a row
        self.start_at = 0.0
        self._started_at = 0.0

    @abstractmethod
    def main(self) -> None:
        """Runs in the new process."""

    @property
    def keeps_failing(self) -> bool:
        is_stable = self.pid is not None and time.monotonic() - self._started_at > _STABLE_SECONDS
        return self.failures >= _CRASH_LOOP_FAILURES and not is_stable

    def start(self) -> None:
        self._started_at = time.monotonic()
        self.pid = _fork(self.main)

    def send(self, number: signal.Signals) -> None:
        if self.pid is not None:
            os.kill(self.pid, number)

    def reap(self) -> int | None:
        """The exit code (negative for a signal), if the process has just ended."""
        if self.pid is None:
            return None
        pid, status = os.waitpid(self.pid, os.WNOHANG)
        if not pid:
            return None
        self.pid = None
        return os.waitstatus_to_exitcode(status)

    def plan_restart(self) -> float:
        now = time.monotonic()
        if now - self._started_at > _STABLE_SECONDS:
            self.failures = 0
        delay = _RESTART_DELAYS_SECONDS[min(self.failures, len(_RESTART_DELAYS_SECONDS) - 1)]
        self.failures += 1
        self.start_at = now + delay
        return delay


def describe_exit(code: int) -> str:
    return f"was ended by signal {-code}" if code < 0 else f"exited with status {code}"


def _fork(main: Callable[[], None]) -> int:
    supervisor = os.getpid()
    gc.freeze()  # or the child's collector would write to, and so copy, every shared page
    # Blocked until the child has dropped the supervisor's handlers.
    signal.pthread_sigmask(signal.SIG_BLOCK, SIGNALS)
    try:
        if pid := os.fork():
            return pid
        signal.set_wakeup_fd(-1)
        for number in SIGNALS:
            signal.signal(number, signal.SIG_DFL)
        os.setpgid(0, 0)  # Ctrl-C reaches the supervisor alone, which stops the rest in order
    finally:
        signal.pthread_sigmask(signal.SIG_UNBLOCK, SIGNALS)
    code = 1
    try:
        _die_with(supervisor)
        main()
        code = 0
    except DagNatsError as error:
        log.error("%s", error)
    except BaseException:
        log.exception("crashed")
    finally:
        os._exit(code)


def _die_with(supervisor: int) -> None:
    asked = sys.platform == "linux" and ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL) == 0
    if not asked:
        _start_guardian(supervisor)
    if os.getppid() != supervisor:
        os._exit(1)


def _start_guardian(supervisor: int) -> None:
    """Where the kernel will not end an orphan, a process of its own does. That works for nats-server too."""
    child = os.getpid()
    if os.fork():
        return
    try:
        os.closerange(0, 1024)
        with contextlib.suppress(ProcessLookupError):
            while os.getppid() == child:
                os.kill(supervisor, 0)
                time.sleep(0.5)
        if os.getppid() == child:
            os.kill(child, signal.SIGKILL)
    finally:
        os._exit(0)
