"""Who is alive: each process renews an entry in `members`, and stops trusting it before it can expire."""

import asyncio
import contextlib
import logging
import os
import time
from collections.abc import Coroutine
from typing import Any, Self

import msgspec
from msgspec import Struct

from dagnats.errors import Conflict, Unavailable
from dagnats.jetstream import api
from dagnats.jetstream.connection import Connection
from dagnats.jetstream.kv import Bucket, Entry
from dagnats.jetstream.message import expect_header
from dagnats.protocol import names, subjects, wire
from dagnats.protocol.times import SECOND
from dagnats.protocol.versions import FIRST_FORMAT, LATEST_FORMAT
from dagnats.runtime.ticks import until_tick
from dagnats.store.buckets import MEMBER_TTL
from dagnats.store.layout import member_subject
from dagnats.store.quorum import require_quorum
from dagnats.store.store import Store

log = logging.getLogger(__name__)

BUCKET = "members"
RENEWAL_INTERVAL = 1.0
# The margin covers clocks that run at different speeds, and writes that are already on their way.
VALIDITY = MEMBER_TTL / SECOND - 1
_RENEWAL_RETRY_SECONDS = 0.1  # shorter than the usual wait, since the membership is running out
_DELETE = "KV-Operation: DEL\r\n"  # the bucket allows no rollup


class MemberRecord(Struct, gc=False):
    id: str
    role: str
    node: str
    slot: str
    pid: int
    retiring: bool = False  # it is handing its leases over and wants no more
    format: int = FIRST_FORMAT  # the newest that it knows
    failing: tuple[str, ...] = ()  # leases that it holds, and whose work ends again and again


_RECORD = msgspec.json.Decoder(MemberRecord)


def _record_in(entry: Entry | None) -> MemberRecord | None:
    try:
        return None if entry is None or entry.deleted else wire.decode(_RECORD, entry.value)
    except ValueError:
        return None


async def list_members(store: Store, *, fresh: bool = False) -> list[MemberRecord]:
    """The live members, by slot. Unless `fresh` it may lag, and then only `is_alive` proves a death."""
    bucket, read = store.bucket(BUCKET), api.read_fresh if fresh else api.read
    entries = [
        bucket.entry(each) async for each in read(store.connection, bucket.stream, bucket.prefix + ">")
    ]
    by_slot = {entry.key: _record_in(entry) for entry in entries}
    return [record for slot in sorted(by_slot) if (record := by_slot[slot])]


async def is_alive(store: Store, slot: str, member_id: str) -> bool:
    """Once false, false for ever. A minority misses the renewals, so it raises Unavailable instead."""
    bucket = store.bucket(BUCKET)
    await require_quorum(store, bucket.stream)
    record = _record_in(await bucket.get(slot))
    return record is not None and record.id == member_id


