"""The two indexes of event matching: waiters by what they wait for, and recent events by what they hold."""

import heapq
import sys
from collections import deque
from collections.abc import Iterator

from msgspec import Raw, Struct

from dagnats.definition import paths
from dagnats.protocol import events, wire

_GENERATIONS = 4
_GENERATION_EVENTS = 4096
_GENERATION_BYTES = 2 << 20


class Event(Struct, gc=False):
    type: str
    time_ns: int
    body: bytes


class Waiting(Struct, gc=False):
    """A `wire.Waiter` in less memory. With an empty `path` and `text` it matches any JSON."""

    key: str
    revision: int
    event_type: str
    path: str
    text: str
    since_ns: int
    until_ns: int
    attempt: int
    action: str  # as in `wire.Waiter`

    @classmethod
    def of(cls, waiter: wire.Waiter, revision: int) -> "Waiting":
        path, text = (waiter.match.left, waiter.match.right) if waiter.match else ("", "")
        return cls(
            waiter.key,
            revision,
            sys.intern(waiter.event_type),
            sys.intern(path),
            text,
            waiter.since_ns,
            waiter.until_ns,
            waiter.attempt,
            sys.intern(waiter.action),
        )

    def counts(self, event: Event) -> bool:
        return self.since_ns <= event.time_ns and (not self.until_ns or event.time_ns <= self.until_ns)

    def outcome(self, event: Event, timestamp: str = "") -> wire.Event:
        """What the run's log gets when `event` has matched."""
        run_id, step_id = self.run_and_step
        if self.action == "compensate":  # the engine reads this payload, so it is never the sender's
            return wire.Event(events.COMPENSATION_REQUESTED, run_id, "", timestamp, wire.COMPENSATION_BY_USER)
        if self.action == "cancel":
            return wire.Event(events.WORKFLOW_CANCELLED, run_id, "", timestamp, Raw(event.body))
        return wire.Event(events.WAIT_MATCHED, run_id, step_id, timestamp, Raw(event.body), self.attempt)

    @property
    def run_and_step(self) -> tuple[str, str]:
        run_id, _, step_id = self.key[len(self.event_type) + 1 :].partition(".")
        return run_id, step_id


def _text_at(value: object, path: str) -> str | None:
    found = paths.lookup(value, path) if path else value
    if found is paths.MISSING:
        return None
    return paths.text_form(found) if path else ""


class WaiterIndex:
    """Matching an event costs one lookup for each path that its type's waiters use."""

    def __init__(self) -> None:
        self.by_key: dict[str, Waiting] = {}
        # By type, path and text. Most texts have one waiter, which is not worth a dict.
        self._by_match: dict[str, dict[str, dict[str, Waiting | dict[str, Waiting]]]] = {}
        # A waiter that leaves stays in this heap until it surfaces, or such entries are the most.
        self._deadlines: list[tuple[int, str]] = []

    def add(self, waiter: Waiting) -> None:
        self.by_key[waiter.key] = waiter
        if waiter.until_ns:
            heapq.heappush(self._deadlines, (waiter.until_ns, waiter.key))
        by_text = self._by_match.setdefault(waiter.event_type, {}).setdefault(waiter.path, {})
        present = by_text.setdefault(waiter.text, waiter)
        if isinstance(present, dict):
            present[waiter.key] = waiter
        elif present is not waiter:
            by_text[waiter.text] = {present.key: present, waiter.key: waiter}

    def discard(self, key: str) -> None:
        waiter = self.by_key.pop(key, None)
        if waiter is None:
            return
        if len(self._deadlines) > 2 * len(self.by_key):
            self._deadlines = [(each.until_ns, each.key) for each in self.by_key.values() if each.until_ns]
            heapq.heapify(self._deadlines)
        by_path = self._by_match[waiter.event_type]
        by_text = by_path[waiter.path]
        present = by_text[waiter.text]
        if isinstance(present, dict) and len(present) > 1:
            del present[key]
            return
        del by_text[waiter.text]
        if not by_text:
            del by_path[waiter.path]
        if not by_path:
            del self._by_match[waiter.event_type]

    def take_matches(self, event: Event) -> list[Waiting]:
        by_path = self._by_match.get(event.type)
        if by_path is None:
            return []
        value = paths.parse_json(event.body)
        candidates: list[Waiting] = []
        for path, by_text in by_path.items():
            text = _text_at(value, path)
            if text is not None and (present := by_text.get(text)) is not None:
                candidates.extend(present.values() if isinstance(present, dict) else [present])
        matches = [waiter for waiter in candidates if waiter.counts(event)]
        for waiter in matches:
            self.discard(waiter.key)
        return matches

    def next_to_expire(self) -> Waiting | None:
        while self._deadlines:
            until_ns, key = self._deadlines[0]
            if (waiter := self.by_key.get(key)) and waiter.until_ns == until_ns:
                return waiter
            heapq.heappop(self._deadlines)
        return None

    def take_expired(self, before_ns: int) -> list[Waiting]:
        expired = []
        while (waiter := self.next_to_expire()) and waiter.until_ns < before_ns:
            self.discard(waiter.key)
            expired.append(waiter)
        return expired


class _Generation:
    def __init__(self) -> None:
        self.count = self.size = self.newest_ns = 0
        self._by_type: dict[str, list[Event]] = {}
        # By type and path, built when first asked for: how many events are in it, and those by text.
        self._indexes: dict[tuple[str, str], tuple[int, dict[str, list[Event]]]] = {}

    def add(self, event: Event) -> None:
        self._by_type.setdefault(event.type, []).append(event)
        self.count += 1
        self.size += len(event.body)
        self.newest_ns = max(self.newest_ns, event.time_ns)

    def matches(self, waiter: Waiting) -> Iterator[Event]:
        events = self._by_type.get(waiter.event_type)
        if not events or self.newest_ns < waiter.since_ns:
            return iter(())
        indexed, by_text = self._indexes.get((waiter.event_type, waiter.path), (0, {}))
        for event in events[indexed:]:
            if (text := _text_at(paths.parse_json(event.body), waiter.path)) is not None:
                by_text.setdefault(text, []).append(event)
        self._indexes[waiter.event_type, waiter.path] = len(events), by_text
        return (event for event in by_text.get(waiter.text, ()) if waiter.counts(event))


class RecentEvents:
    """Every event that was seen and stored at or after `complete_from_ns`. The oldest are evicted."""

    def __init__(self, complete_from_ns: int) -> None:
        self.complete_from_ns = complete_from_ns
        self._generations = deque([_Generation()])

    def add(self, event: Event) -> None:
        newest = self._generations[-1]
        newest.add(event)
        if newest.count >= _GENERATION_EVENTS or newest.size >= _GENERATION_BYTES:
            self._generations.append(_Generation())
            if len(self._generations) > _GENERATIONS:
                dropped = self._generations.popleft()
                self.complete_from_ns = max(self.complete_from_ns, dropped.newest_ns + 1)

    def earliest_match(self, waiter: Waiting) -> Event | None:
        return next((event for each in self._generations for event in each.matches(waiter)), None)
