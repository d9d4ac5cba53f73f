"""Finding the attempts that were delivered more than once, as after a worker's crash."""

import contextlib

from msgspec import Struct

from dagnats.protocol import events, functions, wire

_STARTS = (events.STEP_STARTED, events.FUNCTION_RELEASED)


class Repeated(Struct):
    step_id: str
    attempt: int
    deliveries: int
    workers: list[str]  # those that left a trace in the log


class Deliveries:
    def __init__(self) -> None:
        self._attempts: dict[tuple[str, int, int | None], Repeated] = {}

    def note(self, event: wire.Event) -> None:
        """Only the worker's own count tells a lost delivery from a return after a pause."""
        if event.type not in _STARTS:
            return
        key = event.step_id, event.attempt_number, event.iteration
        found = self._attempts.setdefault(key, Repeated(event.step_id, event.attempt_number, 1, []))
        with contextlib.suppress(wire.Unreadable):
            lost = wire.decode(functions.RELEASE, event.payload).lost_deliveries if event.payload else 0
            found.deliveries = max(found.deliveries, lost + 1)
        if event.worker_id and event.worker_id not in found.workers:
            found.workers.append(event.worker_id)

    def repeated(self) -> list[Repeated]:
        return [each for each in self._attempts.values() if each.deliveries > 1]
