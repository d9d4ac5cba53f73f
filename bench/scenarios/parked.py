"""Many runs that are asleep or wait for an event, and what they cost the others."""

import asyncio
import itertools
import statistics
import time

from bench import flows
from bench.deployment import Deployment, batches, deploy
from bench.lab import growth
from bench.options import Options
from bench.report import Report, percentile
from bench.rounds import chain_side, compare
from bench.workloads import RESULT_TIMEOUT, payload, verify
from dagnats.protocol import events, subjects
from dagnats.protocol.times import MILLISECOND, parse_time

_WAITERS = "KV_event_waiters"
_FEW_WAITERS = 100
_SAME = 1.25  # what "costs the same" allows for noise


def _one_step(name: str, kind: str, **config: object) -> flows.Definition:
    return {"name": name, "steps": [{"id": "park", "type": kind, "config": config}]}


_SLEEPER = _one_step("sleeper", "sleep", duration="1h")
_NAP = _one_step("nap", "sleep", duration="1s")
_WAITER = _one_step(
    "waiter",
    "wait_for_event",
    event="paid",
    timeout="1h",
    match={"left": "id", "op": "eq", "right": "input.id"},
)


async def sleepers(options: Options, report: Report) -> None:
    """100,000 sleeping runs: memory, chains and timers beside them."""
    async with deploy(options) as full, deploy(options) as empty:
        await _crowd(options, report, full, empty, _SLEEPER, subjects.TIMERS)


async def waiters(options: Options, report: Report) -> None:
    """100,000 runs that wait for an event: the same, and the cost of a match."""
    async with deploy(options) as full, deploy(options) as few:
        await _park(few, _WAITER, _WAITERS, _FEW_WAITERS)
        await _crowd(options, report, full, few, _WAITER, _WAITERS)
        nodes = {f"{_FEW_WAITERS} waiters": few, "all the waiters": full}
        times: dict[str, list[float]] = {name: [] for name in nodes}
        costs: dict[str, list[float]] = {name: [] for name in nodes}
        for _, (name, node) in itertools.product(range(options.rounds), nodes.items()):
            times[name] += [await _match(node, 0) for _ in range(options.size(15, 3))]
            costs[name].append(await _cpu_per_miss(node, options.size(10_000, 3000)))
    low, high = (report.median(f"from event to result, {name}", times[name], "ms") for name in nodes)
    report.target("time of a match, many / few", high / low, at_most=_SAME)
    low, high = (report.median(f"CPU per event, {name}", costs[name], "µs") for name in nodes)
    report.target("CPU per event, many / few", high / low, at_most=_SAME)


async def _crowd(
    options: Options, report: Report, full: Deployment, other: Deployment, flow: flows.Definition, stream: str
) -> None:
    count = options.size(100_000, 500)
    before = full.engine_mib()
    await _park(full, flow, stream, count)
    added = report.total(f"memory added by {count:,} runs", growth(before, full.engine_mib()), "MiB")
    report.target("added to the Python processes", added, "MiB", at_most=100)

    sides = {"chains beside them": chain_side(options, full), "chains without": chain_side(options, other)}
    beside, without = await compare(options, report, sides)
    report.target("chains beside them / without", beside.rate / without.rate, at_least=0.85)

    await full.client.register(_NAP)
    late = await asyncio.gather(*(_lateness(full, n * 0.01) for n in range(options.size(300, 10))))
    report.figure("timer lateness, p50", statistics.median(late), "ms")
    report.target("timer lateness, p99", percentile(late, 99), "ms", at_most=50)
    verify(min(late) >= 0, True)


async def _park(node: Deployment, flow: flows.Definition, stream: str, count: int) -> None:
    """`stream` gets one message for each parked run."""
    name = await node.client.register(flow)
    for numbers in batches(count):
        await node.client.start_many(name, map(payload, numbers))
        await node.holds(stream, numbers.start)  # one batch behind, so that the engine never idles
    await node.holds(stream, count)
    await node.holds("KV_workflow_runs", count)


async def _lateness(node: Deployment, delay: float) -> float:
    """Milliseconds from when a sleep was due until its end was in the log."""
    await asyncio.sleep(delay)
    run = await node.client.start("nap", payload(0))
    verify(await run.result(timeout=RESULT_TIMEOUT), payload(0))
    log = {event.type: event async for event in run.events()}
    due = parse_time(log[events.SLEEP_STARTED].payload["wake_at"])
    return (parse_time(log[events.SLEEP_COMPLETED].timestamp) - due) / MILLISECOND


async def _match(node: Deployment, misses: int) -> float:
    """Milliseconds from an event to the result of the run that it matches, after others that match none."""
    body = {"id": f"order-{time.monotonic_ns()}"}
    run = await node.client.start("waiter", body)

    async def is_waiting() -> bool:
        return await node.store.bucket("event_waiters").get(f"paid.{run.id}.park") is not None

    await node.lab.until(is_waiting, "a waiter", pause=0.005)
    for numbers in batches(misses):
        await asyncio.gather(*(node.client.send_event("paid", {"id": f"none-{n}"}) for n in numbers))
    began = time.perf_counter()
    await node.client.send_event("paid", body)
    verify(await run.result(timeout=RESULT_TIMEOUT), body)
    return (time.perf_counter() - began) * 1000


async def _cpu_per_miss(node: Deployment, misses: int) -> float:
    before = node.lab.cpu_seconds()
    await _match(node, misses)  # events are matched in order, so this ends when all are through
    used = growth(before, node.lab.cpu_seconds(), 1e6 / misses)
    return used["timer"] + used["nats"]
