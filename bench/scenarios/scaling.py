"""What decides how far a deployment scales."""

import contextlib
import statistics
from collections.abc import Callable

from bench.cluster import SERVERS, deploy_replicated
from bench.deployment import Deployment, deploy
from bench.options import Options
from bench.report import Report
from bench.rounds import chain_side, compare
from dagnats.jetstream import api
from dagnats.protocol import subjects


async def orchestrators(options: Options, report: Report) -> None:
    """The orchestrators' CPU per step with 1, 2, 4 and 8 of them, and the evenness of the shards."""
    async with contextlib.AsyncExitStack() as stack:
        nodes = {
            count: await stack.enter_async_context(deploy(options, orchestrators=count))
            for count in options.size((1, 2, 4, 8), (1, 8))
        }
        await _compare_costs(options, report, nodes, "in all", lambda _: options.in_flight)
        await _compare_costs(options, report, nodes, "for each", lambda count: count * options.in_flight)
        events = await _events_by_shard(nodes[1])
    report.figure("events of the busiest shard / the mean", max(events) / statistics.mean(events), "x")
    report.figure("events of the quietest shard / the mean", min(events) / statistics.mean(events), "x")


async def _compare_costs(
    options: Options, report: Report, nodes: dict[int, Deployment], load: str, in_flight: Callable[[int], int]
) -> None:
    label = f"{options.in_flight} in flight {load}"
    sides = {
        f"{count}, {label}": chain_side(options, node, in_flight=in_flight(count))
        for count, node in nodes.items()
    }
    outcomes = await compare(options, report, sides)
    for name, outcome in zip(sides, outcomes, strict=True):
        report.total(f"{name}: CPU per step", outcome.cpu_us_per_step, "µs")
    costs = [outcome.cpu_us_per_step["orchestrator"] for outcome in outcomes]
    report.target(f"their CPU per step, highest / one, {load}", max(costs) / costs[0], at_most=1.25)


async def replicas(options: Options, report: Report) -> None:
    """The NATS servers' CPU per step, alone and with three replicas."""
    async with deploy(options) as single, deploy_replicated(options) as cluster:
        sides = {"one replica": chain_side(options, single), "three replicas": chain_side(options, cluster)}
        one, three = await compare(options, report, sides)
    alone, each = one.cpu_us_per_step["nats"], {name: three.cpu_us_per_step[name] for name in SERVERS}
    report.figure("one replica: server CPU per step", alone, "µs")
    together = report.total("three replicas: server CPU per step", each, "µs")
    report.figure("the three servers / the one", together / alone, "x")
    report.figure("the busiest of three / the one", max(each.values()) / alone, "x")


async def _events_by_shard(node: Deployment) -> list[int]:
    counts = []
    for shard in range(node.store.layout.shards):
        subject = f"CONSUMER.INFO.{subjects.HISTORY}.{subjects.shard_consumer(shard)}"
        counts.append((await api.request(node.store.connection, subject))["delivered"]["consumer_seq"])
    return counts
