"""A `dagnats serve` of one's own, in a temporary folder and on free ports."""

import contextlib
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Self

from dagnats.errors import DagNatsError

_HOST = "127.0.0.1"
_START_SECONDS = 60.0
_STOP_SECONDS = 20.0
_TRIES = 3  # a free port may be taken before the server listens on it


class TemporaryServer:
    """`with TemporaryServer() as server:` gives a ready server, and then removes it with all its data.

    `settings` are those of `dagnats serve`, such as `orchestrators=2`. The caller's own settings, and any
    OTLP collector that its variables name, are ignored. The server logs to `log_file`, or to standard error
    with `show_log`. It goes away even if this process is killed.
    """

    def __init__(self, *, show_log: bool = False, **settings: object) -> None:
        self.nats_url = self.http_url = ""
        self._show_log, self._settings = show_log, settings
        self._process: subprocess.Popen[bytes] | None = None

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *_: object) -> None:
        self.stop()

    @property
    def running(self) -> bool:
        return self._process is not None and self._process.poll() is None

    @property
    def log_file(self) -> Path:
        return self._folder / "server.log"

    def start(self) -> Self:
        """Raises DagNatsError with the server's reason if it does not start."""
        for _ in range(_TRIES):
            try:
                if not (failure := self._launch()):
                    return self
            except BaseException:
                self.stop()
                raise
            self.stop()
            if "port is already in use" not in failure:
                break
        raise DagNatsError(failure)

    def stop(self) -> None:
        process, self._process = self._process, None
        if process is None:
            return
        with process:
            process.terminate()
            try:
                process.wait(_STOP_SECONDS)
            except subprocess.TimeoutExpired:
                process.kill()
        shutil.rmtree(self._folder, ignore_errors=True)

    def _launch(self) -> str:
        """Why the server did not become ready, or nothing."""
        self._folder = Path(tempfile.mkdtemp(prefix="dagnats-"))
        (self._folder / "dagnats.yaml").write_text("{}")
        nats_port, http_port = free_ports(2)
        defaults = {"data_dir": self._folder, "nats_port": nats_port, "http_addr": f"{_HOST}:{http_port}"}
        settings = defaults | self._settings
        self.nats_url = str(settings.get("nats_url") or f"nats://{_HOST}:{settings['nats_port']}")
        self.http_url = f"http://{settings['http_addr']}"
        ignored = ("DAGNATS_", "OTEL_EXPORTER_OTLP_", "CREDENTIALS_DIRECTORY", "WATCHDOG_")
        environment = {name: value for name, value in os.environ.items() if not name.startswith(ignored)}
        environment |= {f"DAGNATS_{key.upper()}": str(value) for key, value in settings.items()}
        # The server says when it is ready as it would to systemd. Asking a port might reach another server.
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as notices, self.log_file.open("wb") as log:
            environment["NOTIFY_SOCKET"] = _bind(notices, self._folder)
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, self._folder],
                env=environment,
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=None if self._show_log else log,
                start_new_session=True,  # Ctrl-C is for the caller, who stops things in order
            )
            notices.settimeout(0.05)
            deadline = time.monotonic() + _START_SECONDS
            while self.running:
                with contextlib.suppress(TimeoutError):
                    if b"READY=1" in notices.recv(4096):
                        return ""
                if time.monotonic() > deadline:
                    return f"the server was not ready within {_START_SECONDS:g} s"
        last_error = self.log_file.read_text(errors="replace").strip().rpartition("\n")[2]
        return last_error.removeprefix("error: ") or "the server did not start"


def free_ports(count: int) -> list[int]:
    with contextlib.ExitStack() as stack:
        return [stack.enter_context(socket.create_server((_HOST, 0))).getsockname()[1] for _ in range(count)]


def _bind(notices: socket.socket, folder: Path) -> str:
    # A socket's path is limited to about 100 bytes. Linux has names that need no path.
    address = f"@{folder.name}" if sys.platform == "linux" else str(folder / "notify")
    notices.bind("\0" + address[1:] if address.startswith("@") else address)
    return address


def _clean_up_after_owner(folder: str) -> None:
    """Fork a process that stops this one, and removes `folder`, when the owner's end of our input closes."""
    server = os.getpid()
    if os.fork():
        return
    try:
        os.closerange(1, 3)
        sys.stdin.buffer.read()
        if os.getppid() == server:
            os.kill(server, signal.SIGTERM)
        while os.getppid() == server:
            time.sleep(0.05)
        shutil.rmtree(folder, ignore_errors=True)
    finally:
        os._exit(0)


if __name__ == "__main__":
    from dagnats.server.supervisor import settings, supervisor, systemd

    systemd.log.disabled = True  # the owner stops listening once the server is ready
    _clean_up_after_owner(sys.argv[1])
    try:
        supervisor.serve(settings.load({}, Path(sys.argv[1], "dagnats.yaml")))
    except DagNatsError as error:
        print(f"error: {error}")  # to the log file, for the owner to raise
        sys.exit(1)
