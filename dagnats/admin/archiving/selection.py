"""Which runs are due for the archive: those beyond the newest, in the order of their snapshots."""

import time
from collections import deque
from contextlib import aclosing

from msgspec import Struct

from dagnats.core.state import TERMINAL
from dagnats.jetstream import api, header_scan, stream_scan
from dagnats.jetstream.message import Stored
from dagnats.protocol import names, subjects
from dagnats.protocol.records import RunSummary
from dagnats.store import snapshots
from dagnats.store.store import Store

_RUNS_MAX = 5000
_BYTES_MAX = 16 << 20
_KNOWN_REVISIONS_MIN = 2 * _RUNS_MAX  # every other one is a marker
_RESCAN_SECONDS = 600.0  # for the runs that were passed over
_RETRY_SECONDS = 20.0


class Candidate(Struct, gc=False):
    """A finished run, as its snapshot has it."""

    summary: RunSummary
    first_seq: int
    seq: int
    parent_run_id: str
    revision: int  # of the snapshot
    is_oversized: bool
    shard: int


class Selection:
    def __init__(self, store: Store, beyond: int) -> None:
        self._store, self._bucket = store, store.bucket(snapshots.BUCKET)
        self._beyond = beyond
        self._newest: deque[int] = deque(maxlen=beyond + 1)  # the revisions of finished runs
        self._counted = self.position = 0
        self._rescan_at = self._retry_at = 0.0
        self._retry_from = 0

    def rewind_if_due(self) -> bool:
        now = time.monotonic()
        if now >= self._rescan_at:
            self.position, self._rescan_at = 0, now + _RESCAN_SECONDS
        elif self._retry_from and now >= self._retry_at:
            self.position = min(self.position, self._retry_from - 1)
        else:
            return False
        self._retry_from = 0
        return True

    def retry_soon(self, candidate: Candidate) -> None:
        if not self._retry_from:
            self._retry_at = time.monotonic() + _RETRY_SECONDS
        self._retry_from = min(self._retry_from or candidate.revision, candidate.revision)

    async def next_batch(self, saved_by_ns: int) -> tuple[list[Candidate], int, bool]:
        """The runs after `position`, the position after them, and whether more are due."""
        await self._count()
        batch: list[Candidate] = []
        position, size = self.position, 0
        if self._last_due <= position:
            return batch, position, False
        expected = min(self._last_due - position, _RUNS_MAX) + 1
        scan = stream_scan.pages(self._store.connection, self._bucket.stream, position + 1, expected)
        async with aclosing(scan) as pages:
            async for page in pages:
                for stored in page:
                    if stored.seq > self._last_due:
                        return batch, self._last_due, False
                    if stored.time_ns > saved_by_ns:
                        return batch, position, False
                    if len(batch) >= _RUNS_MAX or size >= _BYTES_MAX:
                        return batch, position, True
                    position = stored.seq
                    if candidate := self._candidate(stored):
                        batch.append(candidate)
                        size += (
                            snapshots.SIZE_BYTES_MAX if candidate.is_oversized else len(stored.message.data)
                        )
        return batch, position, False

    @property
    def _last_due(self) -> int:
        return self._newest[0] if len(self._newest) == self._newest.maxlen else 0

    async def _count(self) -> None:
        """From the end, and only when the runs known to be due are few: a backlog is never counted."""
        connection, stream = self._store.connection, self._bucket.stream
        end = await api.last_seq(connection, stream)
        if end < self._counted:  # a power cut has taken the bucket's end
            self._newest.clear()
            self._counted = self.position = 0
        if self._last_due > self.position + _KNOWN_REVISIONS_MIN:
            return
        found: deque[int] = deque()
        unread = range(self._counted + 1, end + 1)
        async for window in header_scan.backwards(connection, stream, self._bucket.prefix + ">", unread):
            found.extendleft(stored.seq for stored in reversed(window) if _is_finished(stored))
            if len(found) > self._beyond:
                break
        self._newest.extend(found)
        self._counted = end

    def _candidate(self, stored: Stored) -> Candidate | None:
        run = snapshots.decode(stored.message) if stored.message.data else None
        if run is None or not (run.finished and names.is_token(run.run_id)):
            return None
        if stored.message.subject != self._bucket.prefix + snapshots.key(run.run_id):
            return None
        return Candidate(
            snapshots.summary(run),
            run.first_seq,
            run.seq,
            run.parent_run_id,
            stored.seq,
            run.partial,
            subjects.shard_of(run.run_id, self._store.layout.shards),
        )


def _is_finished(snapshot: Stored) -> bool:
    return snapshot.message.header("Dagnats-Status") in TERMINAL
