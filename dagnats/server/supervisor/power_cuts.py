"""Noticing that the machine went down under the embedded server, and repairing the runs afterwards.

A killed process loses nothing, since the kernel still has what it wrote. So the data folder keeps the id of
the boot in which it was last in use, until all of it is on disk.
"""

import contextlib
import logging
import os
import subprocess
import time
from pathlib import Path

import uvloop

from dagnats.admin.repair import repair
from dagnats.errors import DagNatsError
from dagnats.jetstream.options import NatsOptions
from dagnats.protocol.names import new_id
from dagnats.server.supervisor import logs
from dagnats.server.supervisor.child_process import Child, describe_exit
from dagnats.server.supervisor.settings import Settings
from dagnats.store.store import Store

log = logging.getLogger(__name__)

_IN_USE = "unsynced-boot"
_REPAIR_DUE = "repair-due"
_WRITEBACK_SECONDS = 120  # by then the kernel has written a file by itself


def note_use(folder: Path) -> None:
    """Call this before the embedded server starts."""
    boot, marker = _boot_id(), folder / _IN_USE
    try:
        earlier = marker.read_bytes() if marker.exists() else None
        if earlier not in (None, boot):
            ask_for_repair(folder)
        if earlier != boot:
            marker.write_bytes(boot)
            _sync(marker, folder)
    except OSError as error:  # a full disk must not keep the node from starting
        log.warning("cannot write %s, so run `dagnats repair` after a power cut: %s", marker, error.strerror)


def note_clean_stop(folder: Path) -> None:
    """The server does not sync as it stops."""
    with contextlib.suppress(OSError):
        since = time.time() - _WRITEBACK_SECONDS
        _sync(*(path for path in (folder / "jetstream").rglob("*") if path.stat().st_mtime > since))
        (folder / _IN_USE).unlink()


def ask_for_repair(folder: Path) -> None:
    (folder / _REPAIR_DUE).touch()
    _sync(folder)


class Repairer(Child):
    """The request stays in the folder until a repair has run to its end."""

    def __init__(self, settings: Settings) -> None:
        super().__init__("repair")
        self._settings = settings
        self._request = settings.data_dir / _REPAIR_DUE
        self._is_due = not settings.nats_url and self._request.exists()

    def run_if_due(self) -> None:
        if code := self.reap():
            log.warning("the repair %s; trying again in %g s", describe_exit(code), self.plan_restart())
        elif code == 0:
            self._is_due = False
        if self._is_due and self.pid is None and time.monotonic() >= self.start_at:
            try:
                self.start()
            except OSError as error:
                log.error("cannot start the repair: %s; trying again in %g s", error, self.plan_restart())

    def main(self) -> None:
        logs.configure(self.name, self._settings.log_level, self._settings.log_format)
        log.warning("the store may have lost its last writes: checking the runs against their logs")
        uvloop.run(_repair(self._settings.nats))
        try:
            self._request.unlink(missing_ok=True)
        except OSError as error:
            raise DagNatsError(f"cannot remove {self._request}: {error.strerror}") from None


async def _repair(options: NatsOptions) -> None:
    store = await Store.open(options, "dagnats-repair")
    try:
        log.info("runs: %s", await repair(store))
    finally:
        await store.close()


def _boot_id() -> bytes:
    """Where the system has none, every stop that was not clean counts as a power cut."""
    with contextlib.suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_bytes()
    with contextlib.suppress(OSError, subprocess.CalledProcessError):
        return subprocess.check_output(["/usr/sbin/sysctl", "-n", "kern.boottime"], stderr=subprocess.DEVNULL)
    return new_id().encode()


def _sync(*paths: Path) -> None:
    for path in paths:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
