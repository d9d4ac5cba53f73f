"""What the supervisor hands to each process that it forks."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from dagnats.jetstream.connection import NatsOptions


@dataclass(frozen=True)
class Process:
    role: str  # "orchestrator", "timer", "bridge", "builtin" or "exporter"
    node: str  # the node's name, for people
    # One subject token, unique in the deployment. A replacement gets the slot of the process that it
    # replaces, which tells it that its predecessor is dead and its leases are free.
    slot: str
    siblings: int  # processes of this role on this node, this one included
    nats: NatsOptions
    stopping: asyncio.Event  # set on SIGTERM: finish up and return
    report_ready: Callable[[], None]
    node_is_ready: Callable[[], bool]  # every process has reported ready, and the node is not stopping
    runs_max_age: int = 0  # the setting, in nanoseconds
    metrics_interval: int = 0  # likewise
    events_max_age: int | None = None  # likewise; None leaves it to the store
    tracing: float | None = None  # the share of runs to trace
    archive_beyond: str = ""  # the setting; empty if it is not set
    nats_sync_ns: int | None = None  # how often NATS syncs to disk, if it is this node's own
    data_dir: Path | None = None
