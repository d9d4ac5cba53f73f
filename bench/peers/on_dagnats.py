"""DagNats with one orchestrator, and its Python worker and client."""

import contextlib
from collections.abc import AsyncIterator

from bench.deployment import deploy
from bench.lab import Lab
from bench.options import Options
from bench.peers.systems import Driver, Setup


@contextlib.asynccontextmanager
async def start(lab: Lab, setup: Setup) -> AsyncIterator[Driver]:
    async with deploy(Options(fsync="always" if setup.durable else "1s")) as node:
        lab.companions.append(node.lab)
        yield node.chain, node.fan_out
