"""Large runs: the cost of a step must not grow with the size of its run."""

import asyncio
import itertools
from functools import partial

from bench import flows, workloads
from bench.deployment import Deployment, deploy
from bench.lab import MIB
from bench.options import Options
from bench.report import Report
from bench.rounds import Side, chain_side, compare
from bench.workloads import payload, verify

_ITEM_BYTES = 60  # a map's input is one message, and 100,000 items of the usual size would not fit


async def definitions(options: Options, report: Report) -> None:
    """One definition of 5,000 steps against ten of 500, registered and run."""
    large = options.size(5000, 100)
    names = (f"flow{number}" for number in itertools.count())

    async def register_and_run(node: Deployment, in_a_row: bool, count: int) -> int:
        steps = large // count
        for name in itertools.islice(names, count):
            if in_a_row:
                await node.client.register(flows.chain(name, steps))
                verify(await node.run(name, payload(0)), payload(0, steps))
            else:
                await node.client.register(flows.chain(name, steps, depends_on=[]))
                verify(await node.run(name, payload(0)), {f"s{n}": payload(0, 1) for n in range(steps)})
        return large

    async with deploy(options) as node:
        for shape, in_a_row in (("in a row", True), ("side by side", False)):
            sides = {
                f"{count} x {large // count:,} steps {shape}": Side(
                    node, partial(register_and_run, node, in_a_row, count)
                )
                for count in (1, 10)
            }
            one, ten = await compare(options, report, sides)
            report.target(f"one large / ten small, {shape}", one.rate / ten.rate, at_least=0.5)


async def maps(options: Options, report: Report) -> None:
    """Maps of 10,000 and 100,000 items against chains."""
    counts = options.size((10_000, 100_000), (100, 1000))
    async with deploy(options) as node:
        sides = {"chains": chain_side(options, node)}
        for count in counts:
            sides[f"map of {count:,}"] = Side(
                node, partial(workloads.one_map, node.fan_out, count, _ITEM_BYTES)
            )
        chains, small, large = await compare(options, report, sides)
    for count, outcome in zip(counts, (small, large), strict=True):
        outcome.report_costs(report, f"map of {count:,}")
    report.target("the smaller map / chains", small.rate / chains.rate, at_least=1)
    report.target("the larger map / chains", large.rate / chains.rate, at_least=0.7)
    report.target("the larger map / the smaller", large.rate / small.rate, at_least=0.7)


async def children(options: Options, report: Report) -> None:
    """One map of 10,000 child runs against ten of 1,000."""
    total = options.size(10_000, 100)

    async def run_maps(node: Deployment, count: int) -> int:
        for _ in range(count):
            await workloads.one_map(partial(node.run, "children"), total // count, _ITEM_BYTES)
        return total

    async with deploy(options) as node:
        await node.client.register(flows.MAP_OF_CHILDREN)
        warm_up = partial(workloads.one_map, partial(node.run, "children"), total // 10, _ITEM_BYTES)
        sides = {
            f"{count} x {total // count:,} children": Side(node, partial(run_maps, node, count), warm_up)
            for count in (1, 10)
        }
        large, small = await compare(options, report, sides, "items/s")
    for name, outcome in zip(sides, (large, small), strict=True):
        outcome.report_costs(report, name)
    ratio = sum(large.cpu_us_per_step.values()) / sum(small.cpu_us_per_step.values())
    report.target("CPU per item, large / small", ratio, at_most=1)


async def values(options: Options, report: Report) -> None:
    """What a chain that passes a value of 30 MB adds to an orchestrator's memory."""
    size = options.size(30_000_000, 9_000_000)
    async with deploy(options) as node:
        await node.client.register(flows.chain("values", 3))
        verify(await node.run("values", payload(0)), payload(0, 3))
        engines = [each for role, each in node.lab.processes() if role == "orchestrator"]
        before, added = [each.memory_info().rss for each in engines], 0
        for number in range(options.rounds):
            run = asyncio.create_task(node.run("values", payload(number, size=size)))
            while not (await asyncio.wait([run], timeout=0.01))[0]:
                added = max(
                    added, *(each.memory_info().rss - rss for each, rss in zip(engines, before, strict=True))
                )
            verify(run.result(), payload(number, 3, size=size))
    report.target("added to an orchestrator", added / MIB, "MiB", at_most=20)
