"""The scenarios by name. Each is an `async def (options, report)` whose docstring says what it measures."""

from collections.abc import Callable, Coroutine
from typing import Any

from bench.options import Options
from bench.report import Report
from bench.scenarios import chains

Scenario = Callable[[Options, Report], Coroutine[Any, Any, None]]

SCENARIOS: dict[str, Scenario] = {
    "chains": chains.throughput,
    "latency": chains.latency,
    "payloads": chains.payloads,
    "in-flight": chains.in_flight,
}
DEFAULT = ("chains", "latency")
