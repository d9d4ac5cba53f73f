"""Listing, counting and locating runs: from a node's index, or by a scan while none answers."""

import math
import time

import msgspec

from dagnats.errors import InvalidInput, Unavailable
from dagnats.jetstream.connection import NoResponders, Refused
from dagnats.protocol import names
from dagnats.protocol.records import RunPage, RunSummary
from dagnats.protocol.times import format_time, parse_time
from dagnats.store.run_queries import LOCATE, PROGRESS, QUERY, Answer, Position, Query, position
from dagnats.store.run_queries import RunFilter as RunFilter
from dagnats.store.run_scan import RunScan
from dagnats.store.store import Store

MAX_PAGE = 10_000
_QUERY_TIMEOUT_SECONDS = 5.0
_SHORT_TIMEOUT_SECONDS = 2.0
_REFUSAL_SECONDS = 60.0  # NATS logs each refusal
_ANSWER = msgspec.json.Decoder(Answer)


class RunIndex:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._refused_at = -math.inf

    async def page(self, wanted: RunFilter, *, limit: int, cursor: str = "") -> RunPage:
        if not 1 <= limit <= MAX_PAGE:
            raise InvalidInput(f"limit must be between 1 and {MAX_PAGE}")
        runs = await self._newest(wanted, limit + 1, _read_cursor(cursor) if cursor else None)
        return RunPage(runs[:limit], _write_cursor(runs[limit - 1]) if len(runs) > limit else "")

    async def count(self, wanted: RunFilter) -> int:
        answer = await self._query(Query(wanted))
        return answer.count if answer else await RunScan(self._store, wanted).count()

    async def state(self) -> str:
        """For people."""
        if answer := await self._query(Query(RunFilter(), limit=1)):
            return f"lacks the damaged {', '.join(answer.damaged)}" if answer.damaged else "up to date"
        try:
            answer = await _ask(self._store, PROGRESS, b"", _SHORT_TIMEOUT_SECONDS)
        except Refused:
            return f"unknown: this user may not publish to {PROGRESS}"
        except NoResponders:
            return "not running, so lists are slow"
        except Unavailable:
            return "not answering, so lists are slow"
        return f"{answer.declined or f'behind by up to {answer.behind} runs'}, so lists are slow"

    async def _newest(self, wanted: RunFilter, limit: int, below: Position | None) -> list[RunSummary]:
        runs: list[RunSummary] = []
        while answer := await self._query(Query(wanted, limit - len(runs), below)):
            runs += answer.runs
            if not answer.is_cut:
                return runs
            below = position(runs[-1])
        return runs + await RunScan(self._store, wanted).newest(limit - len(runs), below)

    async def _query(self, query: Query) -> Answer | None:
        if time.monotonic() - self._refused_at < _REFUSAL_SECONDS:
            return None
        try:
            data = msgspec.json.encode(query)
        except UnicodeError:  # half a surrogate pair, which matches no run
            return Answer()
        if not self._store.connection.fits(data):
            return None
        try:
            answer = await _ask(self._store, QUERY, data, _QUERY_TIMEOUT_SECONDS)
        except Refused:
            self._refused_at = time.monotonic()
            return None
        except Unavailable:
            return None
        return None if answer.declined else answer


async def locate(store: Store, run_id: str) -> str | None:
    """The segment with the run's newest copy, or "" if it was in none at the call. None if no index knows."""
    try:
        answer = await _ask(store, LOCATE, run_id.encode(), _SHORT_TIMEOUT_SECONDS)
    except Unavailable:
        return None
    return None if answer.declined or (answer.damaged and not answer.segment) else answer.segment


async def _ask(store: Store, subject: str, data: bytes, timeout: float) -> Answer:
    reply = await store.connection.optional_request(subject, data, timeout=timeout)
    try:
        return _ANSWER.decode(reply.data)
    except msgspec.DecodeError:
        raise Unavailable("the index's answer cannot be read") from None


def _write_cursor(run: RunSummary) -> str:
    return f"{parse_time(run.created_at)}.{run.run_id}"


def _read_cursor(cursor: str) -> Position:
    created_ns, _, run_id = cursor.partition(".")
    if not (
        created_ns.isascii() and created_ns.isdigit() and len(created_ns) < 20 and names.is_token(run_id)
    ):
        raise InvalidInput(f"invalid cursor {cursor[:60]!r}: use the one that came with the previous page")
    return format_time(int(created_ns)), run_id
