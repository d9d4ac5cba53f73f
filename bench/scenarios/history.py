"""Many finished runs against a tenth as many: memory, lists, disk, the archive's cost and removal."""

import itertools
import random
import statistics
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from bench import flows, workloads
from bench.deployment import ENGINE_ROLES, Deployment, batches, deploy
from bench.lab import BenchError
from bench.options import Options
from bench.report import Report
from bench.rounds import Side, compare
from bench.workloads import RESULT_TIMEOUT, payload, verify
from dagnats.admin.retention import Retention
from dagnats.protocol import subjects
from dagnats.store import segments

_STEPS = 3
_PAGE = 50
_LANES = 2  # so that the engine never idles
_RARE = 5  # runs, and the oldest, so that no answer finds them early
_LIMIT_MS = 100
_WARM_UP_SECONDS_MAX = 300
_SNAPSHOTS = f"KV_{subjects.SNAPSHOTS}"
_COMMON = flows.chain("common", _STEPS) | {"labels": {"customer": "input.customer"}}
_NEVER_DONE = flows.chain("rare", 1, task="nobody")
_CUSTOMERS = 1000
_BACKLOG_RUNS_MAX = 80_000  # about half a minute's, beyond which the load waits for the archive
# With whether all but the rare runs match.
_FILTERS: dict[str, tuple[dict[str, Any], bool]] = {
    "common workflow": ({"workflow": "common"}, True),
    "rare workflow": ({"workflow": "rare"}, False),
    "common status": ({"status": "completed"}, True),
    "rare status": ({"status": "cancelled"}, False),
    "common label": ({"labels": {"plan": "free"}}, True),
    "rare label": ({"labels": {"plan": "gold"}}, False),
}


@dataclass
class _History:
    node: Deployment
    kept: int  # the setting `archive_beyond`
    runs: int = 0  # of the common workflow
    others: int = 0  # completed before those
    is_archiving: bool = True
    held_seconds: float = 0.0  # that a lane of the load has waited for the archive


