"""Workflow functions: their rate, long runs, and many that wait."""

import asyncio
from functools import partial

from bench.deployment import Deployment, batches, deploy
from bench.lab import growth
from bench.options import Options
from bench.report import Report
from bench.rounds import Side, chain_side, compare
from bench.workloads import RESULT_TIMEOUT, payload, verify
from dagnats.protocol import subjects

_SAME = 1.1  # what "costs no more" allows for noise


async def throughput(options: Options, report: Report) -> None:
    """10 steps of ctx.run in a row, against a graph's chain."""
    async with deploy(options, functions=True) as node:
        sides = {
            "function": chain_side(options, node, node.function_chain),
            "graph": chain_side(options, node),
        }
        function, graph = await compare(options, report, sides)
    function.report_costs(report, "function")
    graph.report_costs(report, "graph")
    report.figure("function / graph", function.rate / graph.rate, "x")


async def long_runs(options: Options, report: Report) -> None:
    """One function of 20,000 steps, against ten of 2,000 in a row."""
    total = options.size(20_000, 200)

    async def in_a_row(steps: int, runs: int) -> int:
        for number in range(runs):
            verify(await node.function_chain(payload(number), steps), payload(number, steps))
        return steps * runs

    async with deploy(options, functions=True) as node:
        sides = {
            f"{total // runs:,} steps": Side(
                node, partial(in_a_row, total // runs, runs), partial(in_a_row, 100, 1)
            )
            for runs in (10, 1)
        }
        short, long = await compare(options, report, sides)
    for name, outcome in zip(sides, (short, long), strict=True):
        outcome.report_costs(report, name)
    report.target("time per step, long / short", short.rate / long.rate, at_most=_SAME)
    report.target(
        "CPU per step, long / short", long.cpu_seconds.total() / short.cpu_seconds.total(), at_most=_SAME
    )


async def waiting(options: Options, report: Report) -> None:
    """100,000 functions that wait for a message: the worker's memory."""
    count = options.size(100_000, 300)
    async with deploy(options, functions=True) as node:
        before, engine_before = node.lab.resident_mib()["worker"], node.engine_mib()
        firsts = []
        for numbers in batches(count):
            firsts.append(
                (numbers.start, (await node.client.start_many("waiting", map(payload, numbers)))[0])
            )
            await node.holds(
                subjects.TIMERS, numbers.start
            )  # one batch behind, so that the engine never idles
        await node.holds(subjects.TIMERS, count)
        await node.lab.until(partial(_has_no_tasks, node), "the functions to be put aside")
        added = node.lab.resident_mib()["worker"] - before
        report.total("memory added to the engine", growth(engine_before, node.engine_mib()), "MiB")
        await asyncio.gather(*(run.send("go") for _, run in firsts))
        for number, run in firsts:
            verify(await run.result(timeout=RESULT_TIMEOUT), payload(number, 1))
    report.target(f"added to the worker by {count:,} functions", added, "MiB", at_most=100)


async def _has_no_tasks(node: Deployment) -> bool:
    return not (await node.stream_state(subjects.TASKS))["messages"]
