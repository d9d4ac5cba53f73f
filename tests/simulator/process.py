"""A process that takes tasks over a connection of its own. It can be stopped, frozen or killed."""

import asyncio
import contextvars

from tests.simulator.loop import PROCESS
from tests.simulator.network import Link


class Process:
    """A subclass has `serve`, which works until `stopping` is set and then winds up."""

    is_idle = True  # it has no task that the queues no longer show
    knows_chains = True

    def __init__(self, world, name):
        self.world, self.dice, self.name = world, world.dice, name
        self.stopping, self.dead = asyncio.Event(), asyncio.Event()
        self.held_back = None  # while it is frozen: the callbacks that the loop did not run
        self.born_ns = world.loop.time_ns()
        self.was_struck = False  # by a fault
        context = contextvars.Context()
        context.run(PROCESS.set, self)
        self.link = Link(world.server, world.dice, name, context.copy())
        world.spawn(self._live(), context)

    def freeze(self):
        if self.held_back is None:
            self.held_back = []

    def thaw(self):
        if not self.dead.is_set():
            self.world.loop.resume(self)

    def kill(self, noticed_after=0.0):
        """Nothing of it runs again, not even a `finally`."""
        if not self.dead.is_set():
            self.world.note(f"{self.name} ends")
            self.dead.set()
            self.link.die(noticed_after)
            self.freeze()

    async def _live(self):
        await self.link.connect()
        await self.serve()
        self.kill()


async def open_link(options, name, **_):
    """In the place of `Connection.open`."""
    return PROCESS.get().link
