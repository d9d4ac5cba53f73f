"""Starting runs."""

import asyncio
import contextlib
import time
from collections.abc import Iterable, Sequence

from msgspec import Raw, Struct

from dagnats.client import payloads
from dagnats.core import run_labels
from dagnats.core.graph import Graph
from dagnats.definition import paths
from dagnats.definition.labels import Labels
from dagnats.definition.labels import checked as checked_labels
from dagnats.errors import InvalidInput
from dagnats.jetstream.server_errors import Refused
from dagnats.protocol import events, names, trace_context, values, wire
from dagnats.protocol.codec import decoder_for
from dagnats.protocol.times import format_time, parse_time
from dagnats.store.definitions import Definitions
from dagnats.store.objects import LostObject
from dagnats.store.run_starts import RunKeys, start_headers, store_start, wait_until_reusable
from dagnats.store.store import Store
from dagnats.store.stored_values import StoredValues

_STARTS_IN_FLIGHT = 500
_TRACE_PADDING = " " * 768  # a caller may yet give the event a trace
_NO_KEY: tuple[object, ...] = (paths.MISSING, None, "", [], {})


class PreparedStart(Struct, gc=False):
    """A start that has passed its checks and is not sent yet."""

    event: wire.Event
    key: str  # its entry in `idempotency_keys`, if any, which may have another run id for it
    id_made_ns: int = 0  # if its run id is a new, random one
    large_input: bytes = b""  # to be stored first


class _Scheduled(Struct):
    run_at: str
    status: str


