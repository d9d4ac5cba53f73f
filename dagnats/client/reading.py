"""Finding a run by its id, by a prefix of its id, or as the newest."""

import asyncio
from collections.abc import AsyncIterator, Callable

from msgspec import Raw

from dagnats.core.dataflow import run_output
from dagnats.core.state import PENDING, Run
from dagnats.core.transition import find_step
from dagnats.errors import Conflict, InvalidInput, NotFound, Unavailable
from dagnats.protocol import names, subjects, values, wire
from dagnats.store.archive import Archive
from dagnats.store.quorum import confirm_refusal
from dagnats.store.run_index import RunFilter, RunIndex
from dagnats.store.runs import Runs
from dagnats.store.store import Store
from dagnats.store.stored_values import StoredValues

_MIN_PREFIX = 8
_ID_LENGTH = 32
_SAVE_CHECK_SECONDS = 0.05
_SAVE_WAIT_SECONDS = 30.0


def require_run_id(text: str) -> str:
    """Text that could not stand in a subject is the id of no run."""
    if not names.is_token(text):
        raise _unknown(text)
    return text


def _unknown(run_id: str) -> NotFound:
    return NotFound(f"run not found: {run_id[:140]!r}")


class Reader:
    def __init__(self, store: Store, runs: Runs, index: RunIndex) -> None:
        self._store, self._runs, self._index = store, runs, index
        self.values = StoredValues(store)

    async def get(self, run_id: str, check: Callable[[Run], None] = lambda run: None) -> Run:
        """The run as it is now. `run_id` may be any text. `check` may raise NotFound or Conflict."""
        require_run_id(run_id)

        async def read() -> Run:
            run = await self._runs.load(run_id)
            if run is None:
                if damaged := self._store.shared(Archive).damaged:
                    raise NotFound(f"{_unknown(run_id)}, unless it is in the damaged {min(damaged)}")
                raise _unknown(run_id)
            check(run)
            return run

        return await confirm_refusal(self._store, subjects.HISTORY, read)

    async def start_of(self, run_id: str) -> wire.Start | None:
        return await self._runs.start_of(run_id)

    async def is_open_function(self, run_id: str) -> bool:
        """Cheaper than `get`, which must decide if this is false."""
        return await self._runs.is_open_function(run_id)

    async def output(self, run: Run) -> bytes:
        """The JSON that a completed run gave. Raises LostObject."""
        value = run_output(run)
        if not values.is_stored(value):
            return bytes(value)
        return b"".join([chunk async for chunk in self.output_chunks(run.run_id, value)])

    async def output_chunks(self, run_id: str, value: bytes) -> AsyncIterator[bytes]:
        if values.is_stored(value) and await self.values.is_missing(value):
            # A reader can fold the log ahead of the engine, which stores the outputs of a map's items.
            deadline = asyncio.get_running_loop().time() + _SAVE_WAIT_SECONDS
            while await self._runs.saved_status(run_id) != wire.COMPLETED:
                if asyncio.get_running_loop().time() > deadline:
                    raise Unavailable(f"the engine has not stored the output of run {run_id} yet")
                await asyncio.sleep(_SAVE_CHECK_SECONDS)
        async for chunk in self.values.chunks(value):
            yield chunk

    async def may_have_ended(self, run_id: str, *, if_unsaved: bool) -> bool:
        try:
            status = await self._runs.saved_status(run_id)
        except Unavailable:
            return True
        return status not in (wire.PENDING, wire.RUNNING) if status else if_unsaved

    async def resolve(self, reference: str) -> str:
        """The id of the one run that `reference` is the id of, or starts the id of."""
        try:
            await self.get(reference)
        except NotFound:
            if not _MIN_PREFIX <= len(reference) < _ID_LENGTH:
                raise
            page = await self._index.page(RunFilter(id_prefix=reference), limit=1)
            if not page.runs:
                raise
            if page.next_cursor:
                raise InvalidInput(f"several runs start with {reference}: give more of the id") from None
            return page.runs[0].run_id
        return reference

    async def newest(self) -> str:
        page = await self._index.page(RunFilter(), limit=1)
        if not page.runs:
            raise NotFound("there are no runs yet")
        return page.runs[0].run_id


def step_output(run: Run, step_id: str) -> bytes | Raw:
    """Of a step or a map's item, as the run holds it. Raises NotFound, or Conflict if it has none."""
    ref = find_step(run, step_id)
    if ref is None and step_id not in run.graph.nodes:
        raise NotFound(f"run {run.run_id} has no step {step_id[:140]!r}")
    if ref is None or not ref.state.output:
        raise Conflict(f"step {step_id} has no output: it is {ref.state.status if ref else PENDING}")
    return ref.state.output
