"""Starting runs from threads, beside starting them from tasks."""

import asyncio
import threading
import time
from concurrent.futures import ThreadPoolExecutor

from bench.deployment import deploy
from bench.options import Options
from bench.report import Report
from bench.workloads import RESULT_TIMEOUT, payload, verify
from dagnats import BlockingClient, BlockingRunHandle, RunHandle

_LANES = 32


async def blocking(options: Options, report: Report) -> None:
    """Starts by a BlockingClient from 32 threads, against a Client with 32 tasks."""
    each = options.size(300, 3)
    expected = [payload(number, 1) for number in range(each)] * _LANES

    async with deploy(options) as node:
        client = BlockingClient(node.nats_url)

        # Only the starts are timed. Their runs end before the next round, so that it meets no backlog.
        async def from_tasks() -> float:
            async def lane() -> list[RunHandle]:
                return [await node.client.start("chain1", payload(number)) for number in range(each)]

            began = time.perf_counter()
            lanes = await asyncio.gather(*(lane() for _ in range(_LANES)))
            seconds = time.perf_counter() - began
            verify([await run.result(timeout=RESULT_TIMEOUT) for runs in lanes for run in runs], expected)
            return len(expected) / seconds

        def from_threads() -> float:
            def lane(_: int) -> list[BlockingRunHandle]:
                return [client.start("chain1", payload(number)) for number in range(each)]

            with ThreadPoolExecutor(_LANES) as pool:
                list(pool.map(threading.Barrier(_LANES).wait, [None] * _LANES))  # so that all threads exist
                began = time.perf_counter()
                lanes = list(pool.map(lane, range(_LANES)))
                seconds = time.perf_counter() - began
            verify([run.result(timeout=RESULT_TIMEOUT) for runs in lanes for run in runs], expected)
            return len(expected) / seconds

        try:
            _warm_up, *rounds = [
                (await from_tasks(), await asyncio.to_thread(from_threads)) for _ in range(1 + options.rounds)
            ]
        finally:
            client.close()
    tasks = report.median("Client, 32 tasks", [rate for rate, _ in rounds], "starts/s")
    threads = report.median("BlockingClient, 32 threads", [rate for _, rate in rounds], "starts/s")
    report.target("threads / tasks", threads / tasks, at_least=0.5)
