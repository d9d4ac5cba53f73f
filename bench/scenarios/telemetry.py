"""What observing a node costs."""

import asyncio

from bench import workloads
from bench.deployment import deploy
from bench.lab import BenchError
from bench.options import Options
from bench.report import Report
from bench.rounds import Side, chain_side, compare

_SCRAPE_INTERVAL = 1.0


async def telemetry(options: Options, report: Report) -> None:
    """Chains while /metrics is read every second, and what tracing sends while it is off."""
    spans: list[object] = []
    async with deploy(options) as node:

        async def scrape() -> None:
            while True:
                async with node.http.get(f"{node.http_url}/metrics") as response:
                    if "dagnats_" not in await response.text():
                        raise BenchError("/metrics holds no metric of DagNats")
                await asyncio.sleep(_SCRAPE_INTERVAL)

        async def scraped_chains() -> int:
            async with asyncio.TaskGroup() as group:
                scraper = group.create_task(scrape())
                steps = await workloads.chains(node.chain, options.seconds, options.in_flight)
                scraper.cancel()
            return steps

        node.store.connection.subscribe("telemetry.spans", spans.append)
        node.store.connection.subscribe("telemetry.spans.>", spans.append)
        sides = {"not scraped": chain_side(options, node), "scraped": Side(node, scraped_chains)}
        quiet, scraped = await compare(options, report, sides)
    report.target("scraped / not scraped", scraped.rate / quiet.rate, at_least=0.97)
    report.target("spans sent with tracing off", len(spans), "", at_most=0)
