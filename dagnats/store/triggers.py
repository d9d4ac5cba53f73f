"""Triggers and their history.

Besides each trigger's progress, `trigger_state` holds two indexes, so that neither a request nor a
registration reads all triggers. An index entry counts only while the trigger that it names agrees.
"""

import contextlib
import logging
from collections.abc import Sequence

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from dagnats.definition.triggers import Trigger, inline_source
from dagnats.errors import Conflict, NotFound, Unavailable
from dagnats.jetstream import api
from dagnats.jetstream.kv import Entry
from dagnats.jetstream.message import id_header
from dagnats.protocol import names, subjects, wire
from dagnats.store.store import Store

log = logging.getLogger(__name__)


class Firing(Struct, omit_defaults=True, frozen=True):
    """An entry of a trigger's history: the run that it started, or in `error` why there is none."""

    trigger_id: str
    workflow_id: str
    source: str  # the trigger's kind, or `manual`
    fired_at: str
    run_id: str = ""
    error: str = ""
    # Not stored, but read from the run:
    status: str = ""
    duration: int = 0  # nanoseconds


class UnreadableTrigger(NotFound):
    """It is stored, but can only be replaced or deleted."""


_TRIGGER = msgspec.json.Decoder(Trigger)
_FIRING = msgspec.json.Decoder(Firing)
_IDS = msgspec.json.Decoder(list[str])


def read_trigger(entry: Entry | None) -> Trigger | None:
    if entry is None or entry.deleted:
        return None
    try:
        return wire.decode(_TRIGGER, entry.value)
    except ValueError as error:
        log.warning("the trigger %s is unreadable: %s", entry.key, error)
        return None


def last_tick_key(trigger_id: str) -> str:
    return f"{trigger_id}.last_run_at"


def last_event_key(trigger_id: str) -> str:
    return f"{trigger_id}.last_event"


def _declared_off_key(trigger_id: str) -> str:
    """It has a value while the trigger is disabled by its definition, rather than by an operator."""
    return f"{trigger_id}.declared_off"


def _route_key(route: str) -> str:
    return f"{names.derived_id(route)}.route"


