"""Users who come back to their runs once those are archived, while the faults go on."""

import asyncio
import contextlib
import time
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

from dagnats import Client
from dagnats.client.handle import RunEvent, RunHandle
from dagnats.errors import Conflict, DagNatsError, Unavailable
from dagnats.jetstream import api
from dagnats.jetstream.message import Stored, expect_header, id_header
from dagnats.protocol import events, subjects
from dagnats.store.archive import Archive
from dagnats.store.log_positions import last_entry
from dagnats.store.run_logs import read_log
from tests.chaos.history import REVISITED
from tests.chaos.rig import Rig

_PATIENCE = 240.0
_PAUSE = 1.0
_USERS = 8
_T = TypeVar("_T")
_WORKFLOW = {
    "name": REVISITED,
    "steps": [
        {"id": "a", "task": "mark"},
        {"id": "b", "type": "approval", "depends_on": ["a"], "config": {"subject": "again", "timeout": "1h"}},
    ],
}


async def revisit(rig: Rig, seconds: float) -> list[str]:
    """Returns the violations, once each user's run has been archived twice."""
    async with Client(rig.cluster.url) as client:
        await _until(lambda: client.register(_WORKFLOW), "registered")
        users = (_User(rig, client, n).use(n * seconds / _USERS) for n in range(_USERS))
        return [found for found in await asyncio.gather(*users) if found]


class _User:
    def __init__(self, rig: Rig, client: Client, n: int) -> None:
        self._store, self._client, self._n = rig.store, client, n
        self._labels = {"user": str(n)}

    async def use(self, pause: float) -> str:
        await asyncio.sleep(pause)
        try:
            run = await _until(self._start, "started")
            await self._end(run, run.reject, "failed")
            await self._follow_into_archive(run)
            await _until(lambda: _has_status(run, "running", run.resume), "resumed")
            await self._end(run, run.approve, "completed")
            await self._follow_into_archive(run)
            await _until(lambda: self._clear_dead_letter(run), "rid of its dead letter")
        except (AssertionError, DagNatsError) as error:
            return f"the run of user {self._n} {error}"
        return ""

    async def _start(self) -> RunHandle[Any]:
        n = self._n
        return await self._client.start(REVISITED, {"n": n}, idempotency_key=str(n), labels=self._labels)

    async def _end(self, run: RunHandle[Any], decide: Callable[[str], Awaitable[None]], status: str) -> None:
        await _until(lambda: _has_status(run, status, lambda: decide("b")), status)

    async def _follow_into_archive(self, run: RunHandle[Any]) -> None:
        state, logged = await _until(lambda: _picture(run), "read")
        await _until(lambda: self._has_left(run), "archived")
        archived = await _until(lambda: _picture(run), "read")
        assert archived[0] == state, f"was {state}, and is {archived[0]}"
        assert archived[1][: len(logged)] == logged, "has other events in the archive"
        assert (await _until(self._start, "started again")).id == run.id, "is not given by its key"
        await _until(lambda: self._repeat_events(run), "sent late events")
        await _until(lambda: self._has_left(run), "rid of its late events")
        assert await _until(lambda: _picture(run), "read") == archived, "was changed by a late event"
        page = await _until(self._listed, "listed")
        assert page == [(run.id, state["status"])], f"is listed as {page}"

    async def _clear_dead_letter(self, run: RunHandle[Any]) -> bool:
        """That of its rejection, which the checker would take for a leftover."""
        request = {"filter": subjects.dead_letter(run.id, ">")}
        await api.request(self._store.connection, f"STREAM.PURGE.{subjects.DEAD_LETTERS}", request)
        return True

    async def _listed(self) -> list[tuple[str, str]]:
        return [(run.run_id, run.status) for run in (await self._client.list_runs(labels=self._labels)).runs]

    async def _has_left(self, run: RunHandle[Any]) -> bool:
        return not await last_entry(self._store, run.id) and await self._store.shared(Archive).has(run.id)

    async def _repeat_events(self, run: RunHandle[Any]) -> bool:
        """Its start, as a client of the first release sends it, and its result."""
        log = [stored async for stored in read_log(self._store, run.id, 1)]
        result = next(each for each in log if events.STEP_COMPLETED.encode() in each.message.data)
        with contextlib.suppress(Conflict):
            await self._send(run, log[0], expect_header(0))
        await self._send(run, result)
        return True

    async def _send(self, run: RunHandle[Any], stored: Stored, condition: str = "") -> None:
        headers = id_header(stored.message.header("Nats-Msg-Id")) + condition
        await self._store.publisher.store(subjects.history(run.id), stored.message.data, headers)


async def _picture(run: RunHandle[Any]) -> tuple[dict[str, Any], list[RunEvent]]:
    return await run.describe(), [each async for each in run.events()]


async def _has_status(run: RunHandle[Any], status: str, act: Callable[[], Awaitable[None]]) -> bool:
    if await run.status() != status:
        with contextlib.suppress(Conflict):  # it is too early, or a try that seemed to fail did not
            await act()
    return await run.status() == status


async def _until(attempt: Callable[[], Awaitable[_T]], what: str) -> _T:
    deadline = time.monotonic() + _PATIENCE
    while time.monotonic() < deadline:
        with contextlib.suppress(Unavailable):
            if found := await attempt():
                return found
        await asyncio.sleep(_PAUSE)
    raise AssertionError(f"could not be {what}")
