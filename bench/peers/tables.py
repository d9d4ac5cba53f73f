"""A comparison as Markdown."""

from collections.abc import Iterable, Sequence

from bench.peers.results import MODE_TITLES, TITLES, UNITS, Results, Row, lead
from bench.peers.systems import MODES, SYSTEMS
from bench.report import number


def markdown(results: Results) -> str:
    parts = ["Toy sizes: these are not real figures."] if results.quick else []
    for mode, workload, rows in results.panels():
        heads = (
            "System",
            "Fsync",
            UNITS[workload],
            "Range",
            "Rounds",
            "CPU µs/step",
            "MiB",
            "DagNats's lead",
        )
        lines = (_cells(row, mode, lead(rows, row, workload)) for row in rows)
        parts += [f"#### {TITLES[workload]}: {MODE_TITLES[mode].lower()}", _table(heads, lines)]
    verdicts = [
        (
            MODE_TITLES[each.mode],
            TITLES[each.workload],
            SYSTEMS[each.ours].title,
            SYSTEMS[each.peer].title,
            f"{each.lead:.2f}x",
            f"{each.target:g}x",
            "met" if each.lead >= each.target else "missed",
        )
        for each in results.verdicts()
    ]
    if verdicts:
        parts += [
            "#### Targets",
            _table(("Mode", "Workload", "System", "Against", "Lead", "Target", "Result"), verdicts),
        ]
    parts += [f"Failed: {failure}." for failure in results.failures]
    parts.append("Versions: " + ", ".join(f"{name} {each}" for name, each in results.versions.items()) + ".")
    if results.samples:
        busiest = max(sample.other_cores for sample in results.samples)
        parts.append(f"Other work on the machine took at most {busiest:.2f} cores in any round.")
    return "\n\n".join(parts) + "\n"


def _cells(row: Row, mode: str, times: float | None) -> Sequence[str]:
    system = SYSTEMS[row.system]
    return (
        system.title,
        f"`{system.fsync[MODES.index(mode)]}`",
        number(row.median),
        f"{number(row.low)} to {number(row.high)}",
        str(row.rounds),
        number(row.cpu_us_per_step),
        number(row.memory_mib),
        "" if system.is_ours or times is None else f"{number(times)}x",
    )


def _table(heads: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(cells)} |" for cells in (heads, ["---"] * len(heads), *rows))
