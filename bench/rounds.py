"""Measures several sides in turns, so that a machine's drift falls on all of them alike."""

import asyncio
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field

from bench import workloads
from bench.deployment import Deployment
from bench.lab import growth, machine_cpu_seconds
from bench.options import Options
from bench.report import Report

# A round's last checkpoint comes after its last result. It counts for CPU and messages.
_SETTLE_SECONDS = 0.3
_WARM_UP_SECONDS = 0.3


@dataclass
class Side:
    deployment: Deployment
    load: Callable[[], Awaitable[int]]  # one round; returns the number of steps that it did
    warm_up: Callable[[], Awaitable[object]] | None = None


@dataclass
class Outcome:
    """One side's sums over its rounds."""

    rates: list[float] = field(default_factory=list)
    rate: float = 0.0  # their median
    steps: int = 0
    cpu_seconds: Counter[str] = field(default_factory=Counter)
    messages: Counter[str] = field(default_factory=Counter)
    resident_mib: dict[str, float] = field(default_factory=dict)

    @property
    def cpu_us_per_step(self) -> dict[str, float]:
        return {role: seconds * 1e6 / self.steps for role, seconds in self.cpu_seconds.items()}

    def report_costs(self, report: Report, name: str) -> None:
        report.total(f"{name}: CPU per step", self.cpu_us_per_step, "µs")
        per_step = {role: count / self.steps for role, count in self.messages.items()}
        report.total(f"{name}: NATS messages per step, in and out", per_step)
        report.total(f"{name}: resident memory", self.resident_mib, "MiB")


def chain_side(
    options: Options,
    deployment: Deployment,
    chain: workloads.Chain | None = None,
    *,
    in_flight: int = 0,
    size: int = workloads.PAYLOAD_BYTES,
) -> Side:
    """The chain benchmark, by default on the deployment's own chain."""
    run, lanes = chain or deployment.chain, in_flight or options.in_flight
    return Side(
        deployment,
        lambda: workloads.chains(run, options.seconds, lanes, size),
        lambda: workloads.chains(run, *warm_up_size(options, lanes), size),
    )


def warm_up_size(options: Options, in_flight: int) -> tuple[float, int]:
    """Its seconds, and its runs in flight."""
    return options.size(_WARM_UP_SECONDS, 0), min(in_flight, 50)


async def compare(
    options: Options, report: Report, sides: Mapping[str, Side], unit: str = "steps/s"
) -> list[Outcome]:
    """Report each side's median rate, and how busy the rest of the machine was."""
    outcomes = {name: Outcome() for name in sides}
    for side in sides.values():
        if side.warm_up:
            await side.warm_up()
    began, machine = time.perf_counter(), machine_cpu_seconds()
    for turn in range(options.rounds):
        for name in reversed(list(sides)) if turn % 2 else sides:
            await _measure(sides[name], outcomes[name])
    others = machine_cpu_seconds() - machine - sum(each.cpu_seconds.total() for each in outcomes.values())
    for name, outcome in outcomes.items():
        outcome.rate = report.median(name, outcome.rates, unit)
    report.figure("other work on the machine", max(others, 0) / (time.perf_counter() - began), "cores")
    return list(outcomes.values())


async def _measure(side: Side, outcome: Outcome) -> None:
    deployment, lab = side.deployment, side.deployment.lab
    messages, cpu = await deployment.messages(), lab.cpu_seconds()
    began = time.perf_counter()
    steps = await side.load()
    outcome.rates.append(steps / (time.perf_counter() - began))
    outcome.steps += steps
    outcome.resident_mib = lab.resident_mib()
    await asyncio.sleep(_SETTLE_SECONDS)
    outcome.cpu_seconds.update(growth(cpu, lab.cpu_seconds()))
    outcome.messages.update(growth(messages, await deployment.messages()))
