"""From what a trigger has seen to a run, and a line in its history."""

from msgspec import Raw, Struct

from dagnats.client import payloads
from dagnats.client.starting import Starter
from dagnats.definition.triggers import Trigger
from dagnats.errors import InvalidInput, NotFound
from dagnats.protocol import wire
from dagnats.protocol.nesting import MAX_NESTING, nests_beyond
from dagnats.protocol.times import SECOND, format_time
from dagnats.store.store import Store
from dagnats.store.trigger_events import HeldEvents
from dagnats.store.triggers import Firing, TriggerStore

MANUAL = "manual"

_REASON_CHARACTERS_MAX = 1000


class _Envelope(Struct, omit_defaults=True, gc=False):
    trigger: str
    source: str
    workflow_id: str
    timestamp: str
    data: Raw = wire.ABSENT


class Firer:
    """A firing's id becomes its run's, so firing again with the same id starts nothing.

    InvalidInput and NotFound mean that there will be no run, and that the history says why.
    """

    def __init__(self, store: Store, starter: Starter) -> None:
        self._starter, self._triggers, self._held = starter, TriggerStore(store), HeldEvents(store)

    async def accept(
        self, trigger: Trigger, firing_id: str, at_ns: int, body: bytes, *, event_seq: int = 0
    ) -> bool:
        """Take a message or a webhook's body. Return whether a run has started, and it is not just held."""
        try:
            data = payloads.checked(body, "body")
            if trigger.debounce or trigger.batch:
                # Its run's input wraps it. Refused only then, it would take the whole window with it.
                if nests_beyond(body, limit := MAX_NESTING - (2 if trigger.batch else 1)):
                    raise InvalidInput(f"body: JSON is nested more than {limit} levels deep")
                await self._held.add(trigger, firing_id, data, event_seq, at_ns if event_seq else 0)
                return False
        except InvalidInput as error:
            await self.skip(trigger, firing_id, at_ns, str(error))
            raise
        await self.fire(trigger, firing_id, at_ns, data)
        return True

    async def fire(
        self, trigger: Trigger, firing_id: str, at_ns: int, data: Raw = wire.ABSENT, *, source: str = ""
    ) -> None:
        source, instant = source or trigger.kind, _instant(at_ns)
        if trigger.cron and not data:
            data = Raw(trigger.cron.data)
        envelope = _Envelope(source, trigger.id, trigger.workflow_id, instant, data or wire.ABSENT)
        try:
            await self._starter.start(trigger.workflow_id, wire.encode(envelope), run_id=firing_id)
        except (InvalidInput, NotFound) as error:
            await self.skip(trigger, firing_id, at_ns, str(error), source=source)
            raise
        firing = Firing(trigger.id, trigger.workflow_id, source, instant, run_id=firing_id)
        await self._triggers.record(firing, firing_id)

    async def skip(
        self, trigger: Trigger, firing_id: str, at_ns: int, reason: str, *, source: str = ""
    ) -> None:
        source, reason = source or trigger.kind, reason[:_REASON_CHARACTERS_MAX]
        firing = Firing(trigger.id, trigger.workflow_id, source, _instant(at_ns), error=reason)
        await self._triggers.record(firing, f"{firing_id}.skipped")


def _instant(nanoseconds: int) -> str:
    text = format_time(nanoseconds)
    return text if nanoseconds % SECOND else text.replace(".000000000", "")
