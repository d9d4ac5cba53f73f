import asyncio
import json

import pytest
from click.testing import CliRunner

from dagnats.cli import main


class Cli:
    """Runs the command in this process, which saves starting Python each time."""

    def __init__(self, nats_url):
        self._runner = CliRunner(env={"DAGNATS_NATS_URL": nats_url}, catch_exceptions=False)

    async def __call__(self, *arguments, status=0, input=None):
        done = await asyncio.to_thread(self._runner.invoke, main, list(map(str, arguments)), input=input)
        assert done.exit_code == status, done.output
        return done

    async def json(self, *arguments, **options):
        return json.loads((await self(*arguments, "--json", **options)).stdout)

    async def error(self, *arguments):
        (line,) = (await self(*arguments, status=1)).stderr.splitlines()
        return line


@pytest.fixture
def cli_for():
    return Cli


@pytest.fixture
def cli(server):
    return Cli(server.nats_url)
