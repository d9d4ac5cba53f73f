"""A shard's pull consumer: pinned to one client, with an ack that covers all before it."""

from dataclasses import dataclass

from dagnats.jetstream.message import Message
from dagnats.protocol import subjects
from tests.simulator.streams import matches


@dataclass(eq=False)
class _Pull:
    link: object
    reply: str
    pin: str
    left: int


class ShardConsumer:
    def __init__(self, stream, shard, loop):
        self.name = subjects.shard_consumer(shard)
        self.ack_floor = 0
        self.events = []
        self.pause = lambda: 0  # seconds before the next delivery
        self._filter, self._loop = f"history.{shard}.*", loop
        self._position = 0  # in `events`
        self._delivered = 0
        self._pin, self._pins_given = "", 0
        self._pulls = []
        self._silent_until = 0.0
        stream.listeners.append(self._on_stored)

    @property
    def is_acked(self):
        return not self.events or self.ack_floor >= self.events[-1].seq

    def fall_behind(self, seconds):
        """As behind a backlog: the log can be read further than it is delivered."""
        self._silent_until = self._loop.time() + seconds
        self._loop.call_later(seconds + 1e-6, self._deliver)

    def forget(self, stored):
        """It has left the stream. NATS takes that for an ack if it was delivered; then this is True."""
        if stored not in self.events:
            return False
        place = self.events.index(stored)
        del self.events[place]
        if was_delivered := place < self._position:
            self._position -= 1
            self.ack(stored.seq)
        return was_delivered

    def unpin(self):
        self._pin = ""

    def reset(self):
        self._position = sum(stored.seq <= self.ack_floor for stored in self.events)
        self._delivered = 0
        self.fall_behind(self.pause())

    def ack(self, seq):
        self.ack_floor = max(self.ack_floor, seq)

    def pull(self, link, reply, request):
        pull = _Pull(link, reply, request["id"], request["batch"])
        self._pulls.append(pull)
        if pull.pin and self._pin and pull.pin != self._pin:
            self._end(pull, "423 Nats-Pin-Id mismatch")
            return
        self._deliver()
        self._loop.call_later(request["expires"] / 1e9, self._end, pull, "408 Request Timeout")
        self._beat_later(pull, request["idle_heartbeat"] / 1e9)

    def _on_stored(self, stored):
        if matches(self._filter, stored.message.subject):
            self.events.append(stored)
            self._deliver()

    def _deliver(self):
        if self._loop.time() < self._silent_until:
            return
        while self._position < len(self.events) and (pull := self._next_pull()):
            stored = self.events[self._position]
            self._position += 1
            self._delivered += 1
            pull.left -= 1
            numbers = f"1.{stored.seq}.{self._delivered}.{stored.time_ns}.{len(self.events) - self._position}"
            headers = (stored.message.raw_headers or b"NATS/1.0\r\n\r\n")[:-2]
            headers += f"Nats-Pin-Id: {self._pin}\r\n\r\n".encode()
            reply = f"$JS.ACK.{subjects.HISTORY}.{self.name}.{numbers}"
            pull.link.answer(pull.reply, Message(stored.message.subject, reply, stored.message.data, headers))
            if not pull.left:
                self._end(pull, "409 Batch Completed")
            if pause := self.pause():
                self.fall_behind(pause)
                return

    def _next_pull(self):
        for pull in list(self._pulls):
            if not pull.link.listens_to(pull.reply):
                self._pulls.remove(pull)
            elif not self._pin and not pull.pin:
                self._pins_given += 1
                self._pin = pull.pin = f"pin{self._pins_given}"
                return pull
            elif pull.pin == self._pin:
                return pull
            elif pull.pin:
                self._end(pull, "423 Nats-Pin-Id mismatch")
        return None

    def _end(self, pull, status):
        if pull in self._pulls:
            self._pulls.remove(pull)
            pull.link.answer_status(pull.reply, status, {"Nats-Pending-Messages": pull.left})

    def _beat_later(self, pull, interval):
        def beat():
            if pull in self._pulls:
                pull.link.answer_status(
                    pull.reply, "100 Idle Heartbeat", {"Nats-Last-Consumer": self._delivered}
                )
                self._beat_later(pull, interval)

        if pull in self._pulls:
            self._loop.call_later(interval, beat)
