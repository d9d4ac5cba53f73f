"""Listing and counting runs, from the headers of their snapshots."""

import asyncio
import heapq
import re
from collections.abc import AsyncIterator, Iterable

import msgspec
from msgspec import Struct

from dagnats.errors import InvalidInput, Unavailable
from dagnats.jetstream import header_scan
from dagnats.jetstream.message import Stored
from dagnats.protocol import names, subjects
from dagnats.protocol.records import RunPage, RunSummary
from dagnats.protocol.times import format_time, parse_time
from dagnats.store import snapshots
from dagnats.store.store import Store

MAX_PAGE = 10_000
_OWNER_TIMEOUT_SECONDS = 2.0
_TIME = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(?:\.\d+)?Z", re.ASCII)


class RunFilter(Struct, frozen=True, kw_only=True):
    """What is left empty matches every run. The bounds are on the creation time, and inclusive."""

    workflow: str = ""
    statuses: frozenset[str] = frozenset()
    after_ns: int | None = None
    before_ns: int | None = None
    id_prefix: str = ""
    labels: dict[str, str] = {}  # all must match


_SUMMARIES = msgspec.json.Decoder(list[RunSummary])


class RunIndex:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._bucket = store.bucket(snapshots.BUCKET)
        self._prefix = self._bucket.prefix + snapshots.key("")

    async def page(self, wanted: RunFilter, *, limit: int, cursor: str = "") -> RunPage:
        if not 1 <= limit <= MAX_PAGE:
            raise InvalidInput(f"limit must be between 1 and {MAX_PAGE}")
        below = _read_cursor(cursor) if cursor else None
        newest: list[RunSummary] = []
        async for found, unseen_before in self._scan(wanted):
            candidates = {run.run_id: run for run in newest}
            candidates |= {run.run_id: run for run in found if below is None or _position(run) < below}
            newest = heapq.nlargest(limit + 1, candidates.values(), key=_position)
            if len(newest) > limit and unseen_before and unseen_before < newest[-1].created_at:
                break
        return RunPage(newest[:limit], _write_cursor(newest[limit - 1]) if len(newest) > limit else "")

    async def count(self, wanted: RunFilter) -> int:
        ids: set[str] = set()
        async for found, _ in self._scan(wanted):
            ids.update(run.run_id for run in found)
        return len(ids)

    async def _scan(self, wanted: RunFilter) -> AsyncIterator[tuple[list[RunSummary], str]]:
        """Batches of matching runs, each with a time that no run still to come was created after.

        A run whose snapshot is written during the scan may come twice, the newer state last.
        """
        connection, stream, subject = self._store.connection, self._bucket.stream, f"{self._prefix}*"
        # Asked first: a run that its owner saves in the meantime is then among the snapshots.
        unsaved = {run.run_id: run for run in await self._unsaved()}
        yield _matching(unsaved.values(), wanted), ""
        saved = await header_scan.extent(connection, stream)
        end = saved.stop
        async for window in header_scan.backwards(connection, stream, subject, saved):
            # A snapshot that is replaced moves from the part not yet read to the end of the stream.
            moved = range(end, (await header_scan.extent(connection, stream)).stop)
            runs = self._summaries(window + await header_scan.forwards(connection, stream, subject, moved))
            end = moved.stop
            written_ns = window[0].time_ns
            yield (
                _matching((run for run in runs if run.run_id not in unsaved), wanted),
                format_time(written_ns),
            )
            if wanted.after_ns is not None and written_ns < wanted.after_ns:
                return
        moved = range(end, (await header_scan.extent(connection, stream)).stop)
        yield (
            _matching(
                self._summaries(await header_scan.forwards(connection, stream, subject, moved)), wanted
            ),
            "",
        )

    def _summaries(self, stored: list[Stored]) -> Iterable[RunSummary]:
        for snapshot in stored:
            header = snapshot.message.header
            if _TIME.fullmatch(created_at := header("Dagnats-Created")):  # a delete marker has none
                yield RunSummary(
                    snapshot.message.subject.removeprefix(self._prefix),
                    header("Dagnats-Workflow"),
                    header("Dagnats-Status"),
                    created_at,
                    header("Dagnats-Completed"),
                )

    async def _unsaved(self) -> list[RunSummary]:
        answers = await asyncio.gather(*map(self._ask_owner, range(self._store.layout.shards)))
        return [run for answer in answers for run in answer]

    async def _ask_owner(self, shard: int) -> list[RunSummary]:
        try:
            reply = await self._store.connection.request(
                subjects.unsaved_runs(shard), timeout=_OWNER_TIMEOUT_SECONDS
            )
            return _SUMMARIES.decode(reply.data)
        except (Unavailable, ValueError):  # no live owner: the snapshots are all that there is
            return []


def _matching(runs: Iterable[RunSummary], wanted: RunFilter) -> list[RunSummary]:
    # Times have a fixed width, so their texts compare as they do.
    after = "" if wanted.after_ns is None else format_time(max(wanted.after_ns, 0))
    before = "~" if wanted.before_ns is None else format_time(max(wanted.before_ns, 0))
    return [
        run
        for run in runs
        if (not wanted.workflow or run.workflow_id == wanted.workflow)
        and (not wanted.statuses or run.status in wanted.statuses)
        and after <= run.created_at <= before
        and run.run_id.startswith(wanted.id_prefix)
    ]


def _position(run: RunSummary) -> tuple[str, str]:
    return run.created_at, run.run_id


def _write_cursor(run: RunSummary) -> str:
    return f"{parse_time(run.created_at)}.{run.run_id}"


def _read_cursor(cursor: str) -> tuple[str, str]:
    created_ns, _, run_id = cursor.partition(".")
    if not (
        created_ns.isascii() and created_ns.isdigit() and len(created_ns) < 20 and names.is_token(run_id)
    ):
        raise InvalidInput(f"invalid cursor {cursor[:60]!r}: use the one that came with the previous page")
    return format_time(int(created_ns)), run_id
