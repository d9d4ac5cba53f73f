"""The messages of archived runs that are still in the log.

Runs overlap, so the last of one segment lie behind the first of the next. They wait a while for that one,
since the front of the stream goes for next to nothing.
"""

from collections import deque
from itertools import takewhile

from msgspec import Struct

from dagnats.admin.archiving import purging
from dagnats.store.store import Store

_MESSAGES_MAX = 200_000


class _OfSegment(Struct):
    segment_seq: int
    doomed: purging.Doomed
    starts: set[int]  # the sequences at which its runs begin
    due_ns: int


class Leftovers:
    def __init__(self, store: Store, patience: int) -> None:
        self._store, self._patience = store, patience
        self._segments: deque[_OfSegment] = deque()

    def add(self, segment_seq: int, doomed: purging.Doomed, starts: set[int], now_ns: int) -> None:
        self._segments.append(_OfSegment(segment_seq, doomed, starts, now_ns + self._patience))

    def is_due(self, now_ns: int) -> bool:
        """Whether the oldest should wait no longer."""
        return bool(self._segments) and (self._segments[0].due_ns <= now_ns or not self._is_worth_waiting())

    async def purge(self, now_ns: int) -> int:
        """Returns the sequence of the last segment up to which nothing is left, or 0."""
        self._keep(await purging.purge_front(self._store, self._doomed()))
        oldest = next((each for each in self._segments if each.doomed), None)
        if oldest and (oldest.due_ns <= now_ns or not self._is_worth_waiting()):
            self._keep(await purging.purge_shard_fronts(self._store, self._doomed()))
            for each in self._segments:
                if each is oldest or each.due_ns <= now_ns or not self._is_worth_waiting():
                    # Starts first, since a log that still has its start is taken to have no holes.
                    await purging.delete_each(self._store, each.doomed.keys() & each.starts)
                    await purging.delete_each(self._store, each.doomed.keys() - each.starts)
                    each.doomed = {}
        done = takewhile(lambda each: not each.doomed, self._segments)
        return max((each.segment_seq for each in done), default=0)

    def forget_through(self, segment_seq: int) -> None:
        while self._segments and self._segments[0].segment_seq <= segment_seq:
            self._segments.popleft()

    def _is_worth_waiting(self) -> bool:
        return purging.BULK_MESSAGES_MIN <= sum(len(each.doomed) for each in self._segments) <= _MESSAGES_MAX

    def _doomed(self) -> purging.Doomed:
        doomed: purging.Doomed = {}
        for each in self._segments:
            doomed |= each.doomed
        return doomed

    def _keep(self, rest: purging.Doomed) -> None:
        for each in self._segments:
            each.doomed = {seq: rest[seq] for seq in each.doomed.keys() & rest.keys()}
