"""DagNats with one orchestrator, and its Python worker and client. In the form `run` a step is `ctx.run`."""

import contextlib
from collections.abc import AsyncIterator

from bench.deployment import deploy
from bench.lab import Lab
from bench.options import Options
from bench.peers.systems import Driver, Setup


@contextlib.asynccontextmanager
async def start(lab: Lab, setup: Setup) -> AsyncIterator[Driver]:
    functions = setup.form == "run"
    async with deploy(Options(fsync="always" if setup.durable else "1s"), functions=functions) as node:
        lab.companions.append(node.lab)
        yield (node.function_chain, node.function_fan_out) if functions else (node.chain, node.fan_out)
