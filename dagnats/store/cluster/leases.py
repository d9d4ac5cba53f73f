"""Divides named jobs evenly among the live members of a role, each job to one member at a time.

A lease names its holder and never expires by itself: it is free once that member is no longer alive.
So holding any number of leases costs one renewal a second, the member's.
"""

import asyncio
import contextlib
import logging
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass

import msgspec
from msgspec import Struct

from dagnats.errors import Conflict, Unavailable
from dagnats.protocol import subjects, wire
from dagnats.runtime.ticks import until_tick
from dagnats.store.cluster.members import Member, MemberRecord, is_alive, list_members
from dagnats.store.store import Store

log = logging.getLogger(__name__)

Work = Callable[[str, asyncio.Event], Awaitable[None]]

BUCKET = "leases"
HAND_OVER_TIMEOUT = 5.0
_POLL_INTERVAL_SECONDS = 2.0  # only a death is found by polling: every other change is announced
_RELEASE_TIMEOUT_SECONDS = 1.0
_AUDIT_INTERVAL_SECONDS = 20.0
_SIBLING_WAIT_SECONDS = 2.0
_RESTART_SECONDS_MIN, _RESTART_SECONDS_MAX = 0.1, 5.0
_RECOVERED_AFTER_SECONDS = 6.0  # longer than a request waits for its answer


class _Lease(Struct, gc=False):
    member: str = ""
    slot: str = ""
    revision: int = 0  # of its entry; not stored


_LEASE = msgspec.json.Decoder(_Lease)
_FREE = b"{}"


@dataclass
class _Job:
    revision: int
    release: asyncio.Event
    task: asyncio.Task[None]


async def hold_share(
    store: Store,
    member: Member,
    names: Sequence[str],
    work: Work,
    *,
    siblings: int,
    stopping: asyncio.Event,
    on_settled: Callable[[], None],
) -> None:
    """Run `work(name, release)` for each lease of this member's share, until `stopping` is set.

    `release` asks the work to finish up and return. Work is cancelled if it takes too long over that or its
    lease is lost, and started again if it ends unasked. Cancelled work must leave nothing behind that
    writes, such as a publisher with messages to send again: the member may soon be valid once more.
    """
    await _LeaseBalancer(store, member, names, work, stopping).hold(siblings, on_settled)


async def read_holders(store: Store) -> dict[str, str]:
    """The member that each lease names, by `role.name`. It may be dead, and a free lease names none."""
    holders = {}
    async for entry in store.bucket(BUCKET).scan():
        with contextlib.suppress(ValueError):
            holders[entry.key] = wire.decode(_LEASE, entry.value).member
    return holders


def _quota(own_slot: str, slots: Sequence[str], leases: dict[str, _Lease]) -> int:
    """What does not divide evenly stays where it is. Counting by slot keeps it there for a replacement."""
    even, left_over = divmod(len(leases), len(slots))
    held = Counter(lease.slot for lease in leases.values())
    ranking = sorted(slots, key=lambda slot: (held[slot] <= even, slot))
    return even + (ranking.index(own_slot) < left_over)


