"""Starts the processes of a node, keeps them running, and stops them in order.

The supervisor has no event loop, thread or connection, so that it can fork safely at any time.
"""

import contextlib
import logging
import os
import resource
import select
import signal
import time
from collections.abc import Sequence

from dagnats.errors import DagNatsError
from dagnats.server.bridge import BridgeConfig
from dagnats.server.supervisor import data_folder, listener, logs, power_cuts
from dagnats.server.supervisor.child_process import SIGNALS, Child, describe_exit
from dagnats.server.supervisor.diagnostics import CheckedSetup
from dagnats.server.supervisor.embedded import EmbeddedNats
from dagnats.server.supervisor.roles import BEAT_SECONDS, Heartbeats, Node, RoleProcess, process_counts
from dagnats.server.supervisor.settings import Loaded, Settings, check
from dagnats.server.supervisor.store_setup import StoreSetup
from dagnats.server.supervisor.systemd import Notifier

log = logging.getLogger(__name__)

FROZEN_SECONDS = 30.0
_LATE_BEAT_SECONDS = 4 * BEAT_SECONDS
_DRAIN_SECONDS = 10.0
_NATS_STOP_SECONDS = 4.0
_OPEN_FILES = 1 << 16


def serve(loaded: Loaded) -> None:
    """Run a node until SIGTERM or SIGINT. Raises DagNatsError if it cannot start."""
    settings = loaded.settings
    check(settings)
    logs.configure("supervisor", settings.log_level, settings.log_format)
    for key in loaded.unused():
        log.warning("%s has no effect with nats_url: configure your NATS servers instead", key)
    _allow_many_open_files()
    Supervisor(settings).run()