async def history(options: Options, report: Report) -> None:
    """300,000 finished runs against 30,000: memory, lists, disk, the archive's cost and removal."""
    many = options.runs or options.size(300_000, 2000)
    few = options.few_runs or min(many // 10, 30_000)
    if few >= many:
        raise BenchError(f"--few-runs must be less than the {many:,} runs")
    kept = min(20_000, few * 2 // 3)
    async with deploy(options, archive_beyond=kept) as node:
        past = _History(node, kept, others=await node.client.count_runs(status="completed"))
        await _make_rare_runs(node)
        await _fill(past, few)
        memory, times = await _measure(report, past)
        past.held_seconds = 0
        rate = await _fill(past, many)
        report.figure("runs made", rate, "runs/s")
        report.figure("time spent waiting for the archive", past.held_seconds, "s")
        later_memory, later_times = await _measure(report, past)
        for role, mib in later_memory.items():
            report.target(f"memory of {role}, many / few", mib / memory[role], at_most=1.5)
        for name, milliseconds in later_times.items():
            report.target(name, milliseconds, "ms", at_most=_LIMIT_MS)
            report.target(f"{name}, many / few", milliseconds / times[name], at_most=2)
        await _read_archived(report, past)
        await _disk(report, past)
        await _removal(report, past, rate)
    await _cost_of_archiving(options, report, kept, min(many // 3, 100_000))


async def _make_rare_runs(node: Deployment) -> None:
    await node.client.register(_COMMON)
    await node.client.register(_NEVER_DONE)
    for run in await node.client.start_many("rare", range(_RARE), labels={"plan": "gold"}):
        await run.cancel()


async def _fill(past: _History, runs: int) -> float:
    """Returns the runs made in a second."""
    pending = iter(batches(runs - past.runs))

    async def lane() -> None:
        for numbers in pending:
            waited = await _wait_for_archive(past, past.kept + _BACKLOG_RUNS_MAX)
            past.held_seconds += waited / _LANES
            items = [payload(number) | {"customer": number % _CUSTOMERS} for number in numbers]
            started = await past.node.client.start_many("common", items, labels={"plan": "free"})
            for item, run in zip(items, started, strict=True):
                verify(await run.result(timeout=RESULT_TIMEOUT), _after_steps(item))

    began = time.perf_counter()
    await workloads.in_parallel(_LANES, lane)
    rate, past.runs = (runs - past.runs) / (time.perf_counter() - began), runs
    return rate


async def _wait_for_archive(past: _History, most_in_log: int) -> float:
    """So a rate is one that the archive keeps up with. Returns the seconds that it took."""

    async def has_room() -> bool:
        return await _runs_in_log(past.node) <= most_in_log

    began = time.perf_counter()
    if not past.is_archiving or await has_room():
        return 0.0
    await past.node.lab.until(has_room, "the archive to keep up", timeout=300, pause=0.1)
    return time.perf_counter() - began


async def _runs_in_log(node: Deployment) -> int:
    return int((await node.stream_state(subjects.HISTORY)).get("num_subjects", 0))


def _after_steps(item: workloads.Item) -> workloads.Item:
    for _ in range(_STEPS):
        item = workloads.work(item)
    return item


async def _until_archived(node: Deployment, kept: int) -> None:
    async def is_done() -> bool:
        return bool((await node.stream_state(_SNAPSHOTS))["messages"] <= kept * 1.1 + 10)

    await node.lab.until(is_done, "the archive to catch up", timeout=1800, pause=0.5)


async def _measure(report: Report, past: _History) -> tuple[dict[str, float], dict[str, float]]:
    """Memory by role, and the time of each question."""
    node, began = past.node, time.perf_counter()
    await _until_archived(node, past.kept)
    report.figure(f"{past.runs:,} runs: until the archive had caught up", time.perf_counter() - began, "s")
    times: dict[str, float] = {}
    for name, (wanted, is_common) in _FILTERS.items():
        expected = past.runs + past.others * ("status" in wanted) if is_common else _RARE
        page = partial(node.client.list_runs, limit=_PAGE, **wanted)
        count = partial(node.client.count_runs, **wanted)
        verify((len((await page()).runs), await count()), (min(expected, _PAGE), expected))
        times |= {f"page by {name}": await _median_ms(page), f"count by {name}": await _median_ms(count)}
    report.figure(f"{past.runs:,} runs: the slowest page or count", max(times.values()), "ms")
    memory = {role: mib for role, mib in node.lab.resident_mib().items() if role in (*ENGINE_ROLES, "nats")}
    report.total(f"{past.runs:,} runs: memory", memory, "MiB")
    return memory, times


async def _median_ms(ask: Callable[[], Awaitable[object]]) -> float:
    times = []
    for _ in range(15):
        began = time.perf_counter()
        await ask()
        times.append((time.perf_counter() - began) * 1000)
    return statistics.median(times)


async def _read_archived(report: Report, past: _History) -> None:
    """Each from another segment, as far as there are enough, so that no cache helps."""
    archive = segments.Segments(past.node.store)
    listed = segments.current(await archive.stored())
    chosen = itertools.islice(itertools.cycle(random.sample(listed, len(listed))), 15)
    run_ids = [random.choice(await archive.directory(segment)).summary.run_id for segment in chosen]

    async def read() -> None:
        verify(await past.node.client.run(run_ids.pop()).status() in ("completed", "cancelled"), True)

    report.target("reading an archived run", await _median_ms(read), "ms", at_most=_LIMIT_MS)


async def _disk(report: Report, past: _History) -> None:
    """The index has the runs that are not archived too, which counts against the target."""
    archived, folder = await _archived_runs(past.node), past.node.lab.dir / "data"
    parts = {
        name: sum(file.stat().st_size for file in folder.glob(pattern) if file.is_file()) / archived
        for name, pattern in (("archive", f"**/{segments.STREAM}/**/*"), ("index", "index.sqlite*"))
    }
    report.target("disk for each archived run", report.total("disk, by part", parts, "B"), "B", at_most=1000)


async def _removal(report: Report, past: _History, made_per_second: float) -> None:
    began = time.perf_counter()
    removed = await Retention(past.node.store).remove_runs(time.time_ns())
    rate = removed / (time.perf_counter() - began)
    verify(removed, past.runs + past.others + _RARE)
    report.figure("runs removed", rate, "runs/s")
    report.target("runs removed / made", rate / made_per_second, at_least=1)


async def _cost_of_archiving(options: Options, report: Report, kept: int, runs: int) -> None:
    """One side at a time, since an archiver goes on working after its load has ended."""
    async with deploy(options, archive_beyond=kept) as node:
        await node.client.register(_COMMON)
        past = _History(node, kept)
        deadline = time.monotonic() + _WARM_UP_SECONDS_MAX
        # Runs leave the log a while after they are archived, and that work has to be under way too.
        while not options.quick and (past.runs < 2 * _BACKLOG_RUNS_MAX or not await _has_purged(node)):
            if time.monotonic() > deadline:
                raise BenchError("under load, no run left the log")
            await _fill(past, past.runs + runs // 5)
        warm_up = past.runs
        archiving = await _steps_per_second(options, report, "archive on", past, runs)
        late = max((await node.client.count_runs()) - await _archived_runs(node) - kept, 0)
        report.target("the archive's lag at the end", late * _STEPS / archiving, "s", at_most=60)
    async with deploy(options, archive_beyond="off") as node:
        await node.client.register(_COMMON)
        await _fill(past := _History(node, kept, is_archiving=False), warm_up)
        plain = await _steps_per_second(options, report, "archive off", past, runs)
    report.target("steps a second, archive on / off", archiving / plain, at_least=0.8)


async def _has_purged(node: Deployment) -> bool:
    return bool((await node.stream_state(subjects.HISTORY))["first_seq"] > 1)


async def _steps_per_second(options: Options, report: Report, name: str, past: _History, runs: int) -> float:
    async def load() -> int:
        in_log = await _runs_in_log(past.node)
        await _fill(past, past.runs + runs)
        if not options.quick:
            await _wait_for_archive(past, in_log)
        return runs * _STEPS

    [outcome] = await compare(replace(options, rounds=1), report, {name: Side(past.node, load)})
    report.total(f"{name}: CPU per step", outcome.cpu_us_per_step, "µs")
    return outcome.rate


async def _archived_runs(node: Deployment) -> int:
    return sum(segment.runs for segment in segments.current(await segments.Segments(node.store).stored()))
