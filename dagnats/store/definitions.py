"""Registered workflows. A name points at its latest definition; a revision never changes."""

import asyncio
import hashlib
import logging
import time
from collections import OrderedDict
from dataclasses import dataclass
from typing import Final

import msgspec
from msgspec.structs import replace

from dagnats.core.graph import Graph
from dagnats.definition.model import NORMAL, Definition, Step
from dagnats.errors import Conflict, InvalidInput, NotFound
from dagnats.jetstream.kv import Entry
from dagnats.protocol import names, wire
from dagnats.store.quorum import confirm_refusal
from dagnats.store.store import Store

log = logging.getLogger(__name__)

_CACHED_STEPS_MAX = 100_000  # over all cached revisions
_STEPS_OF_OVERHEAD = 20  # what a revision counts for besides its steps
_CACHED_NAMES_MAX = 4096
# A delete marker expires, after which "nothing newer" no longer proves that a name is still there.
_CACHE_SECONDS_MAX = 60.0

# A client of the first release skips keys that it does not know, and so would misread runs. A revision with
# such keys is stored with this step, whose missing parent makes that client raise. (If it could not decode
# the revision, it would show the run as failed.) The latest definition has none, so it can still start runs.
_GUARD = Step(
    id="", task="", timeout=0, type=NORMAL, depends_on=("upgrade DagNats to read the runs of this workflow",)
)

RETIRED: Final = (
    "Dagnats-Retired: true\r\n"  # on a revision that may be removed: see `admin.unused_revisions`
)

_DEFINITION = msgspec.json.Decoder(Definition)


@dataclass(frozen=True)
class _CacheEntry:
    revision: str
    seq: int
    trusted_until: float


