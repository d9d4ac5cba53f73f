"""Whether work moves, judged from the store: who holds the leases, and how the consumers are served."""

import asyncio
import logging
import math
import time
from collections.abc import Callable

from dagnats.errors import DagNatsError
from dagnats.jetstream import api
from dagnats.protocol import subjects
from dagnats.store.cluster.leases import read_holders
from dagnats.store.cluster.members import MemberRecord, list_members
from dagnats.store.store import Store

log = logging.getLogger(__name__)

GRACE = 15.0  # longer than a takeover after a crash, or an election in NATS
_INTERVAL_SECONDS = 4.0
_RECHECK_INTERVAL_SECONDS = 0.5
_START_INTERVAL_SECONDS = 0.05
# Those that every release has, and without which runs stop.
_TIMER_SERVICES = ("timers", "events", "gates", "triggers")

# Anyone may read these, so they name no server.
UNKNOWN = "NATS does not say how the work is going"
NO_OWNER = "a shard has no live owner"
NO_TIMER = "a duty of the timer has no live holder"
FAILING = "a shard or a duty keeps failing"
NOT_PULLED = "a shard is not being served by its consumer"
NOT_STORED = "a shard cannot store what its events lead to"

Fault = tuple[str, str]  # one of the causes above, and what it concerns


class Verdict:
    """A fault counts once it has lasted `GRACE`. Until work has been seen to move, it counts at once."""

    def __init__(self) -> None:
        self.has_moved = False
        self.since: dict[Fault, float] = {(UNKNOWN, "nothing was read yet"): -math.inf}

    def note(self, faults: list[Fault], now: float) -> None:
        first_seen = now if self.has_moved else -math.inf
        self.since = {fault: self.since.get(fault, first_seen) for fault in faults}
        self.has_moved |= not faults

    def lasting(self, now: float) -> list[Fault]:
        return [fault for fault, since in self.since.items() if now - since > GRACE]


class Readiness:
    """Checks the store every few seconds, so that a probe costs no request."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._verdict = Verdict()
        self._ack_floors: dict[int, int] = {}  # by shard, at the last check
        self._unread_because = ""

    @property
    def cause(self) -> str:
        """Why work cannot move, or an empty text."""
        return next((cause for cause, _ in self._verdict.lasting(time.monotonic())), "")

    async def watch(self, has_started: Callable[[], bool]) -> None:
        while not has_started():
            await asyncio.sleep(_START_INTERVAL_SECONDS)
        started, logged_cause = time.monotonic(), ""
        while True:
            try:
                faults = await self._check()
            except DagNatsError as error:
                self._unread_because = str(error)
                faults = list({(UNKNOWN, ""): 0, **self._verdict.since})
            else:
                self._unread_because = ""
            now = time.monotonic()
            self._verdict.note(faults, now)
            is_starting = not self._verdict.has_moved and now - started < _INTERVAL_SECONDS
            if not is_starting and self.cause != logged_cause:
                logged_cause = self.cause
                self._log(now)
            await asyncio.sleep(_START_INTERVAL_SECONDS if is_starting else self._next_interval(now))

    def _next_interval(self, now: float) -> float:
        is_near = any(now - since > GRACE - _INTERVAL_SECONDS for since in self._verdict.since.values())
        return _RECHECK_INTERVAL_SECONDS if is_near else _INTERVAL_SECONDS

    def _log(self, now: float) -> None:
        if lasting := self._verdict.lasting(now):
            which = ", ".join(what for cause, what in lasting if cause == lasting[0][0])
            log.warning("not ready: %s (%s)", lasting[0][0], self._unread_because or which)
        else:
            log.info("ready again: work moves")

    async def _check(self) -> list[Fault]:
        """A role that has never run on this store is not missed, so nodes can start in any order."""
        holders = await read_holders(self._store)
        members = {member.id: member for member in await list_members(self._store)}
        roles = {key.partition(".")[0] for key in holders}
        faults: list[Fault] = []
        if "orchestrator" in roles:
            shards = range(self._store.layout.shards)
            faults += _lease_faults([f"orchestrator.{shard}" for shard in shards], holders, members, NO_OWNER)
            for found in await asyncio.gather(*map(self._check_shard, shards)):
                faults += found
        if "timer" in roles:
            faults += _lease_faults(
                [f"timer.{service}" for service in _TIMER_SERVICES], holders, members, NO_TIMER
            )
        return faults

    async def _check_shard(self, shard: int) -> list[Fault]:
        name = subjects.shard_consumer(shard)
        info = await api.find(self._store.connection, f"CONSUMER.INFO.{subjects.HISTORY}.{name}")
        if info is None:
            return [(NOT_PULLED, name)]
        # An event is acked only when all that it led to is stored, so a rising ack floor proves both.
        floor = info["ack_floor"]["stream_seq"]
        before, self._ack_floors[shard] = self._ack_floors.get(shard, floor), floor
        if floor > before:
            return []
        if info["num_ack_pending"]:
            return [(NOT_STORED, name)] if self._verdict.has_moved else []
        return [] if info["num_waiting"] else [(NOT_PULLED, name)]


def _lease_faults(
    keys: list[str], holders: dict[str, str], members: dict[str, MemberRecord], cause: str
) -> list[Fault]:
    faults = []
    for key in keys:
        if (holder := members.get(holders.get(key, ""))) is None:
            faults.append((cause, key))
        elif key.partition(".")[2] in holder.failing:
            faults.append((FAILING, f"{key} on {holder.node}"))
    return faults
