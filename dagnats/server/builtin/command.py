"""The `exec` worker: runs a command for each task, with the input on its standard input."""

import asyncio
import contextlib
import os
import selectors
import signal
import time
from collections.abc import Callable
from subprocess import PIPE, Popen, TimeoutExpired

from msgspec import Raw

from dagnats.protocol.times import SECOND, format_duration
from dagnats.server.builtin.config import BuiltinTask
from dagnats.server.builtin.guardian import Guardian, signal_group
from dagnats.server.builtin.output import MAX_EXCERPT_BYTES, as_output, require_capacity, with_excerpt
from dagnats.worker import TaskContext
from dagnats.worker.runner import AttemptFailed

_TICK_SECONDS = 0.05
_TERM_GRACE_SECONDS = 1.0
_CHUNK_BYTES = 1 << 16
# The server's settings, secrets among them, and its line to systemd.
_PRIVATE_VARIABLES = ("DAGNATS_", "NOTIFY_SOCKET", "WATCHDOG_", "JOURNAL_STREAM", "CREDENTIALS_DIRECTORY")


class Command:
    """A plain handler: uvloop would give the command sockets, on which /dev/stdin cannot be opened."""

    def __init__(self, task: BuiltinTask, guardian: Guardian) -> None:
        self._task, self._guardian = task, guardian
        self._environment = {
            name: value for name, value in os.environ.items() if not name.startswith(_PRIVATE_VARIABLES)
        }

    def __call__(self, data: Raw, ctx: TaskContext) -> object:
        task = self._task
        deadline = time.monotonic() + task.timeout / SECOND

        def require_wanted() -> None:
            if ctx.cancelled:
                raise asyncio.CancelledError
            if time.monotonic() >= deadline:
                raise AttemptFailed(f"{task.target} did not finish within {format_duration(task.timeout)}")

        with self._start(ctx) as process, self._guardian.watching(process.pid):
            try:
                output, complaints = _exchange(process, bytes(data) + b"\n", require_wanted)
            finally:
                _end_group(process)
        if code := process.returncode:
            ending = f"was ended by signal {-code}" if code < 0 else f"exited with status {code}"
            raise AttemptFailed(with_excerpt(f"{task.target} {ending}", complaints))
        return as_output(bytes(output))

    def _start(self, ctx: TaskContext) -> Popen[bytes]:
        environment = self._environment | {
            "DAGNATS_RUN_ID": ctx.run_id,
            "DAGNATS_STEP_ID": ctx.step_id,
            "DAGNATS_RETRY_COUNT": str(ctx.attempt - 1),
        }
        try:
            return Popen(
                self._task.exec,
                0,
                stdin=PIPE,
                stdout=PIPE,
                stderr=PIPE,
                env=environment,
                start_new_session=True,
            )
        except OSError as error:
            raise AttemptFailed(f"cannot run {self._task.target}: {error.strerror}") from None


def _exchange(
    process: Popen[bytes], data: bytes, require_wanted: Callable[[], None]
) -> tuple[bytearray, bytearray]:
    """The command's standard output and the end of its standard error, once it has exited."""
    assert process.stdin and process.stdout and process.stderr
    unsent, output, complaints = memoryview(data), bytearray(), bytearray()
    os.set_blocking(process.stdin.fileno(), False)
    with selectors.DefaultSelector() as pipes:
        pipes.register(process.stdin, selectors.EVENT_WRITE)
        pipes.register(process.stdout, selectors.EVENT_READ, output)
        pipes.register(process.stderr, selectors.EVENT_READ, complaints)
        while pipes.get_map():
            require_wanted()
            # What it left in the background may hold the pipes open, so their end is not waited for.
            has_exited = process.poll() is not None
            if not (ready := pipes.select(0 if has_exited else _TICK_SECONDS)) and has_exited:
                break
            for pipe, _ in ready:
                if pipe.data is None:
                    if not (unsent := _write_some(pipe.fd, unsent)):
                        pipes.unregister(process.stdin)
                        process.stdin.close()
                elif chunk := os.read(pipe.fd, _CHUNK_BYTES):
                    pipe.data.extend(chunk)
                else:
                    pipes.unregister(pipe.fileobj)
            require_capacity(output)
            del complaints[:-MAX_EXCERPT_BYTES]
    while process.poll() is None:
        require_wanted()
        with contextlib.suppress(TimeoutExpired):
            process.wait(_TICK_SECONDS)
    return output, complaints


def _write_some(pipe: int, unsent: memoryview) -> memoryview:
    try:
        return unsent[os.write(pipe, unsent[:_CHUNK_BYTES]) :]
    except BlockingIOError:
        return unsent
    except BrokenPipeError:  # a command need not read its input
        return unsent[:0]


def _end_group(process: Popen[bytes]) -> None:
    """SIGTERM to all of the group, and SIGKILL to what is left of it a little later."""
    deadline = time.monotonic() + _TERM_GRACE_SECONDS
    is_alive = signal_group(process.pid, signal.SIGTERM)
    while is_alive and time.monotonic() < deadline:
        time.sleep(_TICK_SECONDS)
        process.poll()  # a zombie still counts as a member
        is_alive = signal_group(process.pid, 0)
    if is_alive:
        signal_group(process.pid, signal.SIGKILL)