class Definitions:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._latest = store.bucket("workflow_defs")
        self._revisions = store.bucket("workflow_revisions")
        self._graphs: OrderedDict[str, Graph] = OrderedDict()
        self._cached_steps = 0
        self._known: dict[str, _CacheEntry] = {}
        self._waiters: dict[str, list[asyncio.Future[Graph]]] = {}
        self._checks: dict[str, asyncio.Task[None]] = {}
        # It may be another store that answers now, with other sequences.
        store.connection.on_reconnect(self._known.clear)
        self._stored_until: dict[str, float] = {}  # by revision: for how long it need not be stored again
        store.connection.on_reconnect(self._stored_until.clear)

    async def register(self, definition: Definition) -> str:
        """Make `definition` the one that new runs of its name use, and return its revision."""
        revision = await self.store_revision(definition)
        await self._latest.put(definition.name, wire.encode(definition))
        return revision

    async def unregistered(self, definition: Definition) -> Graph:
        """The graph for a run that brings its own definition."""
        revision = revision_of(wire.encode(definition))
        if self._stored_until.get(revision, 0) <= time.monotonic():
            await self.store_revision(definition)
            if len(self._stored_until) >= _CACHED_NAMES_MAX:
                self._stored_until.clear()
            self._stored_until[revision] = time.monotonic() + _CACHE_SECONDS_MAX
        return await self.revision(revision)

    async def store_revision(self, definition: Definition) -> str:
        """Keep a definition for the runs that name its revision, without registering it.

        Raises Conflict while a node that would misread it may be running.
        """
        data = wire.encode(definition)
        revision = revision_of(data)
        if definition.needs_second_format:
            feature = f"the workflow {definition.name}, which has {definition.second_format_feature},"
            await self._store.require_format(2, feature)
            data = wire.encode(replace(definition, steps=(_GUARD, *definition.steps)))
        try:
            await self._revisions.put(revision, data, expect=0)
        except Conflict:
            entry = await self._revisions.get(revision)
            if entry is None or entry.value != data or is_retired(entry):  # deleted, damaged or about to go
                await self._revisions.put(revision, data)
        return revision

    async def delete(self, name: str) -> None:
        """Runs that have started keep their revision."""

        async def require_known() -> None:
            if not names.is_name(name) or await self._latest.get(name) is None:
                raise _unknown(name)

        await confirm_refusal(self._store, self._latest.stream, require_known)
        await self._latest.delete(name)

    async def all(self) -> list[Definition]:
        """The latest definition of each name, in the order of the names, less those that are unreadable."""
        found: dict[str, Definition] = {}
        async for entry in self._latest.scan():
            try:
                found[entry.key] = _decode(entry)
            except InvalidInput as error:
                log.warning("%s", error)
        return [found[name] for name in sorted(found)]

    def cached(self, revision: str) -> Graph | None:
        graph = self._graphs.get(revision)
        if graph is not None:
            self._graphs.move_to_end(revision)
        return graph

    async def revision(self, revision: str) -> Graph:
        if (graph := self.cached(revision)) is not None:
            return graph
        return await confirm_refusal(self._store, self._revisions.stream, lambda: self._fetch(revision))

    async def _fetch(self, revision: str) -> Graph:
        entry = await self._revisions.get(revision) if names.is_token(revision) else None
        if entry is None:
            raise NotFound(f"workflow revision {revision[:140]!r} not found")
        return self._load(revision, entry)

    async def latest_or(self, name: str, revision: str) -> Graph:
        """For a start, so a `revision` is kept from removal."""
        if not revision:
            return await self.latest(name)
        graph, entry = await self.revision(revision), await self._revisions.get(revision)
        if entry is None:  # only this process's cache still has it
            return await self.unregistered(graph.definition)
        if is_retired(entry):
            await self._revisions.put(revision, entry.value)
        return graph

    async def latest(self, name: str) -> Graph:
        """Sees every registration that finished before the call. Concurrent calls share one request."""
        if name not in self._known and not names.is_name(name):
            raise _unknown(name)
        answer: asyncio.Future[Graph] = asyncio.get_running_loop().create_future()
        self._waiters.setdefault(name, []).append(answer)
        if name not in self._checks:
            self._checks[name] = asyncio.create_task(self._answer_waiters(name), name=f"definition {name}")
        return await answer

    async def _answer_waiters(self, name: str) -> None:
        # Whoever asks while a request is under way waits for the next: this one may be too early for them.
        try:
            while askers := self._waiters.pop(name, None):
                outcome: Graph | Exception
                try:
                    outcome = await confirm_refusal(
                        self._store, self._latest.stream, lambda: self._check(name)
                    )
                except Exception as error:
                    outcome = error
                for answer in askers:
                    if answer.done():
                        continue
                    if isinstance(outcome, Exception):
                        answer.set_exception(outcome)
                    else:
                        answer.set_result(outcome)
        finally:
            del self._checks[name]

    async def _check(self, name: str) -> Graph:
        known = self._known.get(name)
        graph = self.cached(known.revision) if known and time.monotonic() < known.trusted_until else None
        entry = await self._latest.latest(name, newer_than=known.seq if known and graph else 0)
        if entry is None and graph is not None:
            return graph
        self._known.pop(name, None)
        if entry is None or entry.deleted:
            raise _unknown(name)
        if len(self._known) >= _CACHED_NAMES_MAX:
            del self._known[next(iter(self._known))]
        revision = revision_of(entry.value)
        self._known[name] = _CacheEntry(revision, entry.revision, time.monotonic() + _CACHE_SECONDS_MAX)
        return self._load(revision, entry)

    def _load(self, revision: str, entry: Entry) -> Graph:
        if (graph := self.cached(revision)) is not None:
            return graph
        definition = _decode(entry)
        try:
            graph = self._graphs[revision] = Graph(definition, revision)
        except (LookupError, ValueError) as error:  # it was stored without the checks of a registration
            raise InvalidInput(f"the stored workflow {entry.key} is invalid: {error!r}") from None
        self._cached_steps += _weight(graph)
        while self._cached_steps > _CACHED_STEPS_MAX and len(self._graphs) > 1:
            self._cached_steps -= _weight(self._graphs.popitem(last=False)[1])
        return graph


def is_retired(entry: Entry) -> bool:
    return RETIRED.encode() in entry.message.raw_headers


def revision_of(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]


def _weight(graph: Graph) -> int:
    return len(graph.definition.steps) + _STEPS_OF_OVERHEAD


def _decode(entry: Entry) -> Definition:
    try:
        definition = wire.decode(_DEFINITION, entry.value)
    except ValueError as error:
        raise InvalidInput(f"the stored workflow {entry.key} is unreadable: {error}") from None
    return (
        replace(definition, steps=definition.steps[1:]) if definition.steps[:1] == (_GUARD,) else definition
    )


def _unknown(name: str) -> NotFound:
    return NotFound(f"workflow {name[:140]!r} not found")
