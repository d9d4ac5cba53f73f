import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
def test_a_type_checker_knows_what_each_run_takes_and_gives():
    example = Path(__file__).with_name("typed_example.py")
    command = [sys.executable, "-m", "mypy", "--strict", "--follow-imports=silent", example]
    done = subprocess.run(command, cwd=example.parents[2], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
