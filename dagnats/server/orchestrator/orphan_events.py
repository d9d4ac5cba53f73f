"""Events that no run takes: unreadable ones, those of an unknown or archived run, and foreign starts."""

import contextlib
import logging

import msgspec
from msgspec import Raw, Struct

from dagnats.core.actions import Action, DeadLetter
from dagnats.core.state import LogEntry
from dagnats.definition.files import read_document
from dagnats.definition.parsing import parse_definition
from dagnats.errors import Conflict, InvalidInput, NotFound
from dagnats.jetstream.message import Message
from dagnats.protocol import events, gates, names, subjects, wire
from dagnats.server.orchestrator.effects import release_ticket
from dagnats.server.orchestrator.outbox import Outbox
from dagnats.store.archive import Archive, Copy
from dagnats.store.definitions import Definitions
from dagnats.store.run_logs import read_stream
from dagnats.store.runs import read_event

log = logging.getLogger(__name__)

_RESULTS = frozenset(
    {events.STEP_COMPLETED, events.STEP_FAILED, events.STEP_CONTINUE, events.MAP_INSTANCE_COMPLETED}
)


class _ForeignStart(Struct):
    """The forms of the Go implementation: a definition with an input, a trigger's envelope, a definition."""

    workflow_def: Raw = wire.ABSENT
    input: Raw = wire.ABSENT
    trigger: str = ""
    workflow_id: str = ""


_FOREIGN_START = msgspec.json.Decoder(_ForeignStart)


class OrphanEvents:
    def __init__(self, outbox: Outbox, definitions: Definitions) -> None:
        self._outbox, self._definitions = outbox, definitions

    def dead_letter(self, log_entry: LogEntry, error: str) -> None:
        seq, event = log_entry.seq, log_entry.event
        log.warning("event %d goes to the dead letters: %s", seq, error[:200])
        run_id = event.run_id.rpartition(".")[2]
        run_id = run_id if names.is_token(run_id) else "unknown"
        facts = {"Run-Id": run_id, "Delivery-Count": "1", "Consumer": subjects.HISTORY}
        if event.type:
            facts |= {"Step-Id": event.step_id[:400], "Event-Type": event.type[:200]}
        subject = subjects.dead_letter(run_id, "_event")
        self._outbox.dead_letter(subject, log_entry.data, f"dlq:history:{seq}", error, facts)

    async def handle(self, message: Message, log_entry: LogEntry) -> None:
        """Deal with an event of a run that has no start. Late timers and the like just end here."""
        event = log_entry.event
        if event.type == events.WORKFLOW_STARTED:
            await self._pin(message, event)
        elif event.type in _RESULTS and not event.due_ns:
            self.dead_letter(log_entry, f"there is no run {event.run_id}")
        else:
            self._return_slot(event)

    async def drop_if_archived(self, log_entry: LogEntry, pending: list[Action]) -> bool:
        """For an event of a run that has ended. If that is archived, the event leaves nothing behind.

        The exception is one that the operator must hear of: an effect that came too late to be compensated.
        """
        store = self._outbox.store
        copy = await store.shared(Archive).find(log_entry.event.run_id)
        if copy is None or await self._was_resumed(copy, log_entry.seq):
            return False
        if log_entry.seq > copy.entry.last_seq:
            if any(isinstance(action, DeadLetter) for action in pending):
                return False
            self._return_slot(log_entry.event)
            self._outbox.late_events.append(log_entry.seq)
        return True

    async def _was_resumed(self, copy: Copy, by_seq: int) -> bool:
        run_id = copy.entry.summary.run_id
        async for stored in read_stream(self._outbox.store, run_id, copy.entry.last_seq + 1, by_seq):
            with contextlib.suppress(wire.Unreadable):
                if read_event(run_id, stored.message.data).type == events.WORKFLOW_RESUMED:
                    return True
        return False

    def _return_slot(self, event: wire.Event) -> None:
        if event.type == events.SLOT_GRANTED and (not event.step_id or names.is_step_id(event.step_id)):
            with contextlib.suppress(wire.Unreadable):
                number = wire.decode(gates.VERDICT, event.payload).number
                release_ticket(self._outbox, event.run_id, event.step_id, number)

    async def _pin(self, message: Message, event: wire.Event) -> None:
        """What the start refers to may change, so the log gets a start that names a revision."""
        try:
            start = self._outbox.stamp(await self._translate(event.payload))
        except (wire.Unreadable, InvalidInput, NotFound, Conflict) as error:
            start = wire.Start("", "", error=f"cannot start: {error}"[:4000])
        pinned = self._outbox.event(events.WORKFLOW_PINNED, event.run_id, payload=start)
        pinned.trace_parent = event.trace_parent or message.header("traceparent")
        pinned.trace_state = event.trace_state or message.header("tracestate")
        self._outbox.append(pinned, f"{event.run_id}.{pinned.type}")

    async def _translate(self, payload: Raw) -> wire.Start:
        foreign = wire.decode(_FOREIGN_START, payload)
        if not foreign.workflow_def and foreign.trigger and foreign.workflow_id:
            graph = await self._definitions.latest(foreign.workflow_id)
            return wire.Start(foreign.workflow_id, graph.revision, payload)
        definition = parse_definition(read_document(bytes(foreign.workflow_def or payload), "start.json"))
        revision = await self._definitions.store_revision(definition)
        return wire.Start(definition.name, revision, foreign.input if foreign.workflow_def else wire.ABSENT)