class Starter:
    def __init__(self, store: Store, definitions: Definitions) -> None:
        self._store, self._definitions = store, definitions
        self.values = StoredValues(store)
        self.keys = RunKeys(store.bucket("idempotency_keys"))

    async def start(
        self,
        workflow: str,
        input: bytes | Raw = b"",
        *,
        run_id: str = "",
        idempotency_key: str = "",
        revision: str = "",
        labels: Labels | None = None,
    ) -> str:
        """Return the run's id. Raises NotFound for an unknown workflow, and InvalidInput.

        A given `run_id` starts at most one run, and takes the place of any idempotency key. A `revision`
        takes the place of the registered definition.
        """
        labels = await self.check_labels(labels)
        graph = await self._definitions.latest_or(workflow, revision)
        prepared = self.prepare(
            graph,
            input,
            run_id=run_id,
            idempotency_key=idempotency_key,
            unregistered=bool(revision),
            labels=labels,
        )
        return await self.send(prepared)

    async def check_labels(self, labels: Labels | None) -> dict[str, str] | None:
        """Before `prepare`. Raises InvalidInput, or Conflict while some node would drop them."""
        if not (found := checked_labels(labels)):
            return None
        await self._store.require_format(2, "a run with labels")
        return found

    async def start_with_stored(
        self, workflow: str, input: values.Reference, run_id: str, revision: str, labels: Labels | None
    ) -> str:
        """As `start`, with an input that is in the object store. It is read only for a schema's sake."""
        graph = await self._definitions.latest_or(workflow, revision)
        if graph.definition.input_schema is not None:
            try:
                data = await self.values.get(values.stand_in(input))
            except LostObject as error:
                raise InvalidInput(f"input: {error}") from None
            return await self.start(workflow, data, run_id=run_id, revision=revision, labels=labels)
        start = wire.Start(
            graph.definition.name, graph.revision, input_ref=input, unregistered=bool(revision)
        )
        start.labels = await self.check_labels(labels) or {}
        try:
            await self.values.holds.take(run_id, input, pending=True)
        except LostObject as error:
            raise InvalidInput(f"input: {error}") from None
        await self.send(PreparedStart(self._event(run_id, start), ""))
        await self.values.holds.confirm(run_id, input)
        return run_id

    def prepare(
        self,
        graph: Graph,
        input: bytes | Raw,
        *,
        run_id: str = "",
        idempotency_key: str = "",
        listener: str = "",
        unregistered: bool = False,
        labels: Labels | None = None,
    ) -> PreparedStart:
        if run_id and not names.is_token(run_id):
            raise InvalidInput(f"invalid run id {run_id[:140]!r}")
        data = bytes(input)
        if len(data) > self._store.connection.max_payload:
            self.values.require_allowed("the input", len(data))
        start = wire.Start(graph.definition.name, graph.revision, payloads.checked(data, "input"), listener)
        start.unregistered = unregistered
        if labels is not None:
            start.labels = run_labels.given(graph, data, labels)
        if violation := graph.input_violation(data):
            raise InvalidInput(f"input validation: {violation}")
        key = "" if run_id else idempotency_entry(graph, data, idempotency_key)
        event, made_ns = self._event(run_id or names.new_id(), start), 0 if run_id else time.time_ns()
        if len(data) > self.values.inline_bytes and not self._fits(event):
            self.values.require_allowed("the input", len(data))
            start.input = wire.ABSENT
            return PreparedStart(self._event(event.run_id, start), key, made_ns, data)
        return PreparedStart(event, key, made_ns)

    def _fits(self, event: wire.Event) -> bool:
        return self._store.connection.fits(wire.encode(event), start_headers(event.run_id) + _TRACE_PADDING)

    def _event(self, run_id: str, start: wire.Start) -> wire.Event:
        event = wire.Event(
            events.WORKFLOW_STARTED,
            run_id,
            timestamp=format_time(time.time_ns()),
            payload=Raw(wire.encode(self._store.stamp(start))),
        )
        event.trace_parent, event.trace_state = trace_context.of_caller()
        return event

    def prepare_many(
        self,
        graph: Graph,
        inputs: Iterable[bytes | Raw],
        *,
        listener: str = "",
        unregistered: bool = False,
        labels: Labels | None = None,
    ) -> list[PreparedStart]:
        starts: list[PreparedStart] = []
        try:
            for input in inputs:
                starts.append(
                    self.prepare(graph, input, listener=listener, unregistered=unregistered, labels=labels)
                )
        except InvalidInput as error:
            raise type(error)(f"input[{len(starts)}]: {str(error).removeprefix('input: ')}") from None
        return starts

    async def send(self, prepared: PreparedStart) -> str:
        event, made_ns = prepared.event, prepared.id_made_ns
        if prepared.key:
            # Whoever wins the key, all send the start: so it is sent even if the winner dies.
            run_id = await self.keys.claim(prepared.key, event.run_id)
            if run_id != event.run_id:
                event.run_id, made_ns = run_id, 0
                with contextlib.suppress(Refused):  # a user that may only start runs
                    if await self._is_held_back(run_id):
                        return run_id
                    await wait_until_reusable(self._store, run_id)
        store = self._store
        if not prepared.large_input:
            await store_start(store, store.publisher, event, must_read=False, id_made_ns=made_ns)
            return event.run_id
        async with self.values.input_for(event.run_id, prepared.large_input) as stored:
            start = wire.decode(wire.START, event.payload)
            start.input_ref, start.input_checked = stored, True
            event.payload = Raw(wire.encode(start))
            await store_start(store, store.publisher, event, must_read=False, id_made_ns=made_ns)
        return event.run_id

    async def _is_held_back(self, run_id: str) -> bool:
        """Whether it is a scheduled run that is cancelled, or whose time has not come."""
        try:
            entry = await self._store.bucket("scheduled_runs").get(run_id)
        except Refused:
            return False
        if entry is None:
            return False
        run = decoder_for(_Scheduled)(entry.value)
        return run.status == wire.CANCELLED or parse_time(run.run_at) > time.time_ns()

    async def send_many(self, starts: Sequence[PreparedStart]) -> list[str]:
        """Not atomic: after Unavailable, some of the runs may have started."""
        run_ids: list[str] = []
        for first in range(0, len(starts), _STARTS_IN_FLIGHT):
            run_ids += await asyncio.gather(*map(self.send, starts[first : first + _STARTS_IN_FLIGHT]))
        return run_ids

    async def start_failed(
        self, workflow: str, run_id: str, error: str, labels: dict[str, str] | None = None
    ) -> None:
        """For a run whose id was promised: it fails at once, with `error`."""
        start = wire.Start(workflow, "", error=error, labels=labels or {})
        payload = Raw(wire.encode(self._store.stamp(start) if labels else start))
        event = wire.Event(events.WORKFLOW_STARTED, run_id, "", format_time(time.time_ns()), payload)
        await self.send(PreparedStart(event, ""))


def idempotency_entry(graph: Graph, input: bytes, explicit: str) -> str:
    definition = graph.definition
    if not isinstance(explicit, str | None):
        raise InvalidInput(f"an idempotency key must be text, not {explicit!r:.60}")
    if explicit:
        return names.derived_id(definition.name, explicit)
    if not definition.idempotency_key:
        return ""
    value = paths.lookup(paths.parse_json(input), definition.idempotency_key)
    if value in _NO_KEY:
        return ""
    return names.derived_id(definition.name, paths.text_form(value))
