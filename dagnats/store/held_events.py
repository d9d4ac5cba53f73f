"""The events that debounced and batched triggers have accepted and not yet started a run for.

Each is one entry of `debounce_state`, under `{window}.{arrival}`, and carries the rule that it arrived
under. So any process can add one without a lock, and the entries alone say which belong together.
"""

import contextlib
from collections.abc import Callable, Sequence

import msgspec
from msgspec import Raw, Struct

from dagnats.dag import paths
from dagnats.dag.triggers import Batch, Debounce, Trigger
from dagnats.errors import Conflict
from dagnats.protocol import names, wire
from dagnats.store import jetstream
from dagnats.store.follower import Follower
from dagnats.store.kv import Entry
from dagnats.store.message import id_header
from dagnats.store.store import Store


class HeldEvent(Struct, omit_defaults=True, gc=False):
    trigger_id: str
    debounce: Debounce | None = None
    batch: Batch | None = None
    data: Raw = wire.ABSENT
    event_seq: int = 0  # if it came from the EVENTS stream


_HELD = msgspec.json.Decoder(HeldEvent)


class HeldEvents:
    def __init__(self, store: Store) -> None:
        self._connection, self._bucket = store.connection, store.bucket("debounce_state")

    async def add(self, trigger: Trigger, arrival_id: str, data: Raw, event_seq: int = 0) -> None:
        """Events that lack the trigger's key share one window."""
        rule = trigger.debounce or trigger.batch
        value = paths.raw_at(data, rule.key) if rule and rule.key else None
        key = [] if value is None else [paths.text_form(paths.parse_json(value))]
        window = names.derived_id(trigger.id, wire.encode(rule).decode(), *key)
        held = wire.encode(HeldEvent(trigger.id, trigger.debounce, trigger.batch, data, event_seq))
        with contextlib.suppress(Conflict):  # it is there already
            await self._bucket.put(f"{window}.{arrival_id}", held, expect=0, headers=id_header(arrival_id))

    def watch(self, on_held: Callable[[str, Entry, HeldEvent], None]) -> Follower:
        """Call `on_held` with the window of each present and future event, in order of arrival."""

        def receive(entry: Entry) -> None:
            window = entry.key.partition(".")[0]
            with contextlib.suppress(wire.Unreadable):
                on_held(window, entry, wire.decode(_HELD, entry.value))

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
            page, _ = await jetstream.read_page(self._connection, stream, **query)
            values = {stored.seq: stored.message.data for stored in page}
        for revision in revisions:  # what the page had no room for, or its replica lacks
            if revision not in values and (
                stored := await jetstream.get_message(self._connection, stream, seq=revision)
            ):
                values[revision] = stored.message.data
        return [wire.decode(_HELD, values[each]).data for each in revisions if each in values]

    async def drop(self, window: str, through: int) -> None:
        """Remove a window's events up to that revision, all at once."""
        request = {"filter": f"{self._bucket.prefix}{window}.*", "seq": through + 1}
        await jetstream.api(self._connection, f"STREAM.PURGE.{self._bucket.stream}", request)