class TriggerStore:
    def __init__(self, store: Store) -> None:
        self._store = store
        self.bucket, self.state = store.bucket("triggers"), store.bucket("trigger_state")

    async def find(self, trigger_id: str) -> Trigger | None:
        return read_trigger(await self._entry(trigger_id))

    async def get(self, trigger_id: str) -> tuple[Trigger, int]:
        """With its revision. Raises NotFound."""
        if (entry := await self._entry(trigger_id)) is None:
            raise _unknown(trigger_id)
        try:
            return wire.decode(_TRIGGER, entry.value), entry.revision
        except ValueError as error:
            raise UnreadableTrigger(f"the trigger {trigger_id} is unreadable: {error}") from None

    async def all(self) -> list[Trigger]:
        """In the order of their ids."""
        found = {entry.key: trigger async for entry in self.bucket.scan() if (trigger := read_trigger(entry))}
        return [found[key] for key in sorted(found)]

    async def on_route(self, route: str) -> Trigger | None:
        """`route` is a method and a path, and may be any text."""
        return await self._holder(route, await self.state.get(_route_key(route)))

    async def put(self, trigger: Trigger, *, expect: int | None = None) -> None:
        """Create or replace. Raises Conflict if its route is another's, or `expect` is not its revision."""
        await self._require_format(trigger)
        await self._require_route(trigger)
        old = await self.find(trigger.id)
        if wire.encode(old) != wire.encode(trigger):  # as JSON, where an input of true is not one of 1
            if old and trigger.enabled and (not old.enabled or _fires_on(old) != _fires_on(trigger)):
                await self._forget_progress(trigger.id)
            if old and old.enabled and not trigger.enabled:
                await self._forget(_declared_off_key(trigger.id))
            await self.bucket.put(trigger.id, wire.encode(trigger), expect=expect)
        try:
            await self._claim_route(trigger)
        except Conflict:  # another was created on it at the same time
            await (self.bucket.put(old.id, wire.encode(old)) if old else self.bucket.delete(trigger.id))
            raise
        if old and old.route != trigger.route:
            await self._free_route(old)

    async def delete(self, trigger_id: str) -> None:
        """Its history stays. Raises NotFound."""
        if (entry := await self._entry(trigger_id)) is None:
            raise _unknown(trigger_id)
        await self.bucket.delete(trigger_id)
        await self._forget_progress(trigger_id)
        await self._forget(_declared_off_key(trigger_id))
        if trigger := read_trigger(entry):
            await self._free_route(trigger)

    async def require_free(self, workflow: str, triggers: Sequence[Trigger]) -> None:
        """Raises Conflict if `replace_inline` would take an id or a route from another's trigger.

        It does so too for a trigger that some node would misread.
        """
        for trigger in triggers:
            await self._require_format(trigger)
            if (old := await self.find(trigger.id)) and old.workflow_id != workflow:
                raise Conflict(f"the trigger id {trigger.id} is in use for the workflow {old.workflow_id}")
            holder = await self.on_route(trigger.route) if trigger.route else None
            if holder and holder.id != trigger.id and holder.source != inline_source(workflow):
                raise _taken(holder)

    async def replace_inline(self, workflow: str, triggers: Sequence[Trigger]) -> None:
        """Store the triggers of a workflow's definition, and delete those that it no longer has.

        One that an operator has disabled stays so.
        """
        key, ids = f"{workflow}.inline", [trigger.id for trigger in triggers]
        before = await self._inline_ids(workflow, key)
        listed = sorted({*before, *ids})
        if listed != before:  # first, so that a crash leaves no trigger unlisted
            await self.state.put(key, wire.encode(listed))
        routes = {trigger.route: trigger.id for trigger in triggers if trigger.route}
        for trigger_id in before:
            old = await self.find(trigger_id)
            if old is None or old.source != inline_source(workflow):
                continue
            if trigger_id not in ids:
                with contextlib.suppress(NotFound):
                    await self.delete(trigger_id)
            elif routes.get(old.route, trigger_id) != trigger_id:
                await self._free_route(old)
        for trigger in triggers:
            await self._put_inline(trigger)
        if len(ids) < len(listed):
            await self.state.put(key, wire.encode(sorted(ids)))

    async def record(self, firing: Firing, firing_id: str) -> None:
        """A run matters more than its record, so this raises nothing."""
        subject = subjects.trigger_fired(firing.trigger_id)
        try:
            await self._store.publisher.store(subject, wire.encode(firing), id_header(firing_id))
        except Unavailable as error:
            log.warning("a firing is missing from the history of %s: %s", firing.trigger_id, error)

    async def history(self, trigger_id: str) -> list[Firing]:
        """The newest first. Raises NotFound if there is neither a history nor such a trigger."""
        found = await self.firings(trigger_id) if names.is_name(trigger_id) else []
        if not found:
            await self.get(trigger_id)
        return found[::-1]

    async def firings(self, trigger_id: str) -> list[Firing]:
        """The oldest first."""
        found: dict[object, Firing] = {}  # a successor may have recorded a run again
        subject = subjects.trigger_fired(trigger_id)
        async for stored in api.read(self._store.connection, subjects.TRIGGER_HISTORY, subject):
            try:
                firing = wire.decode(_FIRING, stored.message.data)
            except ValueError as error:
                log.warning("record %d in the history of %s is unreadable: %s", stored.seq, trigger_id, error)
            else:
                found.setdefault(firing.run_id or stored.seq, firing)
        return list(found.values())

    async def _inline_ids(self, workflow: str, key: str) -> list[str]:
        entry = await self.state.get(key)
        try:
            return wire.decode(_IDS, entry.value) if entry else []
        except ValueError as error:
            log.warning("the list of the triggers of %s is unreadable and is rebuilt: %s", workflow, error)
        ids = [each.id for each in await self.all() if each.source == inline_source(workflow)]
        await self.state.put(key, wire.encode(ids))
        return ids

    async def _put_inline(self, declared: Trigger) -> None:
        off_key = _declared_off_key(declared.id)
        while True:
            entry, was_declared_off = await self._entry(declared.id), await self.state.get(off_key)
            old = read_trigger(entry)
            is_paused = old is not None and not old.enabled and not was_declared_off
            trigger = replace(declared, enabled=False) if is_paused else declared
            try:
                await self.put(trigger, expect=entry.revision if entry else None)
                break
            except Conflict:  # over its route, unless an operator has just changed it
                if await self._is_route_taken(trigger):
                    raise
        if declared.enabled and was_declared_off:
            await self.state.delete(off_key)
        elif not declared.enabled and not await self.state.get(off_key):
            await self.state.put(off_key, b"true")

    async def _is_route_taken(self, trigger: Trigger) -> bool:
        holder = await self.on_route(trigger.route) if trigger.route else None
        return holder is not None and holder.id != trigger.id

    async def _forget(self, key: str) -> None:
        if await self.state.get(key):
            await self.state.delete(key)

    async def _entry(self, trigger_id: str) -> Entry | None:
        return await self.bucket.get(trigger_id) if names.is_name(trigger_id) else None

    async def _forget_progress(self, trigger_id: str) -> None:
        for key in (last_tick_key(trigger_id), last_event_key(trigger_id)):
            await self._forget(key)

    async def _holder(self, route: str, claim: Entry | None) -> Trigger | None:
        trigger = await self.find(claim.value.decode(errors="replace")) if claim else None
        return trigger if trigger and trigger.route == route else None

    async def _require_format(self, trigger: Trigger) -> None:
        if trigger.cron and trigger.cron.input is not None:
            await self._store.require_format(2, "a cron trigger's input")

    async def _require_route(self, trigger: Trigger) -> None:
        if trigger.route and (holder := await self.on_route(trigger.route)) and holder.id != trigger.id:
            raise _taken(holder)

    async def _claim_route(self, trigger: Trigger) -> None:
        key = _route_key(trigger.route)
        while trigger.route:
            claim = await self.state.latest(key)
            if holder := await self._holder(trigger.route, claim):
                if holder.id != trigger.id:
                    raise _taken(holder)
                return
            with contextlib.suppress(Conflict):
                await self.state.put(key, trigger.id.encode(), expect=claim.revision if claim else 0)
                return

    async def _free_route(self, trigger: Trigger) -> None:
        key = _route_key(trigger.route)
        if trigger.route and (claim := await self.state.get(key)) and claim.value == trigger.id.encode():
            with contextlib.suppress(Conflict):
                await self.state.delete(key, expect=claim.revision)


def _fires_on(trigger: Trigger) -> object:
    return trigger.cron.schedule if trigger.cron else trigger.subject


def _unknown(trigger_id: str) -> NotFound:
    return NotFound(f"trigger {trigger_id[:140]!r} not found")


def _taken(holder: Trigger) -> Conflict:
    return Conflict(f"{holder.route} is in use by the trigger {holder.id}")
