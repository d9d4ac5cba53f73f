"""Workers that take their tasks over HTTP."""

import asyncio
import statistics
import time

import psutil

from bench import flows, http_worker
from bench.deployment import Deployment, deploy
from bench.lab import growth
from bench.options import Options
from bench.report import Report, percentile
from bench.rounds import chain_side, compare
from bench.workloads import CHAIN_STEPS, payload, verify

_POLL_MS = 30_000


async def throughput(options: Options, report: Report) -> None:
    """Chains through the HTTP bridge, with polls of up to 50 tasks, against NATS workers."""
    async with deploy(options) as node:
        sides = {"native": chain_side(options, node)}
        for kind, name in (("sdk", "bridge, batched"), ("plain", "bridge, singly")):
            node.lab.python(f"{kind}-worker", "bench.http_worker", kind, node.http_url)
            await node.lab.logged(f"{kind}-worker", "ready")
            sides[name] = chain_side(options, node, await node.chain_of(flows.chain(kind, CHAIN_STEPS, kind)))
        native, batched, singly = await compare(options, report, sides)
    batched.report_costs(report, "batched")
    singly.report_costs(report, "singly")
    report.target("results in batches / native", batched.rate / native.rate, at_least=0.35)
    report.target("one request for each result / native", singly.rate / native.rate, at_least=0.35)


async def open_polls(options: Options, report: Report) -> None:
    """2,000 open polls: memory, CPU, and how soon a task reaches one."""
    count, seconds = options.size(2000, 50), options.size(6, 1)
    arrivals: dict[int, float] = {}

    async def keep_polling(node: Deployment, timeout_ms: int) -> None:
        while True:
            for task in await http_worker.poll(node.http, node.http_url, "polled", 1, timeout_ms):
                arrivals[task["input"]["id"]] = time.perf_counter()
                await http_worker.complete(node.http, node.http_url, task)
            timeout_ms = _POLL_MS

    async with deploy(options) as node, asyncio.TaskGroup() as group:
        await node.client.register(flows.chain("polled", 1, "polled"))
        await asyncio.sleep(options.size(1, 0))
        memory, cpu = node.engine_mib(), await node.cpu_percent(seconds)
        pollers = []
        for number in range(count):
            # Polls end and are renewed at an even pace, as those of workers that came at different times.
            pollers.append(group.create_task(keep_polling(node, 1 + _POLL_MS * number // count)))
            await asyncio.sleep(0.001)
        await node.lab.until(lambda: _connections(node) >= count, f"{count} open polls")
        cpu = growth(cpu, await node.cpu_percent(seconds))
        memory = growth(memory, node.engine_mib())
        delays = []
        for number in range(options.size(500, 10)):
            began = time.perf_counter()
            verify(await node.run("polled", payload(number)), payload(number, 1))
            delays.append((arrivals[number] - began) * 1000)
        for poller in pollers:
            poller.cancel()

    report.target(
        "memory", report.total(f"memory added by {count:,} polls", memory, "MiB"), "MiB", at_most=60
    )
    report.target("CPU", report.total("CPU added", cpu, "% core"), "% core", at_most=5)
    report.figure("from a run's start to its task at a poll, p50", statistics.median(delays), "ms")
    report.target("the same, p99", percentile(delays, 99), "ms", at_most=20)


def _connections(node: Deployment) -> float:
    def established(process: psutil.Process) -> int:
        return sum(each.status == psutil.CONN_ESTABLISHED for each in process.net_connections("tcp"))

    return node.lab.by_role(established)["bridge"]
