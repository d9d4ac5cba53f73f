"""Takeovers, restarts and long load."""

import asyncio
import itertools
import signal
import statistics
import time

from bench import workloads
from bench.deployment import Deployment, deploy
from bench.options import Options
from bench.report import Report
from bench.rounds import chain_side, compare
from bench.workloads import RESULT_TIMEOUT, payload, verify
from dagnats.client.handle import RunHandle
from dagnats.protocol import subjects

_FLAT = 1.05


async def takeover(options: Options, report: Report) -> None:
    """How long shards stand still after a kill, a freeze and the loss of a node."""
    async with deploy(options, orchestrators=2) as node:
        for fault, how, limit in (("killed", signal.SIGKILL, 3), ("frozen", signal.SIGSTOP, 15)):
            await node.shards_shared_by(2)
            victim = next(process for role, process in node.lab.processes() if role == "orchestrator")
            async with asyncio.TaskGroup() as group:
                group.create_task(workloads.chains(node.chain, 0.6, options.size(100, 5)))
                await asyncio.sleep(0.5)
                victim.send_signal(how)
                seconds = await _until_every_shard_moves(node)
            report.target(f"an orchestrator is {fault}", seconds, "s", at_most=limit)
            if how == signal.SIGSTOP and victim.is_running():
                victim.resume()

        settings = {"nats_url": node.nats_url, "roles": "orchestrator", "orchestrators": 1}
        second = node.spawn_node(settings | {"data_dir": node.lab.dir / "second"})
        await node.shards_shared_by(3)
        async with asyncio.TaskGroup() as group:
            group.create_task(workloads.chains(node.chain, 0.6, options.size(100, 5)))
            await asyncio.sleep(0.5)
            node.lab.stop(second, signal.SIGKILL)
            seconds = await _until_every_shard_moves(node)
        report.target("a node dies", seconds, "s", at_most=15)


async def restart(options: Options, report: Report) -> None:
    """Restart time and chains with 200,000 finished runs, against a store with none."""
    count = options.size(200_000, 500)
    async with deploy(options) as old, deploy(options) as new:
        await old.finish_runs(count)
        nodes = {f"{count:,} finished runs": old, "a new store": new}
        times: dict[str, list[float]] = {name: [] for name in nodes}
        for _, (name, node) in itertools.product(range(options.rounds), nodes.items()):
            await node.stop()
            began = time.perf_counter()
            await node.start()
            await _until_every_shard_moves(node)
            times[name].append(time.perf_counter() - began)
        slow, fast = (report.median(f"start, {name}", times[name], "s") for name in nodes)
        report.target("start, old store / new", slow / fast, at_most=2)
        sides = {f"chains, {name}": chain_side(options, node) for name, node in nodes.items()}
        aged, fresh = await compare(options, report, sides)
    report.target("chains, old store / new", aged.rate / fresh.rate, at_least=0.8)


async def soak(options: Options, report: Report) -> None:
    """Memory under ten minutes of chains; --minutes sets the length."""
    seconds = options.minutes * 60
    samples: list[dict[str, float]] = []
    async with deploy(options) as node:
        load = asyncio.create_task(workloads.chains(node.chain, seconds, options.in_flight))
        began = time.perf_counter()
        while not (await asyncio.wait([load], timeout=seconds / 100))[0]:
            samples.append(node.lab.resident_mib())
        report.figure("chains", load.result() / (time.perf_counter() - began), "steps/s")
    quarter = len(samples) // 4
    early, late = _medians(samples[quarter : 2 * quarter]), _medians(samples[-quarter:])
    report.total("memory in the second quarter", early, "MiB")
    report.total("memory in the last quarter", late, "MiB")
    report.figure("growth of NATS, which keeps every run", late.pop("nats") - early.pop("nats"), "MiB")
    worst = max(late, key=lambda role: late[role] / early[role])
    report.target(f"largest growth in Python, {worst}", late[worst] / early[worst], at_most=_FLAT)


def _medians(samples: list[dict[str, float]]) -> dict[str, float]:
    return {role: statistics.median(sample[role] for sample in samples) for role in samples[0]}


async def _until_every_shard_moves(node: Deployment) -> float:
    """Seconds until every shard has finished a run that was started after this call."""
    began, shards = time.perf_counter(), node.store.layout.shards
    probes: dict[int, RunHandle] = {}
    while len(probes) < shards:
        for run in await node.client.start_many("chain1", [payload(0)] * shards):
            probes[subjects.shard_of(run.id, shards)] = run
    for run in probes.values():
        verify(await run.result(timeout=RESULT_TIMEOUT), payload(0, 1))
    return time.perf_counter() - began