class _LeaseBalancer:
    def __init__(
        self, store: Store, member: Member, names: Sequence[str], work: Work, stopping: asyncio.Event
    ) -> None:
        self._store, self._member, self._names = store, member, names
        self._work, self._stopping = work, stopping
        self._bucket = store.bucket(BUCKET)
        self._prefix = f"{member.record.role}."
        self._jobs: dict[str, _Job] = {}
        self._changed = asyncio.Event()

    async def hold(self, siblings: int, on_settled: Callable[[], None]) -> None:
        subscription = self._store.connection.subscribe(
            subjects.LEASES_CHANGED, lambda _: self._changed.set()
        )
        balancing = asyncio.create_task(self._keep_balanced(siblings, on_settled), name="leases")
        stopped = asyncio.create_task(self._stopping.wait(), name="leases stopping")
        try:
            await asyncio.wait([balancing, stopped], return_when=asyncio.FIRST_COMPLETED)
            if balancing.done():
                balancing.result()
            balancing.cancel()
            self._member.retire()
            for job in self._jobs.values():
                job.release.set()
            await asyncio.wait([balancing, *(job.task for job in self._jobs.values())])
        finally:
            subscription.cancel()
            tasks = [balancing, stopped, *(job.task for job in self._jobs.values())]
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)

    async def _keep_balanced(self, siblings: int, on_settled: Callable[[], None]) -> None:
        await self._wait_for_siblings(siblings)
        balanced_among: list[MemberRecord] | None = None
        audit_at, reported = 0.0, False
        while True:
            if self._changed.is_set() or time.monotonic() > audit_at:
                balanced_among, audit_at = None, time.monotonic() + _AUDIT_INTERVAL_SECONDS
            self._changed.clear()
            with contextlib.suppress(Unavailable):
                if self._member.is_valid() and (peers := await self._peers()) != balanced_among:
                    balanced_among = peers if await self._balance(peers) else None
            if balanced_among and not reported:
                reported = True
                on_settled()
            await self._wait_for_change(
                until_tick(_POLL_INTERVAL_SECONDS) if balanced_among else _POLL_INTERVAL_SECONDS / 4
            )

    async def _wait_for_siblings(self, siblings: int) -> None:
        """Else the first to start would take everything, only to hand most of it over."""
        deadline, node = time.monotonic() + _SIBLING_WAIT_SECONDS, self._member.record.node
        while siblings > 1 and time.monotonic() < deadline:
            self._changed.clear()
            with contextlib.suppress(Unavailable):
                if sum(peer.node == node for peer in await self._peers()) >= siblings:
                    return
            await self._wait_for_change(deadline - time.monotonic())

    async def _wait_for_change(self, seconds: float) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._changed.wait()

    async def _peers(self) -> list[MemberRecord]:
        return [peer for peer in await list_members(self._store) if peer.role == self._member.record.role]

    async def _read_leases(self) -> dict[str, _Lease]:
        leases = {name: _Lease() for name in self._names}
        async for entry in self._bucket.scan(self._prefix + ">"):
            if (name := entry.key.removeprefix(self._prefix)) in leases:
                with contextlib.suppress(ValueError):
                    leases[name] = wire.decode(_LEASE, entry.value)
                leases[name].revision = entry.revision
        return leases

    async def _balance(self, peers: list[MemberRecord]) -> bool:
        """Release or claim towards this member's share, and return whether it now holds just that."""
        own_id, own_slot = self._member.id, self._member.record.slot
        leases = await self._read_leases()
        for name, job in self._jobs.items():
            if leases[name].revision > job.revision and leases[name].member not in (own_id, ""):
                job.task.cancel()
        slots = sorted({own_slot, *(peer.slot for peer in peers if not peer.retiring)})
        quota = _quota(own_slot, slots, leases)
        for name in self._kept()[quota:]:
            self._jobs[name].release.set()
        others = {peer.id for peer in peers} - {own_id}
        free = [name for name in leases if name not in self._jobs and leases[name].member not in others]
        # Our own or our predecessor's first, and last what another's replacement is about to take.
        free.sort(key=lambda name: (leases[name].slot != own_slot, leases[name].slot in slots))
        # A lease in our name without a job is a claim or release whose outcome we never learned.
        unconfirmed = sum(leases[name].member == own_id for name in free)
        wanted = free[: max(quota - len(self._kept()), unconfirmed)]
        await asyncio.gather(*(self._claim(name, leases[name]) for name in wanted))
        return len(self._kept()) == quota

    def _kept(self) -> list[str]:
        return [name for name, job in self._jobs.items() if not job.release.is_set()]

    async def _claim(self, name: str, lease: _Lease) -> None:
        own_id, key = self._member.id, self._prefix + name
        value = wire.encode({"member": own_id, "slot": self._member.record.slot})
        try:
            if lease.member not in (own_id, "") and await is_alive(self._store, lease.slot, lease.member):
                return
            marker = None if lease.revision else await self._bucket.latest(key)
            expect = marker.revision if marker and marker.deleted else lease.revision
            revision = await self._bucket.put(key, value, expect=expect)
        except Conflict:
            self._changed.set()
            return
        except Unavailable:
            return
        if self._member.id == own_id and self._member.is_valid():
            release = asyncio.Event()
            task = self._member.start_job(self._run(name, revision, release), key)
            self._jobs[name] = _Job(revision, release, task)
            task.add_done_callback(lambda _: self._forget(name))

    def _forget(self, name: str) -> None:
        del self._jobs[name]
        self._member.set_failing(name, False)
        self._changed.set()

    async def _run(self, name: str, revision: int, release: asyncio.Event) -> None:
        working = asyncio.create_task(self._keep_working(name, release), name=f"{name} work")
        try:
            await release.wait()
            await asyncio.wait([working], timeout=HAND_OVER_TIMEOUT)
        finally:
            while not working.done():  # outlasts a cancellation, so that no work outlives its job
                working.cancel()
                with contextlib.suppress(asyncio.CancelledError):
                    await asyncio.wait([working], timeout=1)
        with contextlib.suppress(Conflict, Unavailable, TimeoutError):
            async with asyncio.timeout(_RELEASE_TIMEOUT_SECONDS):
                await self._bucket.put(self._prefix + name, _FREE, expect=revision)
        self._store.connection.publish(subjects.LEASES_CHANGED)

    async def _keep_working(self, name: str, release: asyncio.Event) -> None:
        backoff = _RESTART_SECONDS_MIN
        while not release.is_set():
            started = time.monotonic()
            recovery = asyncio.get_running_loop().call_later(
                _RECOVERED_AFTER_SECONDS, self._member.set_failing, name, False
            )
            try:
                await self._work(name, release)
            except Unavailable as error:
                log.warning("%s was interrupted: %s", name, error)
            except Exception:
                log.exception("%s failed", name)
            finally:
                recovery.cancel()
            if time.monotonic() - started > 2 * _RESTART_SECONDS_MAX:
                backoff = _RESTART_SECONDS_MIN
            self._member.set_failing(name, backoff > _RESTART_SECONDS_MIN and not release.is_set())
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(backoff):
                    await release.wait()
            backoff = min(2 * backoff, _RESTART_SECONDS_MAX)