class Member:
    """This process as the others see it. After a lapse it comes back by itself, under a new id.

    It has a connection of its own, so renewals wait behind no backlog and pass no fence.
    """

    def __init__(self, store: Store, record: MemberRecord) -> None:
        self.record = record
        self._store = store
        self._bucket: Bucket = store.bucket(BUCKET)
        self._revision = 0
        self._valid_until = 0.0
        self._jobs: set[asyncio.Task[None]] = set()
        self._record_changed = asyncio.Event()
        self._renewing: asyncio.Task[None] | None = None

    @classmethod
    async def join(cls, store: Store, *, role: str, node: str, slot: str) -> Self:
        """Take `slot` over at once: the caller vouches that whoever had it is dead."""
        connection = await Connection.open(store.connection.options, f"dagnats-{role}-member")
        record = MemberRecord(names.new_id(), role, node, slot, os.getpid(), format=LATEST_FORMAT)
        member = cls(Store(connection, store.layout), record)
        try:
            member._valid_until = await member._write(None)
        except BaseException:
            await member._store.close()
            raise
        member._announce_change()
        member._renewing = asyncio.create_task(member._keep_membership(), name="membership")
        return member

    @property
    def id(self) -> str:
        return self.record.id

    def is_valid(self) -> bool:
        return time.monotonic() < self._valid_until

    def start_job(self, job: Coroutine[Any, Any, None], name: str) -> asyncio.Task[None]:
        """Run `job` under the present id. After a lapse it has ended before the member is valid again."""
        task = asyncio.create_task(job, name=name)
        self._jobs.add(task)
        task.add_done_callback(self._jobs.discard)
        return task

    def set_failing(self, lease: str, is_failing: bool) -> None:
        """The others see it with the next renewal."""
        rest = tuple(name for name in self.record.failing if name != lease)
        self.record.failing = (*rest, lease) if is_failing else rest

    def retire(self) -> None:
        """Tell the others to leave this member out when they divide the leases."""
        self.record.retiring = True
        self._record_changed.set()

    async def leave(self) -> None:
        """End all jobs and free whatever the member still holds."""
        if self._renewing is None:
            return
        renewing, self._renewing = self._renewing, None
        renewing.cancel()
        try:
            await asyncio.wait([renewing])
            await self._end_incarnation()
            with contextlib.suppress(Conflict, Unavailable, TimeoutError):
                async with asyncio.timeout(RENEWAL_INTERVAL):
                    if await self._find_own_entry():
                        await self._put(b"", _DELETE + expect_header(self._revision))
                        self._announce_change()
        finally:
            await self._store.close()

    async def _keep_membership(self) -> None:
        while True:
            await self._renew_until_lapse()
            log.warning("this %s lost its membership: it drops its work and joins again", self.record.role)
            await self._end_incarnation()
            await self._rejoin()

    async def _renew_until_lapse(self) -> None:
        while (remaining := self._valid_until - time.monotonic()) > 0:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(min(until_tick(RENEWAL_INTERVAL), remaining)):
                    await self._record_changed.wait()
            announce = self._record_changed.is_set()
            self._record_changed.clear()
            try:
                async with asyncio.timeout(self._valid_until - time.monotonic()):
                    if not await self._renew():
                        return
            except TimeoutError:
                return
            if announce:
                self._announce_change()

    async def _renew(self) -> bool:
        while self.is_valid():
            try:
                try:
                    valid_until = await self._write(self._revision)
                except Conflict:  # also what a write gets that was stored and then sent again
                    if not await self._find_own_entry():
                        return False
                    continue
            except Unavailable:
                await asyncio.sleep(_RENEWAL_RETRY_SECONDS)
                continue
            # Writes were dropped during even the shortest lapse, so a late answer revives nothing.
            if self.is_valid():
                self._valid_until = valid_until
                return True
        return False

    async def _end_incarnation(self) -> None:
        self._valid_until = 0.0
        while self._jobs:
            for job in self._jobs:
                job.cancel()
            await asyncio.wait(self._jobs, timeout=1)

    async def _rejoin(self) -> None:
        """Unlike `join`, it never takes the slot from another process, which may be our replacement."""
        own_ids = {self.id}
        while not self.is_valid():
            try:
                entry = await self._bucket.latest(self.record.slot)
                holder = _record_in(entry)
                if holder is None or holder.id in own_ids:
                    self.record.id = names.new_id()
                    own_ids.add(self.id)
                    self._valid_until = await self._write(entry.revision if entry else 0)
                else:
                    await asyncio.sleep(RENEWAL_INTERVAL)
            except (Conflict, Unavailable):
                await asyncio.sleep(_RENEWAL_RETRY_SECONDS)
        self._announce_change()

    async def _write(self, expect: int | None) -> float:
        """Return until when the entry that was written can be trusted."""
        sent = time.monotonic()
        self._revision = await self._put(
            wire.encode(self.record), "" if expect is None else expect_header(expect)
        )
        return sent + VALIDITY

    async def _put(self, value: bytes, headers: str) -> int:
        subject = member_subject(self.record.format, self.record.slot)
        return await self._store.publisher.store(subject, value, headers)

    async def _find_own_entry(self) -> bool:
        entry = await self._bucket.get(self.record.slot)
        holder = _record_in(entry)
        if entry is None or holder is None or holder.id != self.id:
            return False
        self._revision = entry.revision
        return True

    def _announce_change(self) -> None:
        self._store.connection.publish(subjects.LEASES_CHANGED)
