"""The work that every system is given, and the checks on its results."""

import asyncio
import itertools
import time
from collections.abc import Awaitable, Callable
from typing import Any

from bench.lab import BenchError

Item = dict[str, Any]
Chain = Callable[[Item, int], Awaitable[object]]  # the item after that many durable calls of `work` in a row
FanOut = Callable[[list[Item]], Awaitable[object]]  # `work` of each item, as durable tasks of one run

CHAIN_STEPS = 10
LATENCY_STEPS = 3
PAYLOAD_BYTES = 100
RESULT_TIMEOUT = 120.0
_BYTES_BESIDE_PADDING = 30

# The workload like real use.
REAL_STEPS = 5
REAL_BYTES = 10_000
REAL_IN_FLIGHT = 2000
REAL_HANDLER_SECONDS = 0.02
REAL_RETRIES = 3
REAL_TIMEOUT_SECONDS = 60


def payload(number: int, steps: int = 0, size: int = PAYLOAD_BYTES) -> Item:
    """About `size` bytes of JSON, as they are after `steps` steps."""
    return {"id": number, "n": steps, "pad": "x" * (size - _BYTES_BESIDE_PADDING)}


def work(item: Item) -> Item:
    return {**item, "n": item["n"] + 1}


async def slow_work(item: Item) -> Item:
    await asyncio.sleep(REAL_HANDLER_SECONDS)
    return work(item)


def verify(got: object, expected: object) -> None:
    if got != expected:
        raise BenchError(f"wrong result: got {got!r:.200}, expected {expected!r:.200}")


async def in_parallel(count: int, lane: Callable[[], Awaitable[None]]) -> None:
    lanes = [asyncio.ensure_future(lane()) for _ in range(count)]
    try:
        await asyncio.gather(*lanes)
    finally:
        for each in lanes:
            each.cancel()


async def chains(
    chain: Chain, seconds: float, in_flight: int, size: int = PAYLOAD_BYTES, steps: int = CHAIN_STEPS
) -> int:
    """Keep `in_flight` runs going for `seconds`, let them finish, and return the number of steps."""
    numbers, deadline = itertools.count(), time.perf_counter() + seconds

    async def lane() -> None:
        for number in numbers:
            verify(await chain(payload(number, 0, size), steps), payload(number, steps, size))
            if time.perf_counter() > deadline:
                return

    await in_parallel(in_flight, lane)
    return next(numbers) * steps


async def one_map(fan_out: FanOut, items: int, size: int = PAYLOAD_BYTES) -> int:
    result = await fan_out([payload(number, 0, size) for number in range(items)])
    verify(result, [payload(number, 1, size) for number in range(items)])
    return items


async def latencies(chain: Chain, runs: int) -> list[float]:
    """Milliseconds from start to result, one run at a time."""
    samples = []
    for number in range(runs):
        began = time.perf_counter()
        result = await chain(payload(number), LATENCY_STEPS)
        samples.append((time.perf_counter() - began) * 1000)
        verify(result, payload(number, LATENCY_STEPS))
    return samples
