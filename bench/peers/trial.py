"""One round of one system on a new store. The parent runs it in a network namespace, and reads its output."""

import asyncio
import gc
import importlib
import signal
import socket
import sys
import time
from collections.abc import Sequence

import msgspec
import uvloop

from bench import workloads
from bench.lab import MIB, Lab, growth, machine_cpu_seconds
from bench.peers.sample import Sample
from bench.peers.systems import SYSTEMS, Driver, Setup
from bench.report import percentile
from bench.workloads import REAL_BYTES, REAL_STEPS, payload

_PATIENCE = 120.0
_SETTLE_SECONDS = 0.3


class Trial(msgspec.Struct):
    system: str
    mode: str
    workloads: Sequence[str]  # a system is set up for the first
    seconds: float
    quick: bool


async def _run(trial: Trial) -> list[Sample]:
    system, job = SYSTEMS[trial.system], asyncio.current_task()
    assert job is not None
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, job.cancel)
    in_flight = 5 if trial.quick else system.runs_at_once(trial.workloads[0])
    setup = Setup(trial.workloads[0], trial.mode == "always", system.form, in_flight)
    start = importlib.import_module(f"bench.peers.{system.module}").start
    with Lab() as lab:
        async with asyncio.timeout(_PATIENCE + trial.seconds), start(lab, setup) as (chain, fan_out):
            await asyncio.gather(*(chain(payload(n), 3) for n in range(4 if trial.quick else 30)))
            await workloads.one_map(fan_out, 10)
            await asyncio.sleep(_SETTLE_SECONDS)
            return [await _measure(lab, trial, name, (chain, fan_out), in_flight) for name in trial.workloads]


async def _measure(lab: Lab, trial: Trial, workload: str, driver: Driver, in_flight: int) -> Sample:
    chain, fan_out = driver
    times: list[float] = []
    gc.collect()
    gc.freeze()  # a full collection of this process's modules takes as long as a whole map, if it falls there
    cpu, machine, began = lab.cpu_seconds(), machine_cpu_seconds(), time.perf_counter()
    if workload in ("chains", "apart"):
        steps = await workloads.chains(chain, trial.seconds, in_flight)
    elif workload == "real":
        steps = await workloads.chains(chain, trial.seconds, in_flight, REAL_BYTES, REAL_STEPS)
    elif workload == "map":
        steps = await workloads.one_map(fan_out, 20 if trial.quick else 1000)
    else:
        times = await workloads.latencies(chain, 5 if trial.quick else 100)
        steps = len(times) * workloads.LATENCY_STEPS
    seconds = time.perf_counter() - began
    await asyncio.sleep(_SETTLE_SECONDS)  # work that a system has put off counts as its CPU
    used = growth(cpu, lab.cpu_seconds())
    others = machine_cpu_seconds() - machine - sum(used.values())
    return Sample(
        trial.system,
        trial.mode,
        workload,
        value=percentile(times, 50) if times else steps / seconds,
        p99_ms=percentile(times, 99) if times else None,
        steps=steps,
        seconds=seconds,
        cpu_us_per_step={role: each * 1e6 / steps for role, each in used.items()},
        memory_mib=sum(lab.by_role(lambda process: process.memory_full_info().pss / MIB).values()),
        other_cores=max(others, 0) / (seconds + _SETTLE_SECONDS),
    )


def main(request: str) -> None:
    # restate-server looks for a newer release at every start, and no setting turns that off.
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        sys.exit("a trial runs only in a network namespace with nothing but loopback: use `make bench-peers`")
    samples = uvloop.run(_run(msgspec.json.decode(request, type=Trial)))
    print(msgspec.json.encode(samples).decode())


if __name__ == "__main__":
    main(sys.argv[1])
