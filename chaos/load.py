"""Starts runs as a careful user would: through any door, and again with the same key until accepted."""

import asyncio
import itertools
import random
from collections.abc import Awaitable, Callable
from typing import TypeVar

import aiohttp

from chaos.history import Accepted
from chaos.rig import Rig
from chaos.workflows import FLOWS, TRIGGER_EVENT, WAITED_EVENT
from dagnats.errors import Conflict, Unavailable

_MAX_UNACCEPTED = 200
_RETRY_WAIT = 0.5

_T = TypeVar("_T")


class Load:
    def __init__(self, rig: Rig, dice: random.Random) -> None:
        self.accepted: list[Accepted] = []
        self.refusals = 0
        self.wrong_answers: list[str] = []
        self._rig, self._dice = rig, dice
        self._room = asyncio.Semaphore(_MAX_UNACCEPTED)

    async def run(self, seconds: float, rate: float) -> None:
        """Returns once all that it began is accepted."""
        clock = asyncio.get_running_loop().time
        end, shares = clock() + seconds, [flow.share for flow in FLOWS.values()]
        async with asyncio.TaskGroup() as users:
            for n in itertools.count():
                await self._room.acquire()
                if clock() > end:
                    return
                [workflow] = self._dice.choices(list(FLOWS), shares)
                users.create_task(self._use(workflow, n, self._dice.uniform(0, 3)))
                await asyncio.sleep(self._dice.expovariate(rate))

    async def _use(self, workflow: str, n: int, pause: float) -> None:
        client = self._rig.client
        try:
            if workflow == "triggered":
                await self._insist(lambda: client.send_event(TRIGGER_EVENT, {"n": n}))
                self.accepted.append(Accepted(workflow, n))
                return
            doors = itertools.count(n)
            run_id = await self._insist(lambda: self._start(workflow, n, next(doors)))
            self.accepted.append(Accepted(workflow, n, run_id))
            await asyncio.sleep(pause)
            if workflow == "wait":
                await self._insist(lambda: client.send_event(WAITED_EVENT, {"n": n}))
            elif workflow == "cancelled":
                await self._insist(lambda: self._cancel(run_id))
        except Exception as error:
            self.wrong_answers.append(f"{workflow} {n} was answered with {error!r}")
        finally:
            self._room.release()

    async def _start(self, workflow: str, n: int, door: int) -> str:
        url = [*self._rig.http_urls, ""][door % (len(self._rig.http_urls) + 1)]
        if not url:
            return (await self._rig.client.start(workflow, {"n": n}, idempotency_key=str(n))).id
        body = {"workflow": workflow, "input": {"n": n}}
        async with self._rig.http.post(
            f"{url}/runs", json=body, headers={"Idempotency-Key": str(n)}
        ) as answer:
            if answer.status == 503:
                raise Unavailable(await answer.text())
            if not answer.ok:
                raise ValueError(f"status {answer.status}: {await answer.text()}")
            return str((await answer.json())["run_id"])

    async def _cancel(self, run_id: str) -> None:
        try:
            await self._rig.client.run(run_id).cancel()
        except Conflict:  # a try that seemed to fail did not
            return

    async def _insist(self, request: Callable[[], Awaitable[_T]]) -> _T:
        while True:
            try:
                return await request()
            except (Unavailable, aiohttp.ClientError, TimeoutError):
                self.refusals += 1
                await asyncio.sleep(_RETRY_WAIT)
