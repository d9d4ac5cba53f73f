"""The product as another commit has it, for processes that run with this interpreter and its libraries."""

import io
import os
import subprocess
import tarfile
from pathlib import Path

from bench.lab import ROOT, BenchError


def unpack(commit: str, folder: Path) -> dict[str, str]:
    """Returns the variables with which a process imports `dagnats` from there, and all else from here."""
    command = ["git", "archive", "--end-of-options", commit, "dagnats"]
    archive = subprocess.run(command, cwd=ROOT, capture_output=True)
    if archive.returncode:
        raise BenchError(f"cannot unpack {commit}: {archive.stderr.decode(errors='replace').strip()}")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar:
        tar.extractall(folder, filter="data")
    return {"PYTHONPATH": f"{folder}{os.pathsep}{ROOT}"}
