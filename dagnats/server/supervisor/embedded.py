"""The embedded NATS server."""

import contextlib
import json
import logging
import os
import re
import shutil
import signal
import socket
import time
from pathlib import Path

from dagnats.errors import DagNatsError
from dagnats.protocol.times import parse_duration
from dagnats.server.supervisor import nats_binary
from dagnats.server.supervisor.child_process import Child
from dagnats.server.supervisor.listener import listen
from dagnats.server.supervisor.setting_values import Address
from dagnats.server.supervisor.settings import Settings

log = logging.getLogger(__name__)

_GREETING_SECONDS = 0.5
_FREE_BYTES_TO_RESUME = 64 << 20
_STOP_SECONDS = 10
# From the start of the line, since other lines quote what clients have sent.
_WRITE_FAILURE = re.compile(r"Filestore \[\S+\] Critical write error|JetStream out of .*will be DISABLED")
_LEVELS = {"[WRN]": logging.WARNING, "[ERR]": logging.ERROR, "[FTL]": logging.ERROR}


class EmbeddedNats(Child):
    def __init__(self, settings: Settings) -> None:
        super().__init__("nats-server")
        listen(Address(settings.nats_host, settings.nats_port), "nats_port").close()
        if settings.monitor_port:
            listen(Address("127.0.0.1", settings.monitor_port), "monitor_port").close()
        self._binary = nats_binary.choose(settings.nats_server_bin, settings.data_dir)
        self._command = [self._binary.path, "--config", str(_write_config(settings))]
        nats_binary.record(self._binary, settings.data_dir)
        self.output, self._input = os.pipe()
        os.set_blocking(self.output, False)
        self._partial_line = b""
        self._address = settings.embedded_address
        self._folder = settings.data_dir
        self._stop_sent_at: float | None = None
        self.cannot_write = False
        self.is_ready = False
        self.last_error = ""

    def start(self) -> None:
        self.is_ready, self.cannot_write, self._stop_sent_at = False, False, None
        super().start()

    def restart_if_writable(self) -> None:
        """A stream that could not write stays shut until a restart. End the server once there is space."""
        if self._stop_sent_at is not None:
            if time.monotonic() - self._stop_sent_at > _STOP_SECONDS:
                self.send(signal.SIGKILL)
        elif self.cannot_write and self._has_capacity():
            log.warning("nats-server could not write, but its disk has room: restarting it")
            self._stop_sent_at = time.monotonic()
            self.send(signal.SIGTERM)

    def _has_capacity(self) -> bool:
        try:
            return shutil.disk_usage(self._folder).free >= _FREE_BYTES_TO_RESUME
        except OSError:
            return False

    def is_stuck(self) -> bool:
        """Whether it has stopped greeting clients. It does not count while it recovers its store."""
        if not self.is_ready:
            return False
        try:
            with socket.create_connection(self._address, _GREETING_SECONDS) as probe:
                return not probe.recv(4096).startswith(b"INFO")
        except OSError:
            return True

    def main(self) -> None:
        os.dup2(self._input, 1)
        os.dup2(self._input, 2)
        try:
            os.execv(self._command[0], self._command)
        except OSError as error:
            os.write(2, f"cannot run {self._command[0]}: {error.strerror}\n".encode())
            os._exit(1)

    def relay_output(self) -> None:
        """Pass on what the server has logged."""
        with contextlib.suppress(BlockingIOError):
            *lines, self._partial_line = (self._partial_line + os.read(self.output, 1 << 16)).split(b"\n")
            for line in lines:
                self._relay(line.decode(errors="replace"))

    def _relay(self, line: str) -> None:
        tag, _, text = line.partition("] ")[2].partition(" ")  # after "[pid] "
        if text == "Server is ready" and not self.is_ready:
            self.is_ready = True
            log.info("running %s", self._binary)
        self.cannot_write |= tag == "[ERR]" and _WRITE_FAILURE.match(text) is not None
        if tag != "[INF]":
            self.last_error = text or line
        # A server that cannot start is reported once, by the supervisor.
        is_first_start = not self.failures and not self.is_ready
        level = logging.DEBUG if tag == "[FTL]" and is_first_start else _LEVELS.get(tag)
        log.log(level or logging.DEBUG, "nats-server: %s", text or line)


def _write_config(settings: Settings) -> Path:
    """A private file, since a command line would show the credentials to everyone."""
    jetstream = {
        "store_dir": str(settings.data_dir),
        "sync_interval": "always" if settings.fsync == "always" else f"{parse_duration(settings.fsync)}ns",
        "max_memory_store": settings.max_memory_bytes,
        # The server's own default follows the free space, so a restart on a full disk would shut the store.
        "max_file_store": settings.max_store_bytes or shutil.disk_usage(settings.data_dir).total * 9 // 10,
    }
    login = {"token": settings.nats_token, "user": settings.nats_user, "password": settings.nats_password}
    config = {
        "host": settings.nats_host,
        "port": settings.nats_port,
        "http": settings.monitor_port and f"127.0.0.1:{settings.monitor_port}",
        "max_payload": 8 << 20,
        "max_pending": 256 << 20,
        "disable_sublist_cache": True,  # nearly every subject is new, so it would only be filled and swept
        "logtime": False,
        "jetstream": {key: value for key, value in jetstream.items() if value},
        "authorization": {key: value for key, value in login.items() if value} or None,
    }
    text = json.dumps({k: v for k, v in config.items() if v is not None}, indent=2, ensure_ascii=False)
    path = settings.data_dir / "nats-server.conf"
    try:
        path.touch(0o600)
        path.write_bytes(os.fsencode(text))
    except OSError as error:
        raise DagNatsError(f"cannot write {path}: {error.strerror}") from None
    return path
