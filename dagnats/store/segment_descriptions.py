"""The descriptions of the archive's objects, each read from NATS only once.

They lie between the chunks, so to read them all NATS loads the whole archive. Their names it has in memory.
"""

from operator import attrgetter
from typing import Final

from dagnats.protocol import subjects
from dagnats.runtime.concurrency import map_bounded
from dagnats.store.objects import ObjectInfo, Objects
from dagnats.store.store import Store

PREFIX: Final = "segment-"

_READS_AT_ONCE = 4


class SegmentDescriptions:
    """Use the one of `Store.shared`. A segment never changes, and its name is never used again."""

    def __init__(self, store: Store) -> None:
        self._objects = Objects(store, subjects.ARCHIVE)
        self._known: dict[str, ObjectInfo] = {}

    def remember(self, info: ObjectInfo) -> None:
        if info.name.startswith(PREFIX):
            self._known[info.name] = info

    def forget(self, name: str) -> None:
        self._known.pop(name, None)

    async def of_all_objects(self) -> list[ObjectInfo]:
        """As the bucket was at one moment of the call, oldest first."""
        unreadable: set[str] = set()
        while True:
            names = await self._objects.names()
            self._known = {name: info for name, info in self._known.items() if name in names}
            found = dict(self._known)
            unknown = sorted(names - found.keys() - unreadable)
            for info in filter(None, await map_bounded(self._objects.info, unknown, _READS_AT_ONCE)):
                found[info.name] = info
                self.remember(info)
            # One that has gone meanwhile may have been replaced by one that was not listed.
            if not (missing := set(unknown) - found.keys()):
                return sorted(found.values(), key=attrgetter("seq"))
            unreadable |= missing
