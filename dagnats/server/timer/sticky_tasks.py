"""Sending sticky tasks again. Their stream is in memory and lets them expire, but the logs have them."""

import asyncio
import logging
import time
from collections import Counter
from typing import Any

from dagnats.admin.repair import Repair
from dagnats.core.state import QUEUED, Run
from dagnats.jetstream import api, header_scan
from dagnats.protocol import names, subjects
from dagnats.protocol.repair import RepairRequest
from dagnats.protocol.times import SECOND
from dagnats.runtime.concurrency import map_bounded
from dagnats.runtime.ticks import until_tick
from dagnats.server.timer.service import wait_for_event
from dagnats.store import snapshots
from dagnats.store.buckets import BUCKET_TTLS
from dagnats.store.store import Store

log = logging.getLogger(__name__)

_POLL_INTERVAL_SECONDS = 1.0
_SWEEP_INTERVAL_SECONDS = 60.0
_READS_AT_ONCE = 64


async def resend_sticky_tasks(store: Store, release: asyncio.Event) -> None:
    runs, reconnected = _StickyRuns(store), asyncio.Event()
    store.connection.on_reconnect(reconnected.set)
    before: dict[str, Any] | None = None
    swept_at = 0.0
    while not release.is_set():
        if info := await api.find(store.connection, f"STREAM.INFO.{subjects.STICKY}"):
            max_age = info["config"]["max_age"]
            interval = min(_SWEEP_INTERVAL_SECONDS, max_age / SECOND or _SWEEP_INTERVAL_SECONDS)
            if before is None or reconnected.is_set() or _was_emptied(before, info):
                reconnected.clear()
                await runs.after_loss(is_first=before is None)
                swept_at = time.monotonic()
            elif time.monotonic() - swept_at > interval:
                await runs.sweep(store.clock.now_ns() - max_age if max_age else 0)
                swept_at = time.monotonic()
            before = info
        await wait_for_event(release, until_tick(_POLL_INTERVAL_SECONDS))


def _was_emptied(before: dict[str, Any], now: dict[str, Any]) -> bool:
    return bool(now["created"] != before["created"] or now["state"]["last_seq"] < before["state"]["last_seq"])


class _StickyRuns:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._bindings, self._snapshots = store.bucket("sticky_bindings"), store.bucket(snapshots.BUCKET)
        self._bound_ns: dict[str, int] = {}  # by run. It outlasts a binding, which expires.
        self._found_intact: dict[str, tuple[int, int]] = {}  # at which snapshot and count of tasks

    async def after_loss(self, *, is_first: bool) -> None:
        """A task that was running is sent too: its worker's consumer has gone with the stream."""
        repair = Repair(self._store)
        if not await api.last_seq(self._store.connection, self._bindings.stream):
            return  # no run was ever bound
        await repair.wait_for_snapshots()
        await self._read_bindings()
        # The sweep looks at all of these too, as a 0.1 worker may delete one by a stale sequence.
        self._bound_ns = dict.fromkeys([*self._bound_ns, *(await repair.open_runs() if is_first else ())], 0)
        self._found_intact.clear()
        await self._resend(list(self._bound_ns), spare_running=False)

    async def sweep(self, bound_by_ns: int) -> None:
        """Find the tasks that have expired. One that is running needs no message to report its result."""
        await self._read_bindings()
        old = [run_id for run_id, bound_ns in self._bound_ns.items() if bound_ns <= bound_by_ns]
        await self._resend(old, spare_running=True)

    async def _read_bindings(self) -> None:
        bound = {
            entry.key: entry.time_ns async for entry in self._bindings.scan() if names.is_token(entry.key)
        }
        # A binding that has gone while it was young was deleted.
        kept = {run_id: ns for run_id, ns in self._bound_ns.items() if not ns or self._may_have_expired(ns)}
        self._bound_ns = bound | kept

    def _may_have_expired(self, bound_ns: int) -> bool:
        return self._store.clock.now_ns() - bound_ns > BUCKET_TTLS["sticky_bindings"] // 2

    async def _resend(self, run_ids: list[str], *, spare_running: bool) -> None:
        queued: Counter[str] = Counter()
        if run_ids:
            async for window in header_scan.windows(self._store.connection, subjects.STICKY, "sticky.>"):
                queued.update(stored.message.subject.rpartition(".")[2] for stored in window)
        states = await map_bounded(
            lambda id: self._state_to_check(id, queued[id], spare_running), run_ids, _READS_AT_ONCE
        )
        to_check = {run_id: state for run_id, state in zip(run_ids, states, strict=True) if state}
        if to_check:
            requests = [RepairRequest(run_id, spare_running=spare_running) for run_id in to_check]
            repaired = await Repair(self._store).check_tasks(requests)
            self._found_intact |= {
                run_id: state for run_id, state in to_check.items() if run_id not in repaired
            }
            if repaired:
                log.info("sent the sticky tasks of %d runs again", len(repaired))
        self._found_intact = {id: state for id, state in self._found_intact.items() if id in self._bound_ns}

    async def _state_to_check(self, run_id: str, queued: int, spare_running: bool) -> tuple[int, int] | None:
        """None where the snapshot shows that no task is missing. Forgets a run that is not sticky."""
        entry = await self._snapshots.get(snapshots.key(run_id))
        run = snapshots.decode(entry.message) if entry else None
        if run and not run.partial:
            out = _sticky_statuses(run)
            if not (out or run.sticky_worker):
                del self._bound_ns[run_id]
            if len(out) <= queued or (spare_running and QUEUED not in out):
                return None
        elif run and run.finished:
            del self._bound_ns[run_id]
            return None
        elif entry is None:  # removed. If only its snapshot was, its binding brings it back.
            del self._bound_ns[run_id]
        state = (entry.revision if entry else 0, queued)
        return None if self._found_intact.get(run_id) == state else state


def _sticky_statuses(run: Run) -> list[str]:
    states = (state for step in run.steps.values() for state in (step, *(step.items or ())))
    return [state.status for state in states if state.sticky_worker]
