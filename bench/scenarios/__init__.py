"""The scenarios by name. Each is an `async def (options, report)` whose docstring says what it measures."""

from collections.abc import Callable, Coroutine
from typing import Any

from bench.options import Options
from bench.report import Report
from bench.scenarios import (
    against,
    bridge,
    chains,
    functions,
    history,
    idle,
    large,
    limits,
    parked,
    recovery,
    scaling,
    starts,
    telemetry,
    triggers,
)
from bench.siblings import siblings

Scenario = Callable[[Options, Report], Coroutine[Any, Any, None]]

SCENARIOS: dict[str, Scenario] = {
    "chains": chains.throughput,
    "latency": chains.latency,
    "inputs": chains.named_inputs,
    "payloads": chains.payloads,
    "in-flight": chains.in_flight,
    "blocking": starts.blocking,
    "idle": idle.idle,
    "idle-types": idle.idle_types,
    "definitions": large.definitions,
    "maps": large.maps,
    "children": large.children,
    "values": large.values,
    "sleepers": parked.sleepers,
    "waiters": parked.waiters,
    "functions": functions.throughput,
    "long-runs": functions.long_runs,
    "suspended": functions.waiting,
    "history": history.history,
    "bridge": bridge.throughput,
    "polls": bridge.open_polls,
    "limits": limits.never_full,
    "unlimited": limits.unlimited,
    "queued": limits.queued,
    "cron": triggers.cron,
    "telemetry": telemetry.telemetry,
    "siblings": siblings,
    "takeover": recovery.takeover,
    "restart": recovery.restart,
    "soak": recovery.soak,
    "scaling": scaling.orchestrators,
    "replicas": scaling.replicas,
}
AGAINST_A_COMMIT: dict[str, Scenario] = {"chains": against.chains, "apart": against.apart}
DEFAULT = ("chains", "latency")
