"""External events and those who wait for them, matched by the timer process's own indexes."""

from collections.abc import Callable

from dagnats.protocol import wire
from dagnats.server.timer.waiters import Event, RecentEvents, WaiterIndex, Waiting
from dagnats.testing.clock import Clock


class Matching:
    def __init__(self, clock: Clock, append: Callable[[wire.Event], None]) -> None:
        self._clock, self._append = clock, append
        self._waiters = WaiterIndex()
        self._recent = RecentEvents(0)

    def send(self, name: str, body: bytes) -> None:
        event = Event(name, self._clock.now, body)
        self._recent.add(event)
        for waiting in self._waiters.take_matches(event):
            self._append(waiting.outcome(event))

    def wait(self, waiter: wire.Waiter) -> None:
        waiting = Waiting.of(waiter, 0)
        # An earlier event may bear this very instant, and on a server would have been too early.
        looks_back = waiter.since_ns < self._clock.now
        if looks_back and (event := self._recent.earliest_match(waiting)):
            self._append(waiting.outcome(event))
        else:
            self._waiters.add(waiting)

    def stop_waiting(self, key: str) -> None:
        self._waiters.discard(key)
