import contextlib
import os
import random
import signal
import socket
import subprocess
import sys
import urllib.request
from pathlib import Path

import psutil

from tests.support.waiting import until_sync

BIN = Path(sys.executable).parent

# Below the range that outgoing connections draw from, so a port stays free until it is used.
_ports = iter(random.sample(range(10_000, 22_000), 12_000))


def free_port():
    for port in _ports:
        with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port
    raise AssertionError("no free port")


def is_listening(port):
    with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port), 1):
        return True
    return False


class _Program:
    def __init__(self, directory):
        self.dir, self.process = directory, None
        directory.mkdir(parents=True, exist_ok=True)

    @property
    def alive(self):
        return self.process is not None and self.process.poll() is None

    @property
    def log(self):
        return (self.dir / "output.log").read_text()

    def family(self):
        return [self.process, *self.process.children(recursive=True)] if self.alive else []

    def kill(self):
        family = self.family()
        for process in family:
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()
        until_sync(lambda: all(map(has_exited, family)), what="exit")
        if self.process:
            self.process.wait()

    def stop(self):
        self.process.send_signal(signal.SIGTERM)
        return self.process.wait(30)

    def _launch(self, command, is_ready, env=None):
        with (self.dir / "output.log").open("ab") as log:
            self.process = psutil.Popen(
                command, env=env, cwd=self.dir, stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )
        try:
            until_sync(lambda: not self.alive or is_ready(), 40, "readiness")
            assert self.alive, self.log
        except BaseException:
            self.kill()
            raise
        return self


def has_exited(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE and process.num_threads() <= 1
    except psutil.NoSuchProcess:
        return True


class NatsServer(_Program):
    """A bare nats-server with JetStream."""

    def __init__(self, directory, *arguments, jetstream=True):
        super().__init__(directory)
        self.port = free_port()
        self.url = f"nats://127.0.0.1:{self.port}"
        self.arguments = [*(["-js", "-sd", str(directory)] if jetstream else []), *arguments]

    def start(self):
        command = [BIN / "nats-server", "-a", "127.0.0.1", "-p", str(self.port), *self.arguments]
        return self._launch(command, lambda: is_listening(self.port))


class Server(_Program):
    """`dagnats serve`. Settings are given in lower case, without the prefix."""

    def __init__(self, directory, program=BIN / "dagnats", **settings):
        super().__init__(directory)
        self.program = program
        self.http_port, self.nats_port = free_port(), free_port()
        self.http = f"http://127.0.0.1:{self.http_port}"
        self.nats_url = settings.get("nats_url") or f"nats://127.0.0.1:{self.nats_port}"
        defaults = {
            "data_dir": directory / "data",
            "http_addr": f"127.0.0.1:{self.http_port}",
            "orchestrators": 2,
        }
        if "nats_url" not in settings:
            defaults["nats_port"] = self.nats_port
        self.env = {k: v for k, v in os.environ.items() if not k.startswith(("DAGNATS_", "NATS_", "OTEL_"))}
        self.env |= {f"DAGNATS_{key.upper()}": str(value) for key, value in (defaults | settings).items()}

    def start(self, *arguments, until=None):
        return self._launch([self.program, "serve", *arguments], until or self.is_ready, self.env)

    def refusal(self, *arguments):
        """What `serve` prints when it does not start, which must be one line."""
        command = [self.program, "serve", *arguments]
        done = subprocess.run(command, env=self.env, cwd=self.dir, capture_output=True, text=True, timeout=60)
        assert (done.returncode, len(done.stderr.splitlines())) == (1, 1), done.stderr
        return done.stderr

    def is_ready(self):
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with contextlib.suppress(OSError), direct.open(self.http + "/ready", timeout=2):
            return True
        return False

    def cli(self, *arguments, **options):
        env = self.env | {"DAGNATS_NATS_URL": self.nats_url}
        command = [self.program, *map(str, arguments)]
        return subprocess.run(
            command, env=env, cwd=self.dir, capture_output=True, text=True, timeout=60, **options
        )
