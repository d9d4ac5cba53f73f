"""What a node costs before it does any work, and what idle task types cost a busy one."""

import asyncio
import subprocess
import time

from bench import flows, workloads
from bench.deployment import ENGINE_ROLES, deploy, serve
from bench.lab import BIN, MIB
from bench.options import Options
from bench.report import Report
from bench.rounds import chain_side, compare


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


async def idle_types(options: Options, report: Report) -> None:
    """Chains beside 2,000 idle task types, against chains beside none."""
    task_types = [f"idle{number}" for number in range(options.size(2000, 20))]
    async with deploy(options) as crowded, deploy(options) as alone:
        crowded.lab.python("idle worker", "bench.worker", crowded.nats_url, *task_types)
        await crowded.lab.logged("idle worker", "ready")
        for node in (crowded, alone):  # only now, or they would take 30 s to notice the others
            await node.add_workers("busy", *flows.APART_TYPES)
        for shape, definition in (
            ("chained", flows.chain("chained", workloads.CHAIN_STEPS, "busy")),
            ("apart", flows.apart_chain("apart", workloads.CHAIN_STEPS)),
        ):
            sides = {
                f"{shape}, {name}": chain_side(options, node, await node.chain_of(definition))
                for name, node in (("idle types", crowded), ("none", alone))
            }
            many, none = await compare(options, report, sides)
            for name, outcome in zip(sides, (many, none), strict=True):
                outcome.report_costs(report, name)
            report.target(f"{shape}, idle types / none", many.rate / none.rate, at_least=0.8)
        times = []
        for task_type in task_types[:20]:
            chain = await crowded.chain_of(flows.chain(task_type, 1, task_type))
            began = time.perf_counter()
            workloads.verify(await chain(workloads.payload(0), 1), workloads.payload(0, 1))
            times.append((time.perf_counter() - began) * 1000)
    report.median("the first run of an idle type", times, "ms")


def _time_help() -> float:
    began = time.perf_counter()
    subprocess.run([BIN / "dagnats", "--help"], check=True, capture_output=True)
    return time.perf_counter() - began
