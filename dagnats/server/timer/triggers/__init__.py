"""The `triggers` duty: follows the stored triggers, and fires all that no HTTP request fires."""

import asyncio
import logging

import msgspec

from dagnats.client.firing import Firer
from dagnats.client.starting import Starter
from dagnats.definition.triggers import Trigger, parse_trigger
from dagnats.errors import InvalidInput
from dagnats.jetstream.kv import Entry
from dagnats.server.timer.service import until_released
from dagnats.server.timer.triggers.cron_triggers import Schedules
from dagnats.server.timer.triggers.debounce import Windows
from dagnats.server.timer.triggers.earlier_firings import EarlierFirings
from dagnats.server.timer.triggers.subject_triggers import Feed
from dagnats.store.definitions import Definitions
from dagnats.store.store import Store
from dagnats.store.triggers import TriggerStore, read_trigger

log = logging.getLogger(__name__)

_LOAD_WINDOW = 64  # small, so that checking many triggers delays no other duty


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
        self._schedules = Schedules(store, self._firer, self._earlier)
        self._feeds: dict[str, Feed] = {}

    async def run(self, release: asyncio.Event) -> None:
        watch = TriggerStore(self._store).bucket.watch(self._on_entry, capacity=lambda: _LOAD_WINDOW)
        try:
            await until_released(release, self._schedules.run(), self._settle_windows(watch.caught_up))
            watch.stop()
            await asyncio.gather(*(feed.finish() for feed in self._feeds.values()))
        finally:
            watch.stop()
            for feed in self._feeds.values():
                feed.stop()

    async def _settle_windows(self, loaded: asyncio.Event) -> None:
        await loaded.wait()
        await Windows(self._store, self._firer, self._earlier, self._feeds).run()

    def _on_entry(self, entry: Entry) -> None:
        trigger, feed = _active(entry), self._feeds.get(entry.key)
        self._schedules.set(entry.key, trigger, entry.time_ns)
        if trigger and feed and feed.trigger.subject == trigger.subject:
            feed.trigger = trigger
            return
        if feed:
            self._feeds.pop(entry.key).stop()
        if trigger and trigger.subject:
            self._feeds[entry.key] = Feed(
                self._store, self._firer, self._earlier, trigger, trigger.subject, entry.time_ns
            )
