"""Starts runs as a careful user would: anywhere, and again with the same key until accepted."""

import asyncio
import itertools
import random
from collections.abc import Awaitable, Callable

import aiohttp

from dagnats.errors import Unavailable
from dagnats.protocol.versions import FIRST_RULES, LATEST_RULES
from tests.chaos.history import Accepted
from tests.chaos.rig import Rig
from tests.chaos.workflows import CHAT_MESSAGES, FLOWS, TRIGGER_EVENT, WAITED_EVENT, Flow

_MAX_UNACCEPTED = 200
_RETRY_WAIT = 0.5
# Enough chains for every way in and, most likely, every shard. Then one run for each other part.
_PROBES = (*["chain"] * 9, "max-runs", "rate", "sleep", "wait", "triggered", "sticky", "parent", "saga")


class Load:
    def __init__(self, rig: Rig, dice: random.Random) -> None:
        self.accepted: list[Accepted] = []
        self.rules: int | None = LATEST_RULES  # of a run that starts now, or None while they change
        self._is_over = False
        self.refusals = 0
        self.wrong_answers: list[str] = []
        self._rig, self._dice = rig, dice
        self._capacity = asyncio.Semaphore(_MAX_UNACCEPTED)
        self._numbers = itertools.count()
        self._users = asyncio.TaskGroup()

    async def run(self, rate: float) -> None:
        """Returns after `end`, once all that it began is accepted."""
        async with self._users:
            while True:
                await self._capacity.acquire()
                if self._is_over:
                    return
                flows = list(filter(self._can_run, FLOWS.values()))
                [flow] = self._dice.choices(flows, [flow.share for flow in flows])
                user = self._users.create_task(self._use(flow, next(self._numbers), self._dice.uniform(0, 3)))
                user.add_done_callback(lambda _: self._capacity.release())
                await asyncio.sleep(self._dice.expovariate(rate))

    def probe(self) -> list[tuple[str, int]]:
        """Starts runs that need every part of the engine. Returns the workflow and `n` of each."""
        probes = [(name, next(self._numbers)) for name in _PROBES]
        for name, n in probes:
            self._users.create_task(self._use(FLOWS[name], n, pause=1))
        return probes

    def end(self) -> None:
        self._is_over = True

    def _can_run(self, flow: Flow) -> bool:
        if flow.needs_new_workers and self._rig.has_older_users:
            return False
        return self.rules == LATEST_RULES or not flow.needs_corrected_rules

    async def _use(self, flow: Flow, n: int, pause: float) -> None:
        try:
            if flow.name == "triggered":
                await self._call("send_event", name=TRIGGER_EVENT, n=n)
                self.accepted.append(Accepted(flow.name, n))
                return
            run_id = await self._start(flow, n)
            await asyncio.sleep(pause)
            if flow.name == "wait":
                await self._call("send_event", name=WAITED_EVENT, n=n)
            elif flow.name == "cancelled":
                await self._call("cancel", run_id=run_id)
            elif flow.name == "fn-cancelled":
                await self._call("cancel_once_holding", run_id=run_id)
            elif flow.name == "fn-chat":
                for message in range(CHAT_MESSAGES):
                    await self._call("send", run_id=run_id, message=message)
                    await asyncio.sleep(pause / CHAT_MESSAGES)
            elif flow.name in ("approved", "rejected"):
                await self._call("decide", run_id=run_id, n=n, granted=flow.name == "approved")
        except Exception as error:
            self.wrong_answers.append(f"{flow.name} {n} was answered with {error!r}")

    async def _start(self, flow: Flow, n: int) -> str:
        """An older client writes the start itself, under the first rules."""
        rig, rules, tries = self._rig, self.rules, itertools.count(n)
        urls = list(rig.http_urls)
        if not rig.has_older_users or not flow.needs_corrected_rules:
            urls.append(rig.client_url)
        used: set[str] = set()

        def start() -> Awaitable[str]:
            used.add(url := urls[next(tries) % len(urls)])
            if url == rig.client_url:
                return rig.post(f"{url}/start", {"workflow": flow.name, "n": n})
            body = {"workflow": flow.name, "input": {"n": n}}
            return rig.post(f"{url}/runs", body, {"Idempotency-Key": str(n)})

        run_id = await self._insist(start)
        if rules != self.rules or (rules != FIRST_RULES and rig.has_older_users and rig.client_url in used):
            rules = None
        self.accepted.append(Accepted(flow.name, n, run_id, rules))
        return run_id

    async def _call(self, method: str, **arguments: object) -> None:
        await self._insist(lambda: self._rig.post(f"{self._rig.client_url}/{method}", arguments))

    async def _insist(self, request: Callable[[], Awaitable[str]]) -> str:
        while True:
            try:
                return await request()
            except (Unavailable, aiohttp.ClientError, TimeoutError):
                self.refusals += 1
                await asyncio.sleep(_RETRY_WAIT)
