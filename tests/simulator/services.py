"""The timer process's services and an approver, each late and at least once."""

from functools import partial

from msgspec import Raw

from dagnats.protocol import events, gates, subjects, timers, wire
from dagnats.protocol.times import SECOND
from tests.simulator.clients import cancel_with_compensation
from tests.simulator.streams import is_marker


def start_services(world):
    server = world.server
    server.streams[subjects.TIMERS].listeners.append(partial(_arm_timer, world))
    server.bucket("event_waiters").listeners.append(partial(_match, world))
    server.bucket("approval_tokens").listeners.append(partial(_decide, world))
    limiter = _Limiter(world)
    for name in (gates.RUN_TICKETS, gates.TASK_TICKETS):
        server.bucket(name).listeners.append(limiter.on_ticket)


def _arm_timer(world, stored):
    timer = wire.decode(wire.TIMER, stored.message.data)

    def fire():
        if world.server.streams[subjects.TIMERS].delete(stored.seq):
            world.tell(timers.fired(timer), timers.message_id(timer))

    world.loop.call_later(max(timer.due_ns - world.loop.time_ns(), 0) / SECOND, fire)


def _match(world, stored):
    if is_marker(stored) or world.dice.chance(50):
        return
    waiter = wire.decode(wire.WAITER, stored.message.data)
    event = wire.Event(events.WAIT_MATCHED, waiter.run_id, waiter.step_id, "", Raw(b"{}"), waiter.attempt)
    if waiter.action == "compensate":
        event = cancel_with_compensation(waiter.run_id)
    elif waiter.action:
        event = wire.Event(events.WORKFLOW_CANCELLED, waiter.run_id)
    delay = world.dice.seconds(8)
    if not waiter.until_ns or world.loop.time_ns() + delay * SECOND <= waiter.until_ns:
        world.loop.call_later(delay, world.tell, event, f"{waiter.key}.{stored.seq}")


def _decide(world, stored):
    if is_marker(stored) or world.dice.chance(25):
        return
    asked = wire.decode(wire.APPROVAL_REQUEST, stored.message.data)
    kind = events.APPROVAL_REJECTED if world.dice.chance(25) else events.APPROVAL_GRANTED
    event = wire.Event(kind, asked.run_id, asked.step_id, attempt_number=asked.attempt)
    world.loop.call_later(world.dice.seconds(3), world.tell, event, f"decision.{stored.seq}")


class _Limiter:
    """Slots and locks are real, so that one that is never given back holds up the other runs."""

    def __init__(self, world):
        self._world = world
        self._waiting, self._granted = {}, {}

    def on_ticket(self, stored):
        key = stored.message.subject
        self._waiting.pop(key, None)
        self._granted.pop(key, None)
        if not is_marker(stored):
            self._waiting[key] = wire.decode(gates.TICKET, stored.message.data), stored.seq
        for key, (ticket, revision) in list(self._waiting.items()):
            if kind := self._verdict(ticket):
                del self._waiting[key]
                if kind == events.SLOT_GRANTED:
                    self._granted[key] = ticket
                verdict = Raw(wire.encode(gates.Verdict(ticket.number)))
                self._world.tell(
                    wire.Event(kind, ticket.run_id, ticket.step_id, "", verdict), f"{key}.{revision}"
                )

    def _verdict(self, ticket):
        holders = [each for each in self._granted.values() if ticket.lock and each.lock == ticket.lock]
        if holders and ticket.lock.mode == "skip":
            return events.SLOT_DENIED
        for holder in holders:
            self._world.tell(
                wire.Event(events.WORKFLOW_CANCELLED, holder.run_id), f"{holder.run_id}.superseded"
            )
        taken = sum(each.gate == ticket.gate for each in self._granted.values())
        return "" if ticket.gate and taken >= ticket.limit else events.SLOT_GRANTED
