"""The bridge's real polls and task leases, with workers that call them in the place of the HTTP routes."""

import asyncio
import contextlib

from msgspec import Raw, structs

from dagnats.errors import Unavailable
from dagnats.protocol import events, wire
from dagnats.protocol.bridge import Resolve
from dagnats.server.bridge.workers.polls import Polls
from dagnats.server.bridge.workers.task_leases import TaskLeases
from dagnats.store.store import Store
from dagnats.store.tasks.in_flight import InFlightTasks
from tests.simulator.process import Process

_LEASE_SECONDS = 50.0  # longer than the slowest task
_POLL_RETRY_SECONDS = 0.5


class Bridge(Process):
    _working = 0

    @property
    def is_idle(self):
        return not self._working

    async def serve(self):
        in_flight = InFlightTasks(Store(self.link, self.world.server.layout))
        self._leases, self._polls = TaskLeases(in_flight), Polls(in_flight)
        callers = [self.world.spawn(self._call()) for _ in range(self.dice.pick(2, 1, 3))]
        await self.stopping.wait()
        await self._leases.drain()
        for caller in callers:
            caller.cancel()
        await asyncio.wait(callers)
        await self._polls.close()
        await in_flight.close(2.0)

    async def _call(self):
        wanted, timeout = self.dice.pick(1, 3), self.dice.pick(60, 5)
        while not self.stopping.is_set():
            try:
                self.link.require_connected()
                taken = await self._polls.take(self.world.task_types, "", wanted, _poll_timeout(timeout))
            except Unavailable:
                await asyncio.sleep(_POLL_RETRY_SECONDS)
                continue
            if self.stopping.is_set():
                for held in taken:
                    held.requeue()
            leased = [held for held in taken if self._leases.grant(held, _LEASE_SECONDS)]
            self._working += 1
            await asyncio.gather(*(self._work(held.queue.task_type, held.task) for held in leased))
            self._working -= 1

    async def _work(self, task_type, task):
        request = await self._answer(task_type, task)
        if self.world.misbehaves(5):  # its worker dies, and the lease runs out
            self.was_struck = True
            return
        request = structs.replace(
            request, task_id=task.task_id, attempt=task.attempt, iteration=task.iteration
        )
        while (await self._leases.resolve([request]))[0].status == 503:
            await asyncio.sleep(_POLL_RETRY_SECONDS)

    async def _answer(self, task_type, task):
        work = self.world.work
        if self.dice.chance(15):  # as a worker does that is told to stop just then
            return Resolve("give_back")
        if not task.resumed and (milliseconds := work.pause()):
            return Resolve("pause", duration_ms=milliseconds)
        kind, payload = await work.do(self, task_type, task)
        if kind == events.STEP_FAILED:
            return Resolve(
                "fail",
                error=payload.error,
                failure_type=payload.failure_type,
                retry_after_ms=payload.retry_after_ms,
            )
        return Resolve(
            "continue" if kind == events.STEP_CONTINUE else "complete", output=Raw(wire.encode(payload))
        )


@contextlib.asynccontextmanager
async def _poll_timeout(seconds):
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            yield
