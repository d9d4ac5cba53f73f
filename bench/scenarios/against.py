"""Chains on this checkout beside chains on another commit. Each has its own engine, worker and client."""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from functools import partial

from bench import flows
from bench.deployment import serve
from bench.lab import HOST, BenchError, free_port
from bench.options import Options
from bench.report import Report
from bench.rounds import Side, compare, warm_up_size

_HERE = "this checkout"


async def chains(options: Options, report: Report) -> None:
    """10-step chains, 500 in flight, against those of another commit."""
    await _compare(options, report, "chain", at_least=0.9)


async def apart(options: Options, report: Report) -> None:
    """Chains with each step on another worker, against those of another commit."""
    await _compare(options, report, "apart", at_least=1)


async def _compare(options: Options, report: Report, shape: str, at_least: float) -> None:
    async with _side(options, "", shape) as here, _side(options, options.against, shape) as there:
        ours, theirs = await compare(options, report, {_HERE: here, options.against: there})
    ours.report_costs(report, _HERE)
    theirs.report_costs(report, options.against)
    report.target(f"{_HERE} / {options.against}", ours.rate / theirs.rate, at_least=at_least)


@contextlib.asynccontextmanager
async def _side(options: Options, commit: str, shape: str) -> AsyncIterator[Side]:
    async with serve(options, commit=commit, orchestrators=1) as deployment:
        lab, port = deployment.lab, free_port()
        lab.python("client", "bench.client", deployment.nats_url, port, shape)
        await deployment.add_workers(*(flows.APART_TYPES if shape == "apart" else ["work"]))
        await deployment.shards_shared_by(1)
        await lab.logged("client", f"ready, from {lab.dir}" if commit else "ready")
        yield Side(
            deployment,
            partial(_round, port, options.seconds, options.in_flight),
            partial(_round, port, *warm_up_size(options, options.in_flight)),
        )


async def _round(port: int, seconds: float, in_flight: int) -> int:
    reader, writer = await asyncio.open_connection(HOST, port)
    with contextlib.closing(writer):
        writer.write(f"{seconds} {in_flight}\n".encode())
        if not (steps := await reader.read()):
            raise BenchError("the client failed: its log says why")
    return int(steps)
