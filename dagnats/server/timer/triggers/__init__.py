"""The `triggers` service: follows the stored triggers, and fires all that no HTTP request fires."""

import asyncio
import logging

import msgspec

from dagnats.client.firing import Firer
from dagnats.client.starting import Starter
from dagnats.definition.triggers import Trigger, parse_trigger
from dagnats.errors import InvalidInput
from dagnats.jetstream.kv import Entry
from dagnats.server.timer.service import until_released
from dagnats.server.timer.triggers.cron_triggers import CronTriggers
from dagnats.server.timer.triggers.debounce import EventWindows
from dagnats.server.timer.triggers.earlier_firings import EarlierFirings
from dagnats.server.timer.triggers.subject_triggers import SubjectTrigger
from dagnats.store.definitions import Definitions
from dagnats.store.store import Store
from dagnats.store.triggers import TriggerStore, read_trigger

log = logging.getLogger(__name__)

_LOAD_WINDOW = 64  # small, so that checking many triggers delays no other service


async def fire_triggers(store: Store, release: asyncio.Event) -> None:
    await _TriggerService(store).run(release)


def _active(entry: Entry) -> Trigger | None:
    """Checked again, since any NATS client can write to the bucket."""
    trigger = read_trigger(entry)
    if trigger is None or not trigger.enabled:
        return None
    try:
        return parse_trigger(msgspec.to_builtins(trigger) | {"id": entry.key})
    except InvalidInput as error:
        log.warning("the trigger %s will not fire: %s", entry.key, error)
        return None


class _TriggerService:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._firer = Firer(store, Starter(store, Definitions(store)))
        self._earlier = EarlierFirings(store)
        self._schedules = CronTriggers(store, self._firer, self._earlier)
        self._subject_triggers: dict[str, SubjectTrigger] = {}

    async def run(self, release: asyncio.Event) -> None:
        watch = TriggerStore(self._store).bucket.watch(self._on_entry, capacity=lambda: _LOAD_WINDOW)
        try:
            await until_released(release, self._schedules.run(), self._run_windows(watch.caught_up))
            watch.stop()
            await asyncio.gather(
                *(subject_trigger.finish() for subject_trigger in self._subject_triggers.values())
            )
        finally:
            watch.stop()
            for subject_trigger in self._subject_triggers.values():
                subject_trigger.stop()

    async def _run_windows(self, loaded: asyncio.Event) -> None:
        await loaded.wait()
        await EventWindows(self._store, self._firer, self._earlier, self._subject_triggers).run()

    def _on_entry(self, entry: Entry) -> None:
        trigger, subject_trigger = _active(entry), self._subject_triggers.get(entry.key)
        self._schedules.set(entry.key, trigger, entry.time_ns)
        if trigger and subject_trigger and subject_trigger.trigger.subject == trigger.subject:
            subject_trigger.trigger = trigger
            return
        if subject_trigger:
            self._subject_triggers.pop(entry.key).stop()
        if trigger and trigger.subject:
            self._subject_triggers[entry.key] = SubjectTrigger(
                self._store, self._firer, self._earlier, trigger, trigger.subject, entry.time_ns
            )
