"""Triggers that are not due."""

import asyncio
from datetime import UTC, datetime, timedelta

from bench import flows
from bench.deployment import serve
from bench.lab import growth
from bench.options import Options
from bench.report import Report
from bench.workloads import in_parallel, verify


async def cron(options: Options, report: Report) -> None:
    """10,000 cron triggers while none is due."""
    count = options.size(10_000, 100)
    numbers, hour = iter(range(count)), (datetime.now(UTC) + timedelta(hours=12)).hour
    async with serve(options) as node:
        client = node.client

        async def create(name: str, expression: str) -> None:
            await client.create_trigger(
                {"id": name, "workflow_id": "job", "cron": {"expression": expression}}
            )

        async def create_daily() -> None:
            for number in numbers:
                await create(f"daily-{number}", f"{number % 60} {hour} * * *")

        async def has_fired() -> bool:
            return bool(await client.trigger_history("probe"))

        await client.register(flows.chain("job", 1))
        memory = node.engine_mib()
        await in_parallel(32, create_daily)
        # Triggers are loaded in order, so all are live once a later one has fired.
        await create("probe", "* * * * * *")
        await node.lab.until(has_fired, "a trigger to fire", pause=0.1)
        await client.delete_trigger("probe")
        await asyncio.sleep(options.size(2, 0.2))
        cpu = await node.cpu_percent(options.size(10, 1))
        report.total(f"memory added by {count:,} triggers", growth(memory, node.engine_mib()), "MiB")
        verify(len(await client.list_triggers()), count)
    report.target("the whole node", report.total("CPU", cpu, "% core"), "% core", at_most=2)
