"""The Python processes of a node: orchestrators, the timer, bridges and the built-in workers."""

import asyncio
import contextlib
import mmap
import os
import signal
import time
from dataclasses import dataclass
from importlib import import_module

import uvloop

from dagnats.runtime.collector import collect_less_often
from dagnats.runtime.ticks import until_tick
from dagnats.server.bridge import BridgeConfig
from dagnats.server.process import Process
from dagnats.server.supervisor import logs, setting_values
from dagnats.server.supervisor.child_process import Child
from dagnats.server.supervisor.settings import Settings
from dagnats.server.supervisor.store_setup import keep_set_up

BEAT_SECONDS = 0.5


class Heartbeats:
    """Shared memory, where the processes of a node show that they are ready and alive.

    Made before the first fork. Each process has a position, numbered from 0.
    """

    def __init__(self, processes: int) -> None:
        self._beats = memoryview(mmap.mmap(-1, 8 * processes)).cast("d")
        # One byte for each process, and one for the supervisor, which is cleared when it stops.
        self._ready = mmap.mmap(-1, processes + 1)
        self._ready[-1] = 1

    def beat(self, position: int) -> None:
        self._beats[position] = time.monotonic()

    def seconds_since_beat(self, position: int) -> float:
        """Seconds since the last beat."""
        return time.monotonic() - self._beats[position]

    def set_ready(self, position: int, ready: bool) -> None:
        self._ready[position] = ready

    def set_stopping(self) -> None:
        self._ready[-1] = 0

    def node_is_ready(self) -> bool:
        return all(self._ready[:])


@dataclass(frozen=True)
class Node:
    """What all processes of a node inherit."""

    settings: Settings
    id: str
    heartbeats: Heartbeats
    bridge: BridgeConfig | None
    wake_supervisor: int  # a pipe


def process_counts(settings: Settings) -> dict[str, int]:
    counts = {"orchestrator": settings.orchestrators, "timer": 1, "bridge": settings.bridges}
    builtin = {"builtin": 1} if settings.builtin_tasks else {}
    exporter = {"exporter": 1} if settings.otlp_endpoint else {}
    return {role: counts[role] for role in settings.roles} | builtin | exporter


class RoleProcess(Child):
    def __init__(self, node: Node, role: str, index: int, position: int) -> None:
        super().__init__(f"{role}-{index}")
        self._node, self._role, self.position = node, role, position

    def start(self) -> None:
        self._node.heartbeats.beat(self.position)
        super().start()

    def main(self) -> None:
        logs.configure(self.name, self._node.settings.log_level, self._node.settings.log_format)
        if self._node.bridge and self._role != "bridge":
            self._node.bridge.listener.close()
        collect_less_often()
        uvloop.run(self._run())

    async def _run(self) -> None:
        node = self._node
        process = Process(
            role=self._role,
            node=node.settings.node_name,
            slot=f"{node.id}-{self.name}",
            siblings=process_counts(node.settings)[self._role],
            nats=node.settings.nats,
            stopping=asyncio.Event(),
            report_ready=self._report_ready,
            node_is_ready=node.heartbeats.node_is_ready,
            runs_max_age=setting_values.nanoseconds(node.settings.runs_max_age),
            events_max_age=setting_values.nanoseconds(age) if (age := node.settings.events_max_age) else None,
            metrics_interval=setting_values.nanoseconds(node.settings.metrics_interval),
            tracing=setting_values.fraction(node.settings.tracing),
            archive_beyond=node.settings.archive_beyond or "",
            nats_sync_ns=None if node.settings.nats_url else setting_values.sync_ns(node.settings.fsync),
            data_dir=node.settings.data_dir,
        )
        asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, process.stopping.set)
        self._beat()
        if self.position == 0:
            self._set_up_task = asyncio.create_task(keep_set_up(node.settings), name="store-set-up")
        # Imported only here, so that no process carries the code of another.
        run = import_module(f"dagnats.server.{self._role}").run
        extras: dict[str, list[object]] = {"bridge": [node.bridge], "builtin": [node.settings.builtin_tasks]}
        extras["exporter"] = [node.settings.otlp_endpoint, node.settings.otlp_headers or {}]
        await run(process, *extras.get(self._role, []))

    def _beat(self) -> None:
        self._node.heartbeats.beat(self.position)
        asyncio.get_running_loop().call_later(until_tick(BEAT_SECONDS), self._beat)

    def _report_ready(self) -> None:
        self._node.heartbeats.set_ready(self.position, True)
        with contextlib.suppress(BlockingIOError):
            os.write(self._node.wake_supervisor, b"\0")
