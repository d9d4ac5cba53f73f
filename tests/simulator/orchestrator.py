"""An orchestrator process: the real shards, with the simulation in the place of their leases."""

import asyncio
import contextlib

from dagnats.errors import Unavailable
from dagnats.server.orchestrator.shard import Shard
from dagnats.server.orchestrator.shard_consumer import ResyncNeeded
from dagnats.store.cluster.leases import HAND_OVER_TIMEOUT
from dagnats.store.definitions import Definitions
from dagnats.store.store import Store
from tests.simulator.network import Link

_RESYNC_DELAY_SECONDS = 0.1


class Orchestrator:
    def __init__(self, world, name):
        self.link = Link(world.server, world.dice, name)
        self.shards = {}
        self.dead = asyncio.Event()
        self._world = world
        self._store = Store(self.link, world.server.layout)
        self._release = asyncio.Event()
        self._task = world.spawn(self._run())

    def kill(self, noticed_after=0.0):
        if not self.dead.is_set():
            self._world.note(f"{self.link.name} ends")
            self.dead.set()
            self.link.die(noticed_after)
            self._task.cancel()
            self._store.clock.stop()
            self._store.publisher.close()

    async def hand_over(self):
        self._release.set()
        await asyncio.wait([self._task], timeout=HAND_OVER_TIMEOUT)
        self.kill()

    async def _run(self):
        await self.link.connect()
        while True:
            with contextlib.suppress(Unavailable):
                await self._store.clock.start()
                break
            await asyncio.sleep(_RESYNC_DELAY_SECONDS)
        definitions = Definitions(self._store)
        await asyncio.gather(*(self._own(definitions, number) for number in range(self._store.layout.shards)))

    async def _own(self, definitions, number):
        while not self._release.is_set():
            self.shards[number] = Shard(self._store, definitions, number)
            try:
                await self.shards[number].serve(self._release)
            except (ResyncNeeded, Unavailable) as cause:
                self._world.note(f"{self.link.name} starts shard {number} again: {cause}")
                await asyncio.sleep(_RESYNC_DELAY_SECONDS)
