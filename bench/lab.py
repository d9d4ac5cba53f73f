"""A scratch folder, the processes started in it, and what they use."""

import asyncio
import contextlib
import ctypes
import inspect
import os
import random
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, Self

import psutil

HOST = "127.0.0.1"
ROOT = Path(__file__).parent.parent
BIN = Path(sys.executable).parent
MIB = 1 << 20

_libc = ctypes.CDLL(None)
# Below the range that outgoing connections draw from, so a port stays free until it is used.
_ports = iter(random.sample(range(22_000, 32_000), 10_000))


class BenchError(Exception):
    """A wrong result, or a system that did not start: there is no figure."""


def free_port() -> int:
    for port in _ports:
        with contextlib.suppress(OSError), socket.create_server((HOST, port)):
            return port
    raise BenchError("no free port")


def family(process: psutil.Process) -> list[psutil.Process]:
    try:
        return [process, *process.children(recursive=True)]
    except psutil.NoSuchProcess:
        return []


class Lab:
    """Leaving its `with` block ends the processes and removes the folder. An error prints the logs."""

    def __init__(self) -> None:
        self._folder = tempfile.TemporaryDirectory(prefix="dagnats-bench-")
        self.dir = Path(self._folder.name)
        self.roles: dict[int, str] = {}  # by pid, for a child whose role is not its parent's
        self.companions: list[Lab] = []  # whose processes are measured with these
        self.variables = {"PYTHONPATH": str(ROOT)}  # of every process
        self._started: dict[psutil.Popen, tuple[str, signal.Signals]] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if isinstance(error, Exception):
            for log in sorted(self.dir.glob("*.log")):
                if tail := log.read_text(errors="replace")[-2000:].strip():
                    print(f"--- {log.name}\n{tail}", file=sys.stderr)
        for process, (_, stop) in reversed(list(self._started.items())):
            self.stop(process, stop, patience=3)
        self._folder.cleanup()

    def spawn(
        self,
        role: str,
        *command: object,
        env: Mapping[str, object] | None = None,
        stop: signal.Signals = signal.SIGKILL,
        **popen: Any,
    ) -> psutil.Popen:
        """Its output goes to `{role}.log`, and none of the user's settings reach it."""
        variables = {key: value for key, value in os.environ.items() if not key.startswith("DAGNATS_")}
        variables |= {**self.variables, "XDG_CONFIG_HOME": str(self.dir)}
        variables |= {key: str(value) for key, value in (env or {}).items()}
        with (self.dir / f"{role}.log").open("ab") as log:
            process = psutil.Popen(
                list(map(str, command)),
                cwd=self.dir,
                env=variables,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
                **popen,
            )
        self._started[process] = (role, stop)
        return process

    def python(self, role: str, module: str, *arguments: object) -> psutil.Popen:
        return self.spawn(role, sys.executable, "-m", module, *arguments)

    def stop(self, process: psutil.Popen, how: signal.Signals, *, patience: float = 60) -> None:
        """Signal it, and kill it and its children if it outlasts `patience`."""
        del self._started[process]
        members = family(process)
        with contextlib.suppress(psutil.NoSuchProcess, psutil.TimeoutExpired):
            process.send_signal(how)
            process.wait(patience)
        for member in members:
            with contextlib.suppress(psutil.NoSuchProcess):
                member.kill()
        process.wait()

    async def until(
        self,
        ready: Callable[[], bool | Awaitable[bool]],
        what: str,
        *,
        timeout: float = 60,
        pause: float = 0.02,
    ) -> None:
        deadline = time.monotonic() + timeout
        while not (await answer if inspect.isawaitable(answer := ready()) else answer):
            for process, (role, _) in list(self._started.items()):
                if process.poll() is not None:
                    raise BenchError(f"{role} exited with status {process.returncode}")
            if time.monotonic() > deadline:
                raise BenchError(f"waited {timeout:g} s in vain for {what}")
            await asyncio.sleep(pause)

    async def listening(self, port: int) -> None:
        def accepts() -> bool:
            with socket.socket() as probe:
                return probe.connect_ex((HOST, port)) == 0

        await self.until(accepts, f"a listener on port {port}")

    async def logged(self, role: str, text: str, times: int = 1) -> None:
        log = self.dir / f"{role}.log"
        await self.until(lambda: log.read_text().count(text) >= times, f"{role} to say {text!r}")

    def processes(self) -> Iterator[tuple[str, psutil.Process]]:
        """With their roles. The role `client` is this process."""
        yield "client", psutil.Process()
        for lab in (self, *self.companions):
            for root, (role, _) in lab._started.items():
                for process in family(root):
                    yield lab.roles.get(process.pid, role), process

    def by_role(self, read: Callable[[psutil.Process], float]) -> dict[str, float]:
        sums: dict[str, float] = defaultdict(float)
        for role, process in self.processes():
            with contextlib.suppress(psutil.NoSuchProcess):
                sums[role] += read(process)
        return dict(sums)

    def cpu_seconds(self) -> dict[str, float]:
        """User and system time, with that of children that have exited."""
        return self.by_role(_cpu_seconds)

    def resident_mib(self) -> dict[str, float]:
        return self.by_role(lambda process: process.memory_info().rss / MIB)


def _cpu_seconds(process: psutil.Process) -> float:
    times = process.cpu_times()
    own, clock = times.user + times.system, ctypes.c_int()
    # Those count in ticks of 10 ms, too coarse for an idle process. Its CPU clock counts nanoseconds.
    if sys.platform == "linux" and _libc.clock_getcpuclockid(process.pid, ctypes.byref(clock)) == 0:
        with contextlib.suppress(OSError):
            own = time.clock_gettime(clock.value)
    return own + times.children_user + times.children_system


def growth(before: Mapping[str, float], after: Mapping[str, float], scale: float = 1) -> dict[str, float]:
    return {role: (value - before.get(role, 0)) * scale for role, value in after.items()}


def machine_cpu_seconds() -> float:
    """Of every process, with what a hypervisor has taken."""
    times = psutil.cpu_times()._asdict()
    return float(sum(times.get(kind, 0) for kind in ("user", "nice", "system", "irq", "softirq", "steal")))
