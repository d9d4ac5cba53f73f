"""The events that debounced and batched triggers have accepted and not yet started a run for.

Each is one entry of `debounce_state`, under `{window}.{arrival}`, and carries the rule that it arrived
under. So any process can add one without a lock, and the entries alone say which belong together.
"""

import contextlib
import logging
from collections.abc import Callable, Sequence

import msgspec
from msgspec import Raw, Struct

from dagnats.definition import paths
from dagnats.definition.triggers import Batch, Debounce, Trigger
from dagnats.errors import Conflict
from dagnats.jetstream import api
from dagnats.jetstream.follower import Follower
from dagnats.jetstream.kv import Entry
from dagnats.jetstream.message import id_header
from dagnats.protocol import names, wire
from dagnats.protocol.versions import FIRST_RULES
from dagnats.store.store import Store

log = logging.getLogger(__name__)


class HeldEvent(Struct, omit_defaults=True, gc=False):
    trigger_id: str
    debounce: Debounce | None = None
    batch: Batch | None = None
    data: Raw = wire.ABSENT
    event_seq: int = 0  # if it came from the EVENTS stream
    event_ns: int = 0  # when that stream stored it


_HELD_EVENT = msgspec.json.Decoder(HeldEvent)


class HeldEvents:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._connection, self._bucket = store.connection, store.bucket("debounce_state")

    async def add(
        self, trigger: Trigger, arrival_id: str, data: Raw, event_seq: int = 0, event_ns: int = 0
    ) -> None:
        """Events that lack the trigger's key, or have null or "" for it, share one window."""
        rule = trigger.debounce or trigger.batch
        raw = paths.raw_at(data, rule.key) if rule and rule.key else None
        value = None if raw is None else paths.parse_json(raw)
        key = [] if value in (None, "") else [paths.text_form(value)]
        if self._store.rules == FIRST_RULES:  # a node that ignores it would find other groups
            event_ns = 0
        window = names.derived_id(trigger.id, wire.encode(rule).decode(), *key)
        held = wire.encode(HeldEvent(trigger.id, trigger.debounce, trigger.batch, data, event_seq, event_ns))
        with contextlib.suppress(Conflict):  # it is there already
            await self._bucket.put(f"{window}.{arrival_id}", held, expect=0, headers=id_header(arrival_id))

    def watch(self, on_held: Callable[[str, Entry, HeldEvent | None], None]) -> Follower:
        """Call `on_held` with the window of each present and future entry, in order of arrival.

        It gets None for one that holds no readable event.
        """

        def receive(entry: Entry) -> None:
            try:
                held = None if entry.deleted else wire.decode(_HELD_EVENT, entry.value)
            except wire.Unreadable as error:
                log.warning("the held event %s is unreadable and starts no run: %s", entry.key, error)
                held = None
            on_held(entry.key.partition(".")[0], entry, held)

        return self._bucket.watch(receive)

    async def newest_revision(self, window: str) -> int:
        entry = await self._bucket.get(f"{window}.*")
        return entry.revision if entry else 0

    async def read(self, window: str, revisions: Sequence[int]) -> list[Raw]:
        """The data of these events, less any that have expired."""
        stream, values = self._bucket.stream, {}
        if len(revisions) > 1:
            subject = f"{self._bucket.prefix}{window}.*"
            query = {"seq": revisions[0], "next_by_subj": subject, "batch": len(revisions)}
            page, _ = await api.read_page(self._connection, stream, **query)
            values = {stored.seq: stored.message.data for stored in page}
        for revision in revisions:  # what did not fit the page, or its replica lacks
            if revision not in values and (
                stored := await api.get_message(self._connection, stream, seq=revision)
            ):
                values[revision] = stored.message.data
        return [wire.decode(_HELD_EVENT, values[each]).data for each in revisions if each in values]

    async def drop(self, window: str, through: int) -> None:
        """Remove a window's events up to that revision, all at once."""
        request = {"filter": f"{self._bucket.prefix}{window}.*", "seq": through + 1}
        await api.request(self._connection, f"STREAM.PURGE.{self._bucket.stream}", request)