class Supervisor:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._systemd = Notifier()
        self._stop_requested = False
        self._was_ready = False
        self._status = ""
        self._wakeups, wake = os.pipe()
        os.set_blocking(wake, False)
        places = [(role, index) for role, count in process_counts(settings).items() for index in range(count)]
        self._heartbeats = Heartbeats(len(places))
        node_id = data_folder.claim(settings.data_dir)
        self._node = Node(settings, node_id, self._heartbeats, _bridge_config(settings), wake)
        self._nats = None if settings.nats_url else EmbeddedNats(settings)
        if self._nats:
            power_cuts.note_use(settings.data_dir)
        self._setup = (CheckedSetup if settings.nats_url else StoreSetup)(settings)
        self._repairer = power_cuts.Repairer(settings)
        self._processes = [RoleProcess(self._node, *place, position) for position, place in enumerate(places)]

    def run(self) -> None:
        self._catch_signals()
        try:
            self._start_nats()
            self._set_up_store()
            self._supervise()
        finally:
            self._stop()

    def _catch_signals(self) -> None:
        def on_signal(number: int, _frame: object) -> None:
            self._stop_requested |= number != signal.SIGCHLD

        signal.set_wakeup_fd(self._node.wake_supervisor, warn_on_full_buffer=False)
        for number in SIGNALS:
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
                signal.signal(number, on_signal)

    def _wait(self, seconds: float) -> None:
        """Sleep until a signal comes, a process reports or NATS logs."""
        watched = [self._wakeups, self._nats.output] if self._nats else [self._wakeups]
        if self._wakeups in select.select(watched, [], [], max(seconds, 0))[0]:
            os.read(self._wakeups, 4096)
        if self._nats:
            self._nats.relay_output()

    # Starting

    def _start_nats(self) -> None:
        if self._nats is None:
            return
        self._nats.start()
        # No time limit: a large store takes long to recover after a crash.
        while not self._nats.is_ready and not self._stop_requested:
            self._wait(1)
            if (code := self._nats.reap()) is not None:
                self._nats.relay_output()
                cause = self._nats.last_error or f"it {describe_exit(code)}"
                raise DagNatsError(f"the embedded NATS server could not start: {cause}")

    def _set_up_store(self) -> None:
        self._setup.start()
        while not self._stop_requested:
            self._wait(1)
            if (code := self._setup.reap()) is not None:
                if (failure := self._setup.failure()) or code:
                    raise DagNatsError(failure or f"the set-up of NATS {describe_exit(code)}")
                return

    # Running

    def _supervise(self) -> None:
        children: list[Child] = [*([self._nats] if self._nats else []), *self._processes]
        tick = min(1.0, self._systemd.watchdog_seconds / 4 or 1.0)
        while not self._stop_requested:
            for child in children:
                self._keep_running(child)
            self._end_frozen()
            if self._nats:
                self._nats.restart_if_writable()
            self._report()
            if self._was_ready:
                self._repairer.run_if_due()
            before = time.monotonic()
            self._wait(min([tick, *(child.start_at - before for child in children if child.pid is None)]))
            if time.monotonic() - before > tick + _LATE_BEAT_SECONDS:  # the whole machine stood still
                for process in self._processes:
                    self._heartbeats.beat(process.position)

    def _keep_running(self, child: Child) -> None:
        if (code := child.reap()) is not None:
            if isinstance(child, RoleProcess):
                self._heartbeats.set_ready(child.position, False)
            delay = child.plan_restart()
            if not self._was_ready and child.keeps_failing:
                raise DagNatsError(f"{child.name} could not start: it {describe_exit(code)}")
            log.warning("%s %s; starting it again in %g s", child.name, describe_exit(code), delay)
        if child.pid is None and time.monotonic() >= child.start_at:
            try:
                child.start()
            except OSError as error:
                log.error(
                    "cannot start %s: %s; trying again in %g s", child.name, error, child.plan_restart()
                )

    def _end_frozen(self) -> None:
        for process in self._processes:
            if process.pid and self._heartbeats.seconds_since_beat(process.position) > FROZEN_SECONDS:
                log.error("%s has been frozen for %g s; killing it", process.name, FROZEN_SECONDS)
                process.send(signal.SIGKILL)
                self._heartbeats.beat(process.position)

    def _report(self) -> None:
        is_ready = self._heartbeats.node_is_ready()
        if is_ready and not self._was_ready:
            self._was_ready = True
            log.info("ready: %s", _describe(self._settings))
            self._systemd.send("READY=1")
        late = self._making_no_progress()
        status = _describe(self._settings) if is_ready else "starting processes"
        if late and self._was_ready:
            status = f"no progress in {', '.join(late)}"
        if self._systemd.watchdog_seconds and not late:
            self._systemd.send("WATCHDOG=1")
        if status != self._status:
            self._status = status
            self._systemd.send(f"STATUS={status}")

    def _making_no_progress(self) -> list[str]:
        """An outage of an external NATS is not among the causes: starting this node again would not help."""
        late = [
            process.name
            for process in self._processes
            if self._heartbeats.seconds_since_beat(process.position) > _LATE_BEAT_SECONDS
            or process.keeps_failing
        ]
        nats = self._nats
        if nats and (nats.keeps_failing or (self._systemd.watchdog_seconds and nats.is_stuck())):
            late.append(nats.name)
        return late

    # Stopping

    def _stop(self) -> None:
        self._heartbeats.set_stopping()
        self._systemd.send("STOPPING=1", "STATUS=stopping")
        if self._stop_requested:
            log.info("stopping")
        if self._node.bridge:
            self._node.bridge.listener.close()
        self._end([self._setup, self._repairer, *self._processes], _DRAIN_SECONDS)
        if self._nats:
            self._end([self._nats], _NATS_STOP_SECONDS)
            power_cuts.note_clean_stop(self._settings.data_dir)

    def _end(self, children: Sequence[Child], grace_seconds: float) -> None:
        for child in children:
            child.send(signal.SIGTERM)
        deadline = time.monotonic() + grace_seconds
        while running := [child for child in children if child.reap() is None and child.pid]:
            if time.monotonic() >= deadline:
                for child in running:
                    log.warning("%s did not stop within %g s; killing it", child.name, grace_seconds)
                    child.send(signal.SIGKILL)
                deadline += grace_seconds
            self._wait(deadline - time.monotonic())


def _bridge_config(settings: Settings) -> BridgeConfig | None:
    if "bridge" not in settings.roles:
        return None
    return BridgeConfig(
        tls=listener.tls_context(settings),
        listener=listener.listen(settings.http_addr, "http_addr"),
        api_token=settings.api_token,
        bridge_token=settings.bridge_token,
        read_token=settings.read_token,
    )


def _describe(settings: Settings) -> str:
    parts = [f"{role} x{count}" for role, count in process_counts(settings).items()]
    parts.append(f"NATS at {settings.nats.public_url}")
    if "bridge" in settings.roles:
        parts.append(f"API at {'https' if settings.tls_cert else 'http'}://{settings.http_addr}")
    return ", ".join(parts)


def _allow_many_open_files() -> None:
    """Each open poll is a socket, and the usual soft limit is 1,024."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= soft < _OPEN_FILES:
        with contextlib.suppress(ValueError, OSError):
            wanted = _OPEN_FILES if hard == resource.RLIM_INFINITY else min(_OPEN_FILES, hard)
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
