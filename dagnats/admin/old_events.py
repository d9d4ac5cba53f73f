"""Removing the oldest of `EVENTS`, up to the first that a trigger or a waiter still needs."""

from dagnats.admin.retention import trim_stream
from dagnats.jetstream import api
from dagnats.jetstream.message import Stored
from dagnats.protocol import subjects, wire
from dagnats.protocol.times import DAY, parse_duration
from dagnats.store import event_cursor
from dagnats.store.layout import EVENTS_AGE_KEY
from dagnats.store.log_positions import ack_floor
from dagnats.store.store import Store
from dagnats.store.triggers import TriggerStore, last_event_key, read_trigger

_LOOKBACK_MAX = DAY


async def default_age(store: Store) -> int:
    """That of the release which made the store. The first gave none, which is 0."""
    config = (await api.request(store.connection, f"STREAM.INFO.{subjects.EVENTS}"))["config"]
    return parse_duration(config.get("metadata", {}).get(EVENTS_AGE_KEY, "0"))


async def remove_events(store: Store, age_ns: int, *, keep: int = 0, dry_run: bool = False) -> int:
    """Remove those that are at least that old, except the newest `keep`. Returns how many."""
    # In the order that a wait takes: the log, its waiter, the matcher's cursor.
    now_ns = store.clock.now_ns()
    limit_ns = min(now_ns - age_ns, await _unhandled_since(store, now_ns) - min(age_ns, _LOOKBACK_MAX))
    needs = _Needs()
    await needs.add_waiters(store)
    await needs.add_triggers(store)
    return await trim_stream(
        store, subjects.EVENTS, stored_by_ns=limit_ns, keep=keep, dry_run=dry_run, is_needed=needs.includes
    )


async def _unhandled_since(store: Store, now_ns: int) -> int:
    """A wait that began from then on may have no waiter yet."""
    oldest_ns = now_ns
    for shard in range(store.layout.shards):
        query = {"seq": await ack_floor(store, shard) + 1, "next_by_subj": f"history.{shard}.*"}
        if stored := await api.get_message(store.connection, subjects.HISTORY, **query):
            oldest_ns = min(oldest_ns, stored.time_ns - 1)
    return oldest_ns


class _Needs:
    """Events are needed by subject: after a sequence, or since a time."""

    def __init__(self) -> None:
        self._after_seq: dict[str, int] = {}
        self._since_ns: dict[str, int] = {}
        self._patterns: set[str] = set()

    async def add_waiters(self, store: Store) -> None:
        cursor = await event_cursor.read(store)
        async for stored in store.bucket(subjects.WAITERS).scan(fresh=True):
            try:
                waiter = wire.decode(wire.WAITER, stored.value)
            except wire.Unreadable:  # the matcher will make it again from its run's log
                self._add(">", since_ns=0)
                continue
            if stored.revision <= cursor.waiter_revision:
                self._add(f"event.{waiter.event_type}", after_seq=cursor.event_seq)
            else:
                self._add(f"event.{waiter.event_type}", since_ns=waiter.since_ns)

    async def add_triggers(self, store: Store) -> None:
        triggers = TriggerStore(store)
        async for entry in triggers.bucket.scan(fresh=True):
            trigger = read_trigger(entry)
            if trigger and trigger.enabled and trigger.subject and trigger.subject.is_durable:
                last = await triggers.state.get(last_event_key(entry.key))
                if seq := int(last.value) if last and last.value.isdigit() and len(last.value) <= 20 else 0:
                    self._add(trigger.subject.subject, after_seq=seq)
                else:
                    self._add(trigger.subject.subject, since_ns=entry.time_ns)

    def includes(self, event: Stored) -> bool:
        subject = event.message.subject
        return any(
            event.seq > self._after_seq.get(each, event.seq)
            or event.time_ns >= self._since_ns.get(each, event.time_ns + 1)
            for each in (subject, *(pattern for pattern in self._patterns if _matches(pattern, subject)))
        )

    def _add(self, pattern: str, *, after_seq: int | None = None, since_ns: int | None = None) -> None:
        if "*" in pattern or ">" in pattern:
            self._patterns.add(pattern)
        for bounds, bound in ((self._after_seq, after_seq), (self._since_ns, since_ns)):
            if bound is not None:
                bounds[pattern] = min(bound, bounds.get(pattern, bound))


def _matches(pattern: str, subject: str) -> bool:
    wanted, tokens = pattern.split("."), subject.split(".")
    if wanted[-1] == ">":
        wanted[-1:] = ["*"] * max(len(tokens) - len(wanted) + 1, 1)
    return len(wanted) == len(tokens) and all(
        each in ("*", token) for each, token in zip(wanted, tokens, strict=True)
    )
