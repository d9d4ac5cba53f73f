"""The data folder: one node at a time uses it, and it gives that node its identity."""

import fcntl
import os
import stat
import time
from pathlib import Path

from dagnats.errors import DagNatsError
from dagnats.protocol.names import derived_id, new_id

# The children of a supervisor that was killed take a moment to exit.
_LOCK_TIMEOUT_SECONDS = 1.5


def claim(folder: Path) -> str:
    """Lock the folder until this process and all its children have exited. Returns the node's id."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        _lock(folder)
        identity = folder / "node-id"
        if not identity.exists():
            identity.write_text(new_id())
        # The host and the path tell copies of one folder apart.
        return derived_id(identity.read_bytes().hex(), os.uname().nodename, str(folder.resolve()))[:12]
    except FileExistsError:
        raise DagNatsError(f"cannot use the data folder {folder}: it is a file") from None
    except OSError as error:
        raise DagNatsError(f"cannot use the data folder {folder}: {error.strerror}") from None


def return_to_owner(folder: Path) -> None:
    """Give what root has made in another user's folder to that user, whose service must read it."""
    try:
        owner = folder.stat()
        if os.geteuid() != 0 or owner.st_uid == 0:
            return
        for _, folders, files, parent in os.fwalk(folder.resolve()):
            for name in (*folders, *files):
                found = os.stat(name, dir_fd=parent, follow_symlinks=False)
                # A hard link may be to a file of root's elsewhere.
                if found.st_uid == 0 and (stat.S_ISDIR(found.st_mode) or found.st_nlink == 1):
                    os.chown(name, owner.st_uid, owner.st_gid, dir_fd=parent, follow_symlinks=False)
    except OSError as error:
        raise DagNatsError(
            f"cannot give the files in {folder} to its owner ({error.strerror}): do that with chown -R"
        ) from None


def _lock(folder: Path) -> None:
    descriptor = os.open(folder / "lock", os.O_RDWR | os.O_CREAT, 0o600)
    os.set_inheritable(descriptor, True)
    deadline = time.monotonic() + _LOCK_TIMEOUT_SECONDS
    while True:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            break
        except BlockingIOError:
            if time.monotonic() > deadline:
                holder = os.read(descriptor, 20).decode(errors="replace")
                raise DagNatsError(
                    f"the data folder {folder} is already in use by another `dagnats serve` (pid {holder})"
                ) from None
            time.sleep(0.05)
    os.ftruncate(descriptor, 0)
    os.write(descriptor, b"%d" % os.getpid())
