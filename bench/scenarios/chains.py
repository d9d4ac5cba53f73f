"""Chains of plain steps, beside the floor."""

import dataclasses

from bench import flows, workloads
from bench.deployment import deploy
from bench.floor import deploy_floor
from bench.options import Options
from bench.report import Report, percentile
from bench.rounds import chain_side, compare


async def throughput(options: Options, report: Report) -> None:
    """10-step chains, 500 in flight, against the floor."""
    async with deploy(options) as ours, deploy_floor(options) as (bare, relay):
        sides = {"engine": chain_side(options, ours), "floor": chain_side(options, bare, relay)}
        engine, floor = await compare(options, report, sides)
    engine.report_costs(report, "engine")
    floor.report_costs(report, "floor")
    report.target("engine / floor", engine.rate / floor.rate, at_least=0.5)
    report.target("engine / floor, the tuning goal", engine.rate / floor.rate, at_least=0.75)


async def named_inputs(options: Options, report: Report) -> None:
    """Chains whose steps name their inputs, against plain ones."""
    async with deploy(options) as node:
        chain = await node.chain_of(flows.named_chain("named", workloads.CHAIN_STEPS))
        sides = {"named": chain_side(options, node, chain), "plain": chain_side(options, node)}
        named, plain = await compare(options, report, sides)
    named.report_costs(report, "named")
    plain.report_costs(report, "plain")
    report.target("named / plain", named.rate / plain.rate, at_least=0.85)


async def latency(options: Options, report: Report) -> None:
    """3-step runs, one at a time, against the floor."""
    samples: dict[str, list[float]] = {"engine": [], "floor": []}
    async with deploy(options) as ours, deploy_floor(options) as (_, relay):
        chains = {"engine": ours.chain, "floor": relay}
        for chain in chains.values():
            await workloads.latencies(chain, options.size(50, 2))
        for _turn in range(options.rounds):
            for name, chain in chains.items():
                samples[name] += await workloads.latencies(chain, options.size(300, 10))
    for name, times in samples.items():
        for percent in (50, 99):
            report.figure(f"{name}: p{percent}", percentile(times, percent), "ms")
    engine, floor = (percentile(times, 50) for times in samples.values())
    report.target("engine / floor, p50", engine / floor, at_most=2)


async def payloads(options: Options, report: Report) -> None:
    """Chains with payloads of 10 KB and 500 KB, against the floor."""
    # Half-length rounds, since these write hundreds of megabytes a second.
    options = dataclasses.replace(options, seconds=options.seconds / 2)
    for label, size, lanes in (
        ("10 KB", 10_000, options.size(200, 10)),
        ("500 KB", 500_000, options.size(10, 2)),
    ):
        async with deploy(options) as ours, deploy_floor(options) as (bare, relay):
            sides = {
                f"{label}, engine": chain_side(options, ours, in_flight=lanes, size=size),
                f"{label}, floor": chain_side(options, bare, relay, in_flight=lanes, size=size),
            }
            engine, floor = await compare(options, report, sides)
        engine.report_costs(report, f"{label}, engine")
        floor.report_costs(report, f"{label}, floor")
        report.target(f"{label}, engine / floor", engine.rate / floor.rate, at_least=0.5)


async def in_flight(options: Options, report: Report) -> None:
    """Chains with ten times the runs in flight."""
    counts = (options.in_flight, 10 * options.in_flight)
    async with deploy(options) as ours:
        sides = {f"{count:,} in flight": chain_side(options, ours, in_flight=count) for count in counts}
        few, many = await compare(options, report, sides)
    for name, outcome in zip(sides, (few, many), strict=True):
        outcome.report_costs(report, name)
    report.target("ten times as many / the usual", many.rate / few.rate, at_least=0.8)
