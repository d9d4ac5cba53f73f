"""What a node costs before it does any work."""

import asyncio
import subprocess
import time

from bench.deployment import ENGINE_ROLES, serve
from bench.lab import BIN, MIB
from bench.options import Options
from bench.report import Report


async def idle(options: Options, report: Report) -> None:
    """Time until ready, idle memory and CPU, and the time of `dagnats --help`."""
    ready = []
    for _ in range(options.rounds - 1):
        async with serve(options) as node:
            ready.append(node.ready_seconds)
    async with serve(options) as node:
        ready.append(node.ready_seconds)
        await asyncio.sleep(options.size(2, 0.5))
        cpu = await node.cpu_percent(options.size(10, 1))
        memory = {role: mib for role, mib in node.lab.resident_mib().items() if role != "client"}
        largest = max(each.memory_info().rss for role, each in node.lab.processes() if role in ENGINE_ROLES)
    helps = [_time_help() for _ in range(options.size(7, 1))]

    report.total("resident memory", memory, "MiB")
    report.target("the largest Python process", largest / MIB, "MiB", at_most=70)
    report.target("all processes", report.total("CPU", cpu, "% core"), "% core", at_most=2)
    report.target("time until ready", report.median("starts on a new store", ready, "s"), "s", at_most=3)
    report.target("time of --help", report.median("calls of dagnats --help", helps, "s"), "s", at_most=0.3)


def _time_help() -> float:
    began = time.perf_counter()
    subprocess.run([BIN / "dagnats", "--help"], check=True, capture_output=True)
    return time.perf_counter() - began
