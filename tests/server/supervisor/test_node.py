"""The life of one node, as systemd and its callers see it."""

import contextlib
import json
import select
import shutil
import socket
import ssl
import subprocess
import tempfile
import urllib.error
import urllib.request
from functools import partial
from pathlib import Path

import psutil
import pytest

from dagnats.server.supervisor.child_process import Child
from tests.support import until_sync
from tests.support.servers import has_exited


class Systemd:
    def __init__(self, path):
        self.path, self.heard = path, []
        self.socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self.socket.bind(path)
        self.socket.setblocking(False)

    def listen(self):
        with contextlib.suppress(BlockingIOError):
            while True:
                self.heard += self.socket.recv(4096).decode().splitlines()
        return self.heard

    def falls_silent_blaming(self, name):
        last = "".join(self.listen()[-1:])
        is_blamed = last.startswith("STATUS=no progress") and name in last
        return is_blamed and not select.select([self.socket], [], [], 0.6)[0]  # over two feeding times

    def expect(self, *words):
        """Wait for a line with all the words, and forget all up to it."""

        def position():
            return next((n for n, line in enumerate(self.listen(), 1) if all(w in line for w in words)), 0)

        del self.heard[: until_sync(position, 40, " ".join(words))]


@pytest.fixture
def systemd():
    with tempfile.TemporaryDirectory() as folder:  # a socket's path must be short
        systemd = Systemd(f"{folder}/notify")
        with systemd.socket:
            yield systemd


def test_a_node_under_systemd(make_server, systemd, certificate, tmp_path):
    cert, key = certificate
    (credentials := tmp_path / "credentials").mkdir()
    (credentials / "dagnats_api_token").write_text("operator\n")
    shutil.copy(key, credentials / "dagnats_tls_key")
    server = make_server(tls_cert=cert, log_format="json", bridge_token="workers", nats_token="inner")
    server.env |= {
        "NOTIFY_SOCKET": systemd.path,
        "WATCHDOG_USEC": "1000000",
        "CREDENTIALS_DIRECTORY": str(credentials),
    }
    trusting = urllib.request.HTTPSHandler(context=ssl.create_default_context(cafile=cert))
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}), trusting)

    def get(path, token="operator"):
        url = f"https://127.0.0.1:{server.http_port}{path}"
        with opener.open(urllib.request.Request(url, headers={"Authorization": f"Bearer {token}"})) as answer:
            return answer.read()

    server.start("--roles", "timer,bridge", "--bridges", "2", until=lambda: "READY=1" in systemd.listen())

    def readiness():  # it follows once work is seen to move
        with contextlib.suppress(urllib.error.HTTPError):
            return get("/ready", token="")

    assert until_sync(readiness, what="readiness") == b"ready"
    for token in "", "workers":
        with pytest.raises(urllib.error.HTTPError, match="401"):
            get("/shards", token)
    processes = json.loads(get("/shards"))["processes"]
    assert [each["role"] for each in processes] == ["bridge", "bridge", "timer"]
    [nats] = [each for each in server.family() if each.name() == "nats-server"]
    bridge = psutil.Process(processes[0]["pid"])

    for name, process in ("bridge-0", bridge), ("nats-server", nats):
        systemd.expect("WATCHDOG=1")
        process.suspend()
        until_sync(partial(systemd.falls_silent_blaming, name), 25, "a starved watchdog")
        if process is bridge:
            assert get("/health") == b"ok"  # from the other one
        systemd.heard.clear()
        process.resume()
    systemd.expect("WATCHDOG=1")

    bridge.kill()
    systemd.expect("STATUS=starting processes")
    systemd.expect("STATUS=timer x1, bridge x2")
    family = server.family()
    assert (len(family), server.stop()) == (5, 0)
    assert "STOPPING=1" in systemd.listen()
    assert all(map(has_exited, family))
    messages = [json.loads(line)["message"] for line in server.log.splitlines()]
    assert "bridge-0 was ended by signal 9; starting it again in 0 s" in messages
    assert not any("did not stop" in message for message in messages)


def test_the_children_die_with_the_supervisor(make_server):
    supervisor, *children = make_server(roles="bridge").start().family()
    assert len(children) == 2
    supervisor.kill()
    until_sync(lambda: all(map(has_exited, children)))


def test_restarts_back_off_up_to_a_limit():
    class Failing(Child):
        def main(self):
            raise NotImplementedError

    child = Failing("failing")
    child._started_at = float("inf")  # never up for long
    delays = [child.plan_restart() for _ in range(10)]
    assert (delays[0], delays[-1], delays) == (0, 15, sorted(delays))
    assert child.keeps_failing


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd")
def test_the_units_are_valid():
    units = sorted((Path(__file__).parents[3] / "deploy/systemd").glob("*.service"))
    done = subprocess.run(["systemd-analyze", "verify", *units], capture_output=True, text=True)
    assert (len(units), done.returncode) == (3, 0), done.stderr
    assert "dagnats" not in done.stderr  # an unknown key is only a warning
