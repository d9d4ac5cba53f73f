"""Does what a page tells its reader to do."""

import json
import os
import re
import shlex
import signal
import subprocess
import urllib.request

from tests.manual.pages import ROOT, blocks
from tests.support import Server, until_sync
from tests.support.servers import BIN


class Reader:
    """A `python` or `yaml` block is the file that its first line names. A `console` block is commands with
    their output, in which `...` is any text. A `sh` block sets something up, or starts what keeps running.
    """

    def __init__(self, folder):
        self._server = Server(folder, orchestrators=1)  # only its ports and environment
        self._folder, self._logs = folder, folder.parent
        self._environment = self._server.env | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}
        self._running = {}

    def follow(self, page):
        actions = {"python": self._write, "yaml": self._write, "sh": self._set_up, "console": self._compare}
        for language, text in blocks(page):
            actions[language](text)

    def close(self):
        for name in reversed(list(self._running)):
            self._interrupt(name)

    def _write(self, text):
        name, continued = re.match(r"# (\w+\.\w+)(, continued)?\n", text).groups()
        loads = self._loads()
        with (self._folder / name).open("a" if continued else "x") as file:
            file.write(text)
        if continued:
            self._wait("dev", lambda: self._loads() > loads)

    def _set_up(self, text):
        for line in text.splitlines():
            match shlex.split(line, comments=True):
                case ["dagnats", "dev", *_] as command:
                    self._start(command, self._environment)
                    self._wait("dev", self._loads)
                    self._open_console()
                case ["dagnats", "serve", *_] as command:
                    assert self._interrupt("dev") == 0
                    self._start(command, self._environment)
                    self._wait("serve", self._server.is_ready)
                case ["dagnats", "worker", *_] as command:
                    self._start(command, self._client_environment())
                # The rest would install packages or start this suite. `dagnats demo` has a test of its own.
                case ["make", "demo" | "test" as target]:
                    assert {"demo": "dagnats demo", "test": "-m pytest"}[target] in _recipe(target)
                case [".", script]:
                    assert f"-m venv {script.removesuffix('/bin/activate')}\n" in _recipe("demo")
                case ["pip", "install", *_] as command:
                    offline = ["--dry-run", "--no-index", "--no-deps", "--no-build-isolation"]
                    pip = [BIN / "python", "-m", *command, *offline]
                    assert "Would install dagnats" in subprocess.check_output(pip, cwd=ROOT, text=True)
                case _:
                    raise AssertionError(f"nothing checks the line {line!r}")

    def _compare(self, text):
        assert text.startswith("$ ")
        for exchange in re.split(r"^\$ ", text, flags=re.MULTILINE)[1:]:
            command, _, shown = exchange.partition("\n")
            if command == "dagnats run approvals":  # a reader types slower than a run gets there
                until_sync(
                    lambda: json.loads(self._run("dagnats run approvals --json").stdout), 60, "an approval"
                )
            done = self._run(command)
            output = done.stdout
            assert done.returncode == ("error:" in shown), f"{command}\n{output}"
            pattern = ".*".join(re.escape(_squeezed(part)) for part in shown.split("..."))
            assert re.fullmatch(pattern, _squeezed(output)), f"{command}\n{output}"

    def _run(self, command):
        return subprocess.run(
            shlex.split(command),
            cwd=self._folder,
            env=self._client_environment(),
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=60,
        )

    def _client_environment(self):
        return self._environment | {"DAGNATS_NATS_URL": self._server.nats_url}

    def _start(self, command, environment):
        with (self._logs / command[1]).open("w") as log:
            self._running[command[1]] = subprocess.Popen(
                command, cwd=self._folder, env=environment, stdout=log, stderr=log
            )

    def _interrupt(self, name):
        process = self._running.pop(name)
        process.send_signal(signal.SIGINT)
        try:
            return process.wait(40)
        finally:
            process.kill()

    def _wait(self, name, probe):
        process = self._running[name]
        until_sync(lambda: process.poll() is not None or probe(), 60, f"dagnats {name}")
        assert process.poll() is None, (self._logs / name).read_text()

    def _loads(self):
        return (self._logs / "dev").read_text().count("Registered ") if "dev" in self._running else 0

    def _open_console(self):
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(self._server.http + "/console/", timeout=20) as page:
            assert page.headers.get_content_type() == "text/html"


def _recipe(target):
    return subprocess.check_output(["make", "--dry-run", "--always-make", target], cwd=ROOT, text=True)


def _squeezed(text):
    return "".join(text.split())
