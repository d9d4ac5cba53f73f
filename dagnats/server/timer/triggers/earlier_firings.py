"""What earlier holders of the service fired, which may be more than their stored progress shows.

A run that exists refuses a second start, but one that has been removed leaves only the trigger's history.
"""

import asyncio

from dagnats.store.store import Store
from dagnats.store.triggers import TriggerStore

_REMEMBERED_TRIGGERS = 64


class EarlierFirings:
    def __init__(self, store: Store) -> None:
        self._triggers, self._began_ns = TriggerStore(store), store.clock.now_ns()
        self._run_ids: dict[str, frozenset[str]] = {}
        self._reading = asyncio.Lock()

    async def run_ids(self, trigger_id: str, at_ns: int) -> frozenset[str]:
        """Those that a firing for `at_ns` or later could repeat."""
        if at_ns > self._began_ns:
            return frozenset()
        async with self._reading:
            if trigger_id not in self._run_ids:
                firings = await self._triggers.firings(trigger_id)
                if len(self._run_ids) >= _REMEMBERED_TRIGGERS:
                    del self._run_ids[next(iter(self._run_ids))]
                self._run_ids[trigger_id] = frozenset(each.run_id for each in firings)
            return self._run_ids[trigger_id]
