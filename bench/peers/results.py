"""The samples of a comparison, their medians, and the targets."""

import statistics
from collections.abc import Iterator
from typing import NamedTuple

from msgspec import Struct

from bench.peers.sample import Sample
from bench.peers.systems import MODES, OUR_FUNCTIONS, OURS, SYSTEMS, WORKLOADS

TITLES = {
    "chains": "10-step chains",
    "map": "Map of 1,000 items",
    "latency": "3-step latency, p50",
    "apart": "10 steps, each on another worker",
    "real": "5 steps of 10 KB and 20 ms",
}
UNITS = {"chains": "steps/s", "map": "items/s", "latency": "ms", "apart": "steps/s", "real": "steps/s"}
MODE_TITLES = {"relaxed": "No fsync before an answer", "always": "Fsync on every commit"}

# How many times better we aim to be in each of MODES.
_TARGETS = (
    (OURS, "chains", "restate-call", (10, 6)),
    (OURS, "chains", "restate-run", (4, 2.5)),
    (OUR_FUNCTIONS, "chains", "restate-run", (4, 2)),
    (OURS, "map", "restate-call", (12, 10)),
    (OURS, "latency", "restate-run", (2.5, 2)),
)


class Row(NamedTuple):
    system: str
    median: float
    low: float
    high: float
    rounds: int
    cpu_us_per_step: float
    memory_mib: float


class Verdict(NamedTuple):
    mode: str
    workload: str
    ours: str
    peer: str
    lead: float
    target: float


class Results(Struct):
    machine: dict[str, object]
    versions: dict[str, str]
    quick: bool
    samples: list[Sample] = []
    failures: list[str] = []

    def rows(self, mode: str, workload: str) -> list[Row]:
        """The best first."""
        rows = []
        for system in SYSTEMS:
            if own := [s for s in self.samples if (s.system, s.mode, s.workload) == (system, mode, workload)]:
                values = [each.value for each in own]
                cpu = statistics.median(sum(each.cpu_us_per_step.values()) for each in own)
                memory = statistics.median(each.memory_mib for each in own)
                rows.append(
                    Row(system, statistics.median(values), min(values), max(values), len(own), cpu, memory)
                )
        return sorted(rows, key=lambda row: row.median, reverse=workload != "latency")

    def panels(self) -> Iterator[tuple[str, str, list[Row]]]:
        for mode in MODES:
            for workload in WORKLOADS:
                if rows := self.rows(mode, workload):
                    yield mode, workload, rows

    def verdicts(self) -> Iterator[Verdict]:
        for position, mode in enumerate(MODES):
            for ours, workload, named, targets in _TARGETS:
                rows = self.rows(mode, workload)
                peer = next((row for row in rows if row.system == named), None)
                if peer and (times := lead(rows, peer, workload, ours)):
                    yield Verdict(mode, workload, ours, peer.system, times, targets[position])


def lead(rows: list[Row], peer: Row, workload: str, system: str = OURS) -> float | None:
    """How many times better DagNats is; under 1 where the peer wins."""
    ours = next((row for row in rows if row.system == system), None)
    if ours is None:
        return None
    return peer.median / ours.median if workload == "latency" else ours.median / peer.median
