"""The workers and bridges of one simulation. Each that ends is replaced by a new one of its kind."""

import asyncio

from tests.simulator.bridge import Bridge
from tests.simulator.foreign import GoWorker, MinimalWorker
from tests.simulator.workers import NatsWorker

FLEETS = (
    *((NatsWorker,),) * 3,
    *((NatsWorker, NatsWorker),) * 2,
    *((Bridge,),) * 2,
    (Bridge, Bridge),
    (NatsWorker, Bridge),
    (NatsWorker, GoWorker),
    (Bridge, GoWorker),
    (GoWorker,),
    (MinimalWorker,),
    (MinimalWorker, NatsWorker),
)
BATCH_FLEETS = tuple(fleet for fleet in FLEETS if NatsWorker in fleet)
FUNCTION_FLEETS = ((NatsWorker,), (NatsWorker,) * 2, (NatsWorker,) * 2, (NatsWorker,) * 3)


class Fleet:
    def __init__(self, world):
        self.all = []  # the dead too
        self._world = world
        for kind in world.setting.fleet:
            world.spawn(self._keep_running(self._start(kind)))

    @property
    def living(self):
        return [process for process in self.all if not process.dead.is_set()]

    @property
    def is_idle(self):
        return all(process.is_idle for process in self.living)

    def strike(self):
        """A process for a fault to hit. It may be dead already."""
        victim = self._world.dice.pick(*self.living or self.all)
        victim.was_struck = True
        return victim

    def _start(self, kind):
        self.all.append(kind(self._world, f"{kind.__name__.lower()}{len(self.all)}"))
        return self.all[-1]

    async def _keep_running(self, process):
        while True:
            await process.dead.wait()
            await asyncio.sleep(self._world.dice.pick(0.0, 0.5, 6.0))
            process = self._start(type(process))
