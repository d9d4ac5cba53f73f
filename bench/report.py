"""A scenario's figures and targets, printed as they come and kept for the JSON file."""

import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field


@dataclass
class Figure:
    name: str
    value: float
    unit: str
    samples: Sequence[float] = ()  # where the value is their median
    parts: Mapping[str, float] = field(default_factory=dict)  # where it is their sum


@dataclass
class Target:
    name: str
    value: float
    unit: str
    at_least: float | None
    at_most: float | None
    met: bool


@dataclass
class Report:
    scenario: str
    figures: list[Figure] = field(default_factory=list)
    targets: list[Target] = field(default_factory=list)
    seconds: float = 0.0
    error: str = ""

    def figure(self, name: str, value: float, unit: str = "") -> None:
        self.figures.append(Figure(name, value, unit))
        _print(name, value, unit)

    def median(self, name: str, samples: Sequence[float], unit: str = "") -> float:
        value = statistics.median(samples)
        self.figures.append(Figure(name, value, unit, samples=samples))
        _print(name, value, unit, f"{number(min(samples))} to {number(max(samples))}" if samples[1:] else "")
        return value

    def total(self, name: str, parts: Mapping[str, float], unit: str = "") -> float:
        value = sum(parts.values())
        self.figures.append(Figure(name, value, unit, parts=parts))
        least = sum(map(abs, parts.values())) / 500
        visible = (f"{part} {number(share)}" for part, share in sorted(parts.items()) if abs(share) > least)
        _print(name, value, unit, ", ".join(visible))
        return value

    def target(
        self,
        name: str,
        value: float,
        unit: str = "x",
        *,
        at_least: float | None = None,
        at_most: float | None = None,
    ) -> None:
        met = (at_least is None or value >= at_least) and (at_most is None or value <= at_most)
        self.targets.append(Target(name, value, unit, at_least, at_most, met))
        bound = f"at most {at_most:g}" if at_least is None else f"at least {at_least:g}"
        _print(name, value, unit, f"target {bound}: {'met' if met else 'MISSED'}")


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{round(value, 3):.3g}"


def percentile(samples: Sequence[float], percent: int) -> float:
    """By nearest rank."""
    return sorted(samples)[-(-len(samples) * percent // 100) - 1]


def _print(name: str, value: float, unit: str, remark: str = "") -> None:
    print(f"  {name:<52} {number(value):>8} {unit:<9} {remark}".rstrip(), flush=True)
