"""`dagnats dev`."""

import contextlib
import os
import signal
import subprocess
import sys
from pathlib import Path

import click
import watchfiles

from dagnats.cli.output import say
from dagnats.errors import DagNatsError
from dagnats.server.supervisor.temporary import TemporaryServer

_TICK_MS = 200
_GRACE_SECONDS = 1.5


@click.command()
@click.argument("file", type=click.Path(exists=True, dir_okay=False, path_type=Path), default="app.py")
@click.option("--data-dir", type=click.Path(path_type=Path), help="Keep runs here; else they go on exit.")
@click.option("--nats-port", default="4222", envvar="DAGNATS_NATS_PORT", metavar="PORT", show_default=True)
@click.option(
    "--http-addr",
    default="127.0.0.1:8080",
    envvar="DAGNATS_HTTP_ADDR",
    metavar="HOST:PORT",
    show_default=True,
)
def dev(file: Path, data_dir: Path | None, nats_port: str, http_addr: str) -> None:
    """Start a server, run FILE's workflows and worker, and load them again after each change.

    FILE is app.py by default. Its workflow functions and each Workflow at its top level are registered, and
    so is each JSON or YAML file in the folder `workflows` beside it. Runs go on across reloads.

    \b
    Examples:
      dagnats dev app.py
      dagnats dev app.py --data-dir .dagnats --nats-port 4333
    """
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    file = file.absolute()
    kept = {"data_dir": data_dir.absolute()} if data_dir else {}
    server = TemporaryServer(
        show_log=True, log_level="warning", nats_port=nats_port, http_addr=http_addr, **kept
    )
    with contextlib.suppress(KeyboardInterrupt), server, contextlib.closing(_App(file, server)) as app:
        say(f"NATS is at {server.nats_url}, and the console at {server.http_url}/console/")
        ticks = watchfiles.watch(
            file.parent,
            watch_filter=_Sources(file.parent),
            yield_on_timeout=True,
            rust_timeout=_TICK_MS,
            ignore_permission_denied=True,
        )
        # Started on the first tick, when the watch is in place, so that no change is missed.
        for tick, changes in enumerate(ticks):
            if not server.running:
                raise DagNatsError("the server has stopped")
            if changes:
                say(f"Reloading: {', '.join(sorted({Path(path).name for _, path in changes}))} changed")
            if changes or not tick:
                app.restart()
            elif app.has_just_ended():
                say(f"{file.name} has stopped: waiting for a change", err=True)


class _Sources(watchfiles.DefaultFilter):
    """Not data files, since handlers may write those."""

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self._folder = folder

    def __call__(self, change: watchfiles.Change, path: str) -> bool:
        changed = Path(path)
        is_source = changed.suffix == ".py" or changed.parent.name == "workflows"
        return is_source and super().__call__(change, os.path.relpath(changed, self._folder))


class _App:
    """The user's code, in a process of its own."""

    def __init__(self, file: Path, server: TemporaryServer) -> None:
        # -B: cached bytecode can hide an edit that is made within a second of the one before.
        self._command = [sys.executable, "-B", "-P", "-u", "-m", f"{__name__}.app", str(file)]
        self._environment = {k: v for k, v in os.environ.items() if not k.startswith("DAGNATS_NATS_")}
        self._environment["DAGNATS_NATS_URL"] = server.nats_url
        self._process: subprocess.Popen[bytes] | None = None

    def restart(self) -> None:
        self.close()
        self._process = subprocess.Popen(self._command, env=self._environment)

    def has_just_ended(self) -> bool:
        if self._process is None or self._process.poll() is None:
            return False
        self._process = None
        return True

    def close(self) -> None:
        if process := self._process:
            # The second signal makes a worker hand its running tasks back, for the new code to take.
            for end in (process.terminate, process.terminate, process.kill):
                end()
                with contextlib.suppress(subprocess.TimeoutExpired):
                    process.wait(_GRACE_SECONDS)
            self._process = None
