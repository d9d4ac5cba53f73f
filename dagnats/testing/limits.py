"""Slots, rates and singleton locks, decided by the timer process's own `LimitAllocator`."""

from collections.abc import Callable

from msgspec import Raw

from dagnats.definition.model import Definition
from dagnats.protocol import events, gates, wire
from dagnats.server.timer.limit_allocator import LimitAllocator, Request
from dagnats.testing.clock import Alarm, Clock


class Limits:
    def __init__(self, clock: Clock, append: Callable[[wire.Event], None]) -> None:
        self._clock, self._append = clock, append
        self._allocator = LimitAllocator()
        self._requests: dict[str, Request] = {}
        self._refill: Alarm | None = None
        self._registered_ns = 0

    def register(self, definition: Definition) -> None:
        # On a server no two registrations bear the same instant.
        self._registered_ns = max(self._clock.now, self._registered_ns + 1)
        self._allocator.register(definition.name, definition, self._registered_ns)
        self.decide()

    def acquire(self, ticket: gates.Ticket) -> None:
        key = gates.ticket_key(ticket.run_id, ticket.step_id, ticket.number)
        # The count stands for a revision: it keeps the items of a map in their order.
        request = self._requests[key] = Request(key, ticket, len(self._requests) + 1)
        self._allocator.acquire(request)

    def release(self, run_id: str, step_id: str, number: int) -> None:
        if request := self._requests.pop(gates.ticket_key(run_id, step_id, number), None):
            self._allocator.release(request)

    def decide(self) -> None:
        decisions = self._allocator.decide(self._clock.now)
        for run_id in decisions.cancelled_runs:
            self._append(wire.Event(events.WORKFLOW_CANCELLED, run_id))
        for request in decisions.requests:
            if request.passed or request.denied_by:
                ticket = request.ticket
                verdict = Raw(wire.encode(gates.Verdict(ticket.number, request.denied_by)))
                kind = events.SLOT_GRANTED if request.passed else events.SLOT_DENIED
                self._append(wire.Event(kind, ticket.run_id, ticket.step_id, payload=verdict))
        if self._refill:
            self._refill.cancel()
        due = self._allocator.wake_ns
        self._refill = None if due is None else self._clock.call_at(due, self.decide)
