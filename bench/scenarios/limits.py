"""Concurrency and rate limits."""

import asyncio
import contextlib
import itertools
import time
from collections import deque
from collections.abc import AsyncIterator

from bench import flows
from bench.deployment import Deployment, batches, deploy
from bench.lab import BenchError
from bench.options import Options
from bench.report import Report
from bench.rounds import Side, chain_side, compare
from bench.workloads import CHAIN_STEPS, RESULT_TIMEOUT, Item, in_parallel, payload, verify, work
from dagnats import Worker
from dagnats.client.handle import RunHandle
from dagnats.protocol import gates

_SLOTS = 10
_ROOMY = 1000  # twice the runs in flight
_NEVER_FULL = {
    "max_runs": flows.chain("runs", CHAIN_STEPS) | {"concurrency": {"max_runs": _ROOMY}},
    "max_task_concurrency": flows.chain("tasks", CHAIN_STEPS, max_task_concurrency=_ROOMY),
    "rate_limit": flows.chain("rate", CHAIN_STEPS, rate_limit={"limit": 1_000_000, "period": "1s"}),
}


async def never_full(options: Options, report: Report) -> None:
    """Chains under limits that are never full, against chains with none."""
    async with deploy(options) as node:
        sides = {"no limit": chain_side(options, node)}
        for limit, definition in _NEVER_FULL.items():
            sides[limit] = chain_side(options, node, await node.chain_of(definition))
        unlimited, *limited = await compare(options, report, sides)
    for limit, outcome in zip(_NEVER_FULL, limited, strict=True):
        report.total(f"{limit}: CPU per step", outcome.cpu_us_per_step, "µs")
        report.target(f"{limit} / no limit", outcome.rate / unlimited.rate, at_least=0.4)


async def unlimited(options: Options, report: Report) -> None:
    """Chains with no limit, on a node where another workflow's limit is full and on one with none."""
    async with deploy(options) as gated, deploy(options) as plain, _queue(gated, 200):
        tickets = await _tickets_written(gated)
        sides = {
            "beside a limit": chain_side(options, gated),
            "no limit anywhere": chain_side(options, plain),
        }
        beside, alone = await compare(options, report, sides)
        report.target("tickets that chains wrote", await _tickets_written(gated) - tickets, "", at_most=0)
    report.target("beside a limit / no limit anywhere", beside.rate / alone.rate, at_least=0.95)


async def queued(options: Options, report: Report) -> None:
    """20,000 runs queued behind a limit of 10, against 200: hand-over rate and CPU while waiting."""
    few, many = options.size((200, 20_000), (20, 400))
    async with (
        deploy(options) as first,
        deploy(options) as second,
        _queue(first, few) as short,
        _queue(second, many) as long,
    ):
        sides = {
            f"{few:,} queued": Side(first, lambda: short.hand_over(options.seconds)),
            f"{many:,} queued": Side(second, lambda: long.hand_over(options.seconds)),
        }
        shallow, deep = await compare(options, report, sides, "runs/s")
        await asyncio.sleep(options.size(2, 0))
        waiting = await asyncio.gather(*(node.cpu_percent(options.size(8, 1)) for node in (first, second)))
    report.target("hand-over rate, long queue / short", deep.rate / shallow.rate, at_least=0.8)
    low, high = (
        report.total(f"CPU while waiting, {name}", cpu, "% core")
        for name, cpu in zip(sides, waiting, strict=True)
    )
    report.target("CPU that the long queue adds", high - low, "% core", at_most=0.5)


class _Queue:
    """Runs behind a full limit. Their worker is in this process, so that it can hold them between rounds."""

    def __init__(self, node: Deployment) -> None:
        self._node = node
        self._runs: deque[tuple[int, RunHandle]] = deque()
        self._numbers = itertools.count()
        self._flowing = asyncio.Event()
        self._running = self._most_running = self._done = 0

    async def handle(self, item: Item) -> Item:
        self._running += 1
        self._most_running = max(self._most_running, self._running)
        await self._flowing.wait()
        self._running -= 1
        self._done += 1
        return work(item)

    async def add(self, count: int) -> None:
        numbers = list(itertools.islice(self._numbers, count))
        runs = await self._node.client.start_many("queued", map(payload, numbers))
        self._runs += zip(numbers, runs, strict=True)

    async def hand_over(self, seconds: float) -> int:
        """Let runs through, starting one for each that ends, and return how many passed."""
        deadline, done = time.perf_counter() + seconds, self._done

        async def lane() -> None:
            while time.perf_counter() < deadline:
                number, run = self._runs.popleft()
                verify(await run.result(timeout=RESULT_TIMEOUT), payload(number, 1))
                await self.add(1)

        self._flowing.set()
        await in_parallel(2 * _SLOTS, lane)
        self._flowing.clear()
        if self._most_running > _SLOTS:
            raise BenchError(f"{self._most_running} runs were inside a limit of {_SLOTS}")
        return self._done - done


@contextlib.asynccontextmanager
async def _queue(node: Deployment, length: int) -> AsyncIterator[_Queue]:
    queue, worker = _Queue(node), Worker(node.nats_url, shutdown_timeout=0)
    worker.task("queued", concurrency=10 * _SLOTS)(queue.handle)
    await node.client.register(flows.chain("queued", 1, "queued") | {"concurrency": {"max_runs": _SLOTS}})
    async with worker:
        for numbers in batches(_SLOTS + length):
            await queue.add(len(numbers))
            await node.holds(f"KV_{gates.RUN_TICKETS}", numbers.stop)
        await node.holds("KV_workflow_runs", _SLOTS + length)
        await asyncio.sleep(0.5)  # for the last tickets to be marked as waiting
        yield queue


async def _tickets_written(node: Deployment) -> int:
    buckets = (gates.RUN_TICKETS, gates.TASK_TICKETS)
    return sum([(await node.stream_state(f"KV_{bucket}"))["last_seq"] for bucket in buckets])
