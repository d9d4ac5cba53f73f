"""Removing the large values that no run needs. `store.value_holds` says what keeps one.

It starts from the bucket, so a run without a large value costs nothing. A deletion is bounded by the
description that was read, and whoever comes to need an object renews that, so only one of the two wins.
"""

import contextlib
from collections import defaultdict

import msgspec

from dagnats.admin.archiving.lock import Lock
from dagnats.client.scheduling import CANCELLED, ScheduledRun
from dagnats.core.actions import StoreObject
from dagnats.core.state import FAILED, TERMINAL
from dagnats.errors import DagNatsError, Unavailable
from dagnats.jetstream import api
from dagnats.protocol import names, subjects
from dagnats.protocol.object_uses import objects_named_by
from dagnats.runtime.concurrency import map_bounded
from dagnats.store import value_holds
from dagnats.store.archive import Archive
from dagnats.store.definitions import Definitions
from dagnats.store.objects import ObjectInfo, Objects
from dagnats.store.quorum import require_quorum
from dagnats.store.runs import Cursor, Runs
from dagnats.store.store import Store
from dagnats.store.value_holds import PENDING_TIME, Holds

_CONCURRENCY = 8


class ValueSweep:
    def __init__(self, store: Store) -> None:
        self._store, self._objects = store, Objects(store, subjects.VALUES)
        self._runs = Runs(store, Definitions(store))
        self._scheduled = store.bucket("scheduled_runs")
        self._used: set[int] = set()  # the descriptions of what a finished run's log was seen to need

    async def sweep(self, now_ns: int) -> int:
        """Returns how many objects were removed. Any number of sweeps may run at once."""
        stream = await api.find(self._store.connection, f"STREAM.INFO.{self._objects.stream}")
        if not stream or not stream["state"]["messages"]:
            return 0
        await require_quorum(self._store, self._objects.stream)
        listed = {info.name: info async for info in self._objects.scan(fresh=True)}
        self._used &= {info.seq for info in listed.values()}
        by_run: dict[str, list[ObjectInfo]] = defaultdict(list)
        for info in listed.values():
            name, run_id = value_holds.read_name(info.name)
            if "." in name and names.is_token(run_id):
                by_run[run_id].append(info)
        judged = await map_bounded(
            lambda run_id: self._unneeded(run_id, by_run[run_id], now_ns), list(by_run), _CONCURRENCY
        )
        unneeded = {info.name: info for each in judged for info in each}
        kept = {value_holds.read_name(name)[0] for name in listed.keys() - unneeded.keys()}
        holds = [info for name, info in unneeded.items() if value_holds.is_hold(name)]
        objects = [info for name, info in unneeded.items() if not (value_holds.is_hold(name) or name in kept)]
        removed = await self._delete(holds, objects) if holds or objects else 0
        await self._objects.sweep_chunks(now_ns - PENDING_TIME)
        return removed

    async def _delete(self, holds: list[ObjectInfo], objects: list[ObjectInfo]) -> int:
        lock, held_again, removed = Lock(self._store), set[str](), 0
        async with lock.held(if_writable=True):  # a backup under way may have copied what needed them
            for info in holds:
                if not await self._objects.delete(info):
                    held_again.add(value_holds.read_name(info.name)[0])
            for info in objects:
                if info.name not in held_again:
                    lock.check()
                    removed += await self._objects.delete(info)
        return removed

    async def _unneeded(self, run_id: str, infos: list[ObjectInfo], now_ns: int) -> list[ObjectInfo]:
        """Of the objects and holds of one run."""
        old = [info for info in infos if now_ns - info.time_ns >= PENDING_TIME]
        try:
            status = await self._runs.saved_status(run_id)
            if not status and not await self._exists(run_id):
                return [*old, *(info for info in infos if _is_recent_and_confirmed(info, now_ns))]
            # A failed run may be resumed. Any other end is final, and what its log lacks was left by a kill.
            unchecked = [info for info in old if info.seq not in self._used]
            if unchecked and (not status or status in TERMINAL) and status != FAILED:
                return await self._unused(run_id, unchecked)
        except Unavailable:
            raise
        except DagNatsError:  # what cannot be read may need anything
            pass
        return []

    async def _exists(self, run_id: str) -> bool:
        """Looks in the order in which a run moves: the schedule, the log, the archive."""
        await require_quorum(self._store, self._scheduled.stream)
        if entry := await self._scheduled.get(run_id):
            with contextlib.suppress(msgspec.DecodeError):
                if msgspec.json.decode(entry.value, type=ScheduledRun).status == CANCELLED:
                    entry = None
            if entry:
                return True
        await require_quorum(self._store, subjects.HISTORY)
        archive = self._store.shared(Archive)
        # The archive is asked first only to spare reading a block. A damaged directory may list any run.
        return await archive.has(run_id) or await self._runs.has_start(run_id) or bool(archive.damaged)

    async def _unused(self, run_id: str, infos: list[ObjectInfo]) -> list[ObjectInfo]:
        cursor, used = Cursor(run_id), set[str]()
        async for log_entry, actions in self._runs.fold(cursor):
            used |= objects_named_by(log_entry.event)
            used.update(action.name for action in actions if isinstance(action, StoreObject))
        run = cursor.run
        if run is None or not run.finished:
            return []
        is_final = run.status != FAILED
        unused = [info for info in infos if is_final and value_holds.read_name(info.name)[0] not in used]
        self._used |= {info.seq for info in infos} - {info.seq for info in unused}
        return unused


def _is_recent_and_confirmed(info: ObjectInfo, now_ns: int) -> bool:
    return now_ns - info.time_ns < PENDING_TIME and not value_holds.is_pending(info)


async def restore_values(store: Store, run_id: str) -> int:
    """Store again the run's holds, and the objects that its log has the contents of. Returns how many."""
    objects, holds, restored = Objects(store, subjects.VALUES), Holds(store), 0
    async for log_entry, actions in Runs(store, Definitions(store)).fold(Cursor(run_id)):
        for name in sorted(objects_named_by(log_entry.event)):
            restored += await holds.restore(run_id, name)
        for action in actions:
            if isinstance(action, StoreObject) and await objects.info(action.name) is None:
                await objects.put(action.name, action.data)
                restored += 1
    return restored
