"""Debounce and batch: which held events make one run, and when.

Groups follow from the order and the stored times of the events alone. A successor so finds the same groups,
and the same run ids, as a process that died between starting a run and removing its events.
"""

import contextlib
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass

from msgspec import Raw

from dagnats.client.firing import Firer
from dagnats.definition.triggers import Batch, Debounce
from dagnats.errors import InvalidInput, NotFound
from dagnats.jetstream.kv import Entry
from dagnats.protocol import wire
from dagnats.protocol.names import derived_id
from dagnats.protocol.times import MILLISECOND
from dagnats.server.timer.triggers.earlier_firings import EarlierFirings
from dagnats.server.timer.triggers.job_scheduler import JobScheduler
from dagnats.server.timer.triggers.subject_triggers import SubjectTrigger
from dagnats.store.store import Store
from dagnats.store.trigger_events import HeldEvent, HeldEvents
from dagnats.store.triggers import TriggerStore, UnreadableTrigger

_ENVELOPE_BYTES = 2048
_MAX_SUPERSEDED = 256
_LAG_WAIT_NS = 20 * MILLISECOND


@dataclass(slots=True)
class _Group:
    trigger_id: str
    rule: Debounce | Batch
    first_ns: int
    revisions: list[int]  # of the events that its run gets
    last_ns: int = 0
    held_ns: int = 0  # when the last was put in the bucket
    due_ns: int = 0
    size: int = 0  # bytes of a batch, or events of a debounce that are still stored
    event_seq: int = 0
    closed: bool = False

    def add(self, entry: Entry, held: HeldEvent) -> None:
        self.last_ns, self.held_ns, self.event_seq = _arrival(entry, held), entry.time_ns, held.event_seq
        if isinstance(self.rule, Batch):
            self.revisions.append(entry.revision)
            self.size += _size_of(held)
            self.due_ns = self.first_ns + self.rule.timeout
            self.closed = len(self.revisions) >= self.rule.max_size
        else:
            self.revisions = [entry.revision]
            self.size += 1
            self.due_ns = self.last_ns + self.rule.period
            if self.rule.timeout:
                self.due_ns = min(self.due_ns, self.first_ns + self.rule.timeout)

    @property
    def needs_trimming(self) -> bool:
        """With a timeout, a successor needs all events to find the same group."""
        return isinstance(self.rule, Debounce) and not self.rule.timeout and self.size > _MAX_SUPERSEDED


def _arrival(entry: Entry, held: HeldEvent) -> int:
    return held.event_ns or entry.time_ns


def _size_of(held: HeldEvent) -> int:
    return len(held.data or wire.NULL) + 1


class EventWindows:
    """`subject_triggers` has those of the present subject triggers, by id."""

    def __init__(
        self,
        store: Store,
        firer: Firer,
        earlier: EarlierFirings,
        subject_triggers: Mapping[str, SubjectTrigger],
    ) -> None:
        self._store, self._firer, self._earlier, self._subject_triggers = (
            store,
            firer,
            earlier,
            subject_triggers,
        )
        self._held, self._triggers = HeldEvents(store), TriggerStore(store)
        self._windows: dict[str, deque[_Group]] = {}
        self._scheduler = JobScheduler(store.clock, self._fire_if_due)
        self._seen = 0

    async def run(self) -> None:
        follower = self._held.watch(self._on_held)
        try:
            await self._scheduler.run()
        finally:
            follower.stop()

    def _on_held(self, window: str, entry: Entry, held: HeldEvent | None) -> None:
        self._seen = entry.revision
        if held is None or (rule := held.debounce or held.batch) is None:
            return
        groups = self._windows.setdefault(window, deque())
        if groups and not self._fits(groups[-1], entry, held):
            groups[-1].closed = True
        if not groups or groups[-1].closed:
            groups.append(_Group(held.trigger_id, rule, _arrival(entry, held), []))
        groups[-1].add(entry, held)
        self._plan(window)

    def _fits(self, group: _Group, entry: Entry, held: HeldEvent) -> bool:
        capacity = self._store.connection.max_payload - _ENVELOPE_BYTES
        return _arrival(entry, held) < group.due_ns and (
            not held.batch or group.size + _size_of(held) <= capacity
        )

    def _plan(self, window: str) -> None:
        if groups := self._windows[window]:
            first = groups[0]
            self._scheduler.wake(
                window, first.last_ns if first.closed or first.needs_trimming else first.due_ns
            )
        else:
            del self._windows[window]
            self._scheduler.forget(window)

    async def _fire_if_due(self, window: str) -> None:
        if window not in self._windows:
            return
        group, now_ns = self._windows[window][0], self._store.clock.now_ns()
        if not group.closed and group.due_ns <= now_ns:
            due_ns = group.due_ns
            if await self._lags(window, group.trigger_id, due_ns):
                self._scheduler.wake(window, now_ns + _LAG_WAIT_NS)
                return
            group.closed |= group.due_ns == due_ns
        subject_trigger = self._subject_triggers.get(group.trigger_id)
        if (
            (group.closed or group.needs_trimming)
            and subject_trigger
            and subject_trigger.may_repeat(group.event_seq)
        ):
            self._scheduler.wake(window, now_ns + _LAG_WAIT_NS)
            return
        if group.closed:
            await self._fire(window, group)
            await self._held.drop(window, group.revisions[-1])
            self._windows[window].popleft()
        elif group.needs_trimming:
            group.size = 1
            await self._held.drop(window, group.revisions[-1] - 1)
        self._plan(window)

    async def _lags(self, window: str, trigger_id: str, due_ns: int) -> bool:
        """Whether an event that came in time may be unread, in the stream or else in the bucket."""
        if (
            subject_trigger := self._subject_triggers.get(trigger_id)
        ) and not await subject_trigger.has_passed(due_ns):
            return True
        return await self._held.newest_revision(window) > self._seen

    async def _fire(self, window: str, group: _Group) -> None:
        try:
            trigger, _ = await self._triggers.get(group.trigger_id)
        except UnreadableTrigger:
            raise  # its events stay until it is replaced or deleted
        except NotFound:
            return
        firing_id = derived_id("window", window, str(group.revisions[-1]), str(group.held_ns))
        if firing_id in await self._earlier.run_ids(trigger.id, group.held_ns):
            return
        if not trigger.enabled:
            reason = "the trigger was disabled while it held events"
            await self._firer.skip(trigger, firing_id, group.last_ns, reason)
        elif items := await self._held.read(window, group.revisions):
            is_batch = isinstance(group.rule, Batch)
            data = Raw(wire.encode([item or None for item in items])) if is_batch else items[0]
            with contextlib.suppress(InvalidInput, NotFound):
                await self._firer.fire(trigger, firing_id, group.last_ns, data)
