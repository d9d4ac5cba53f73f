"""Metrics in a form that any exporter can read, and as Prometheus text."""

from collections.abc import Iterable, Iterator
from itertools import accumulate
from typing import Literal

from msgspec import Struct

from dagnats.server.telemetry.counters import BOUNDS, Durations

Point = tuple[dict[str, str], float | Durations]  # labels and value

_ESCAPES = str.maketrans({"\\": r"\\", '"': r"\"", "\n": r"\n"})
_BOUND_LABELS = (*(str(float(bound)) for bound in BOUNDS), "+Inf")


class Family(Struct):
    name: str
    kind: Literal["counter", "gauge", "histogram"]
    description: str
    points: list[Point]


def prometheus_text(families: Iterable[Family]) -> str:
    return "".join(f"{line}\n" for family in families for line in _lines(family))


def _lines(family: Family) -> Iterator[str]:
    name = family.name
    yield f"# HELP {name} {family.description}"
    yield f"# TYPE {name} {family.kind}"
    for labels, value in family.points:
        pairs = [f'{label}="{text.translate(_ESCAPES)}"' for label, text in labels.items()]
        braced = "{" + ",".join(pairs) + "}" if pairs else ""
        if not isinstance(value, Durations):
            yield f"{name}{braced} {value}"
            continue
        lead = "".join(f"{pair}," for pair in pairs)
        for bound, count in zip(_BOUND_LABELS, accumulate(value.counts), strict=True):
            yield f'{name}_bucket{{{lead}le="{bound}"}} {count}'
        yield f"{name}_sum{braced} {value.sum_seconds}"
        yield f"{name}_count{braced} {sum(value.counts)}"
