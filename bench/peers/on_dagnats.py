"""DagNats with one orchestrator, and its Python worker and client. In the form `run` a step is `ctx.run`."""

import contextlib
from collections.abc import AsyncIterator

from bench import flows
from bench.deployment import Deployment, deploy
from bench.lab import Lab
from bench.options import Options
from bench.peers.systems import Driver, Setup
from bench.workloads import CHAIN_STEPS, REAL_STEPS, Chain


@contextlib.asynccontextmanager
async def start(lab: Lab, setup: Setup) -> AsyncIterator[Driver]:
    functions = setup.form == "run"
    async with deploy(Options(fsync="always" if setup.durable else "1s"), functions=functions) as node:
        lab.companions.append(node.lab)
        if not functions:
            yield await _chain(node, setup.workload), node.fan_out
        elif setup.workload == "real":
            yield lambda item, steps: node.run("real", {"item": item, "steps": steps}), node.function_fan_out
        else:
            yield node.function_chain, node.function_fan_out


async def _chain(node: Deployment, workload: str) -> Chain:
    if workload not in ("apart", "real"):
        return node.chain
    await node.add_workers(*(flows.APART_TYPES if workload == "apart" else ["slow"]))
    define = flows.apart_chain if workload == "apart" else flows.real_chain
    for length in (3, REAL_STEPS, CHAIN_STEPS):
        await node.client.register(define(f"{workload}{length}", length))
    return lambda item, steps: node.run(f"{workload}{steps}", item)
