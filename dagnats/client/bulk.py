"""Starting, cancelling and retrying many runs. The structs are the REST bodies."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any, Final, TypeVar

from msgspec import Raw, Struct

from dagnats.client.control import Control
from dagnats.client.filters import run_filter
from dagnats.client.starting import Starter
from dagnats.core import state
from dagnats.errors import Conflict, InvalidInput, NotFound
from dagnats.runtime.concurrency import map_bounded
from dagnats.store.definitions import Definitions
from dagnats.store.run_index import RunFilter, RunIndex
from dagnats.store.segments import DamagedSegment

MAX_RUNS: Final = 1000
_CONCURRENT_ACTIONS = 32

CANCELLABLE: Final = {
    "all": (state.PENDING, state.RUNNING),
    "pending": (state.PENDING,),
    "running": (state.RUNNING,),
}
RETRY_MODES: Final = ("rerun", "replay")

_T = TypeVar("_T")


class BulkStart(Struct):
    workflow_id: str
    inputs: list[Raw]
    labels: dict[str, Any] | None = None  # for each


class BulkStarted(Struct, frozen=True):
    run_ids: list[str]
    total: int


class _Selection(Struct, kw_only=True):
    workflow_id: str = ""
    labels: dict[str, Any] | None = None
    after: str | None = None
    before: str | None = None
    dry_run: bool = False


class BulkCancel(_Selection, kw_only=True):
    status: str = "all"
    compensate: bool = False
    force: bool = False


class BulkRetry(_Selection, kw_only=True):
    mode: str


class BulkCancelled(Struct, frozen=True):
    """`skipped` has the runs that finished before they could be cancelled."""

    cancelled: list[str]
    skipped: list[str]
    total: int
    dry_run: bool


class Retried(Struct, frozen=True, omit_defaults=True):
    original_run_id: str
    new_run_id: str = ""  # empty for a run that was resumed, and in a dry run


class BulkRetried(Struct, frozen=True):
    """`skipped` has the runs that cannot be resumed, whose input is refused now, or whose parent matched."""

    retried: list[Retried]
    skipped: list[str]
    total: int
    dry_run: bool


class Bulk:
    def __init__(self, definitions: Definitions, index: RunIndex, starter: Starter, control: Control) -> None:
        self._definitions, self._index, self._starter, self._control = definitions, index, starter, control

    async def start(self, request: BulkStart) -> BulkStarted:
        """No run starts unless every input is acceptable."""
        if not 1 <= len(request.inputs) <= MAX_RUNS:
            raise InvalidInput(f"inputs must have 1 to {MAX_RUNS} entries, not {len(request.inputs)}")
        labels = await self._starter.check_labels(request.labels)
        graph = await self._definitions.latest(request.workflow_id)
        run_ids = await self._starter.send_many(
            self._starter.prepare_many(graph, request.inputs, labels=labels)
        )
        return BulkStarted(run_ids, len(run_ids))

    async def cancel(self, request: BulkCancel) -> BulkCancelled:
        statuses = CANCELLABLE.get(request.status or "all")
        if statuses is None:
            raise InvalidInput(f"invalid status {request.status[:40]!r}: use {', '.join(CANCELLABLE)}")
        if request.compensate:  # or each run would count as skipped
            if request.force:
                raise InvalidInput("a cancel cannot both compensate and be forced")
            await self._control.require_compensation()
        wanted = _filter_of(request, statuses)
        run_ids = await self._select(wanted)
        cancel = partial(self._control.cancel, compensate=request.compensate, force=request.force)
        done = dict.fromkeys(run_ids) if request.dry_run else await self._apply(cancel, run_ids, wanted)
        skipped = [run_id for run_id in run_ids if run_id not in done]
        return BulkCancelled(list(done), skipped, len(run_ids), request.dry_run)

    async def retry(self, request: BulkRetry) -> BulkRetried:
        """Mode `rerun` starts new runs with the old inputs; `replay` resumes the runs themselves."""
        if request.mode not in RETRY_MODES:
            raise InvalidInput(f"invalid mode {request.mode[:40]!r}: use {' or '.join(RETRY_MODES)}")
        action: Callable[[str], Awaitable[str | None]] = self._control.resume
        wanted = _filter_of(request, (state.FAILED, state.COMPENSATE_FAILED))
        run_ids = await self._select(wanted)
        if request.mode == "rerun":
            action = self._control.retry
        if request.mode == "rerun" and request.workflow_id:
            try:
                await self._definitions.latest(request.workflow_id)
            except NotFound:
                if not (run_ids and await self._control.own_revision(run_ids[-1])):
                    raise
        if request.dry_run and not wanted.labels:
            done: dict[str, str | None] = dict.fromkeys(run_ids)
        else:  # children inherit labels, and a parent that is retried starts new ones
            action = _do_nothing if request.dry_run else action
            done = await self._apply(action, run_ids, wanted, skips_children=bool(wanted.labels))
        retried = [Retried(run_id, new_run_id or "") for run_id, new_run_id in done.items()]
        skipped = [run_id for run_id in run_ids if run_id not in done]
        return BulkRetried(retried, skipped, len(run_ids), request.dry_run)

    async def _select(self, wanted: RunFilter) -> list[str]:
        """The oldest first."""
        page = await self._index.page(wanted, limit=MAX_RUNS)
        if page.next_cursor:
            raise InvalidInput(f"more than {MAX_RUNS} runs match: narrow them down with after and before")
        return [run.run_id for run in reversed(page.runs)]

    async def _apply(
        self,
        action: Callable[[str], Awaitable[_T]],
        run_ids: list[str],
        wanted: RunFilter,
        *,
        skips_children: bool = False,
    ) -> dict[str, _T]:
        """What `action` gave for each run that did not refuse it. The index may be behind a run's log."""
        done: dict[str, _T] = {}
        selected, ends = set(run_ids), dict[str, asyncio.Event]()

        async def attempt(run_id: str) -> None:
            ends[run_id] = asyncio.Event()
            try:
                with contextlib.suppress(Conflict, NotFound, InvalidInput, DamagedSegment):
                    run = await self._control.require_match(run_id, wanted.statuses, wanted.labels)
                    if skips_children and run.parent_run_id in selected:
                        return
                    if parent_end := ends.get(run.parent_run_id):  # or the child's end would fail it
                        await parent_end.wait()
                    done[run_id] = await action(run_id)
            finally:
                ends[run_id].set()

        await map_bounded(attempt, run_ids, _CONCURRENT_ACTIONS)
        return {run_id: done[run_id] for run_id in run_ids if run_id in done}


async def _do_nothing(run_id: str) -> None:
    pass


def _filter_of(request: _Selection, statuses: tuple[str, ...]) -> RunFilter:
    wanted = run_filter(request.workflow_id, statuses, request.after, request.before, request.labels)
    if request.labels is not None and not wanted.labels:
        raise InvalidInput("labels is empty, and would match every run: give at least one, or leave it out")
    if not (wanted.workflow or wanted.labels):
        raise InvalidInput("workflow_id is required, unless labels are given")
    return wanted
