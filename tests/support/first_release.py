"""The first release, taken from git and run with this interpreter."""

import io
import os
import shlex
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest

COMMIT = "20e75d4"
_ROOT = Path(__file__).parents[2]


def unpack(directory, *folders):
    """Without the git history it skips the test, or fails it in CI."""
    archive = subprocess.run(["git", "archive", COMMIT, *folders], cwd=_ROOT, capture_output=True)
    if archive.returncode:
        give_up = pytest.fail if os.environ.get("CI") else pytest.skip
        give_up(f"the git history lacks the first release: {archive.stderr.decode().strip()}")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar:
        tar.extractall(directory, filter="data")


class FirstRelease:
    def __init__(self, directory, *more_folders):
        self.path = Path(directory).resolve()
        unpack(self.path, "dagnats", *more_folders)
        # A script that this runs imports the first release, whatever the working directory is.
        self.python = ["env", f"PYTHONPATH={self.path}", sys.executable, "-P"]
        self.program = self.path / "dagnats-first"  # its `dagnats` command
        self.program.write_text(f'#!/bin/sh\nexec {shlex.join(self.python)} -m dagnats "$@"\n')
        self.program.chmod(0o755)
