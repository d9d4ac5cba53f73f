"""The examples of the workflow reference and the testing guide."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from dagnats.definition.files import read_document
from dagnats.definition.parsing import parse_definition
from dagnats.testing import Simulation

DOCS = Path(__file__).parents[2] / "docs"


def blocks(page, language):
    found = re.findall(rf"^```{language}\n(.*?)^```", (DOCS / page).read_text(), re.MULTILINE | re.DOTALL)
    assert found
    return found


@pytest.mark.parametrize("text", blocks("workflows.md", "yaml"), ids=lambda text: text.split()[1])
def test_the_files_of_the_reference_are_valid(text):
    assert parse_definition(read_document(text.encode())).steps


async def test_the_builder_example_runs():
    example = {}
    exec(blocks("workflows.md", "python")[0], example)
    async with Simulation(example["worker"]) as sim:
        sim.replace("announce", lambda page: page)
        run = await sim.start(await sim.register(example["flow"]), 7)
        assert await run.result() == {"count": 1}


def test_the_testing_guide_passes_in_a_project_of_its_own(tmp_path):
    for number, text in enumerate(blocks("testing.md", "python")):
        (tmp_path / f"test_{number}.py").write_text(text)
    command = [sys.executable, "-m", "pytest", "-q", "-o", "asyncio_mode=auto"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=100, check=False)
    assert "3 passed" in done.stdout, done.stdout + done.stderr


def test_the_pytest_plugin_loads_nothing_heavy():
    code = (
        "import sys, dagnats.testing.plugin; print(sorted({'nats', 'msgspec', 'aiohttp'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"
