import re
from pathlib import Path

import pytest

from dagnats import core
from dagnats.core.state import StepState
from dagnats.core.state_machine import StepEdges
from tests.manual import diagrams


def test_the_manual_shows_the_table():
    assert diagrams.PAGE.read_text() == diagrams.redrawn(), "run python -m tests.manual.diagrams"


def test_only_the_table_assigns_a_status():
    assigns = re.compile(r"^ *(?:[\w.]+, )*(?!ended\.)[\w.\[\]]+\.status(?:, [\w.]+)* = ", re.MULTILINE)
    files = Path(core.__file__).parent.rglob("*.py")
    assert [file.name for file in files if assigns.search(file.read_text())] == ["state_machine.py"]


def test_a_change_that_the_table_lacks_is_refused():
    state = StepState("completed")
    with pytest.raises(AssertionError, match="completed cannot become failed"):
        StepEdges.FAIL.follow(state)
    assert state.status == "completed"
