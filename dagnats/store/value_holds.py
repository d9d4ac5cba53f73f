"""What keeps an object in the bucket of values from being swept.

An object stays while the run that it is named for exists. Any other run that refers to it has a hold: an
empty object, stored before the event that passes the reference on. What is stored for a run that has yet to
start is pending: it stays for `PENDING_TIME` without that run, and its writer confirms it after the start.
"""

import contextlib
import logging
from typing import Final

from dagnats.errors import Unavailable
from dagnats.protocol import subjects, values
from dagnats.protocol.times import HOUR
from dagnats.store.objects import LostObject, ObjectInfo, Objects
from dagnats.store.store import Store

log = logging.getLogger(__name__)

PENDING_TIME: Final = HOUR

_HELD_BY = "~"


def marks(pending: bool) -> dict[str, str]:
    return {"pending": "true" if pending else ""}


def is_pending(info: ObjectInfo) -> bool:
    return bool(info.metadata.get("pending"))


def is_hold(name: str) -> bool:
    return _HELD_BY in name


def read_name(name: str) -> tuple[str, str]:
    """Of an object or a hold: the object, and the run that keeps it."""
    held, _, holder = name.partition(_HELD_BY)
    return held, holder or values.owner_of(held)


class Holds:
    def __init__(self, store: Store) -> None:
        self._objects = Objects(store, subjects.VALUES)

    async def take(self, run_id: str, reference: values.Reference | None, *, pending: bool = False) -> None:
        """Before the run refers to other runs' objects. Raises LostObject if one has gone first."""
        for name in sorted(values.objects_of(reference)):
            if values.owner_of(name) != run_id:
                await self._hold(run_id, name, pending)

    async def confirm(self, run_id: str, reference: values.Reference | None) -> bool:
        """Once the run's start is stored. False if an object was swept while the caller stood still."""
        is_whole = True
        for name in sorted(values.objects_of(reference)):
            try:
                if values.owner_of(name) != run_id:
                    await self._hold(run_id, name, pending=False)
                elif not await self._objects.renew(name, marks(False)):
                    is_whole = False
            except LostObject:
                is_whole = False
            except Unavailable as error:  # the run has started all the same, and keeps its objects
                log.warning("cannot confirm the input of run %s: %s", run_id, error)
                break
        return is_whole

    async def restore(self, run_id: str, name: str) -> bool:
        """True if the run lacked a hold on an object that it refers to."""
        if values.owner_of(name) == run_id or await self._objects.info(name + _HELD_BY + run_id):
            return False
        if await self._objects.info(name) is None:
            return False
        with contextlib.suppress(LostObject):
            await self._hold(run_id, name, pending=False)
        return True

    async def _hold(self, run_id: str, name: str, pending: bool) -> None:
        await self._objects.put(name + _HELD_BY + run_id, b"", marks(pending))
        # A sweep that missed the hold has read the object before this, so its deletion does nothing.
        if not await self._objects.renew(name):
            raise LostObject(f"the object {name} is not in the bucket {subjects.VALUES}")
