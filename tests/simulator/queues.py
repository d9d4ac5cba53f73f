"""A pull consumer of tasks: each is acked by itself, and comes again after a NAK or its ack wait."""

from collections import Counter
from dataclasses import dataclass

import orjson

from dagnats.jetstream.message import Message
from dagnats.protocol.times import format_time
from tests.simulator.streams import matches


@dataclass(eq=False)
class _Pull:
    link: object
    reply: str
    left: int
    expiry: object = None


class TaskConsumer:
    def __init__(self, server, stream, name, config):
        self.stream, self.name, self.config = stream, name, config
        self._server, self._loop = server, server.loop
        self._created = format_time(self._loop.time_ns())
        self._passed = 0  # the stream sequence that it has come to
        self._delivered = 0
        self._counts = Counter()  # of deliveries, by stream sequence
        self._pending = {}  # by stream sequence: the timer that has it delivered again
        self._due_again = []
        self._pulls = []
        self._waking = self._expiring = None
        stream.listeners.append(self._on_stored)
        self._note_activity()

    def info(self):
        delivered = {"stream_seq": self._passed, "consumer_seq": self._delivered}
        return {
            "name": self.name,
            "config": self.config,
            "created": self._created,
            "delivered": delivered,
            "num_pending": sum(
                s.seq > self._passed and self._wants(s) for s in self.stream.messages.values()
            ),
            "num_waiting": len(self._pulls),
            "num_ack_pending": sum(seq in self.stream.messages for seq in self._pending),
        }

    def delete(self):
        del self._server.task_consumers[self.stream.name, self.name]
        self.stream.listeners.remove(self._on_stored)
        for pull in list(self._pulls):
            self._end(pull, "409 Consumer Deleted")
        if self._expiring:
            self._expiring.cancel()

    def pull(self, link, reply, request):
        pull = _Pull(link, reply, request["batch"])
        pull.expiry = self._loop.call_later(request["expires"] / 1e9, self._end, pull, "408 Request Timeout")
        self._pulls.append(pull)
        self._note_activity()
        self._deliver()

    def ack(self, seq, body):
        self._note_activity()
        if body in (b"", b"+ACK") or body.startswith(b"+TERM"):
            if timer := self._pending.pop(seq, None):
                timer.cancel()
            if self.stream.config["retention"] == "workqueue":
                self.stream.delete(seq)
        elif seq not in self._pending:
            return
        elif body == b"+WPI":  # too late for one that already waits for a pull
            self._deliver_again_after(seq, self.config["ack_wait"])
        else:
            self._deliver_again_after(seq, orjson.loads(body.removeprefix(b"-NAK") or b"{}").get("delay", 0))

    def _wants(self, stored):
        filters = self.config.get("filter_subjects") or [self.config["filter_subject"]]
        return any(matches(each, stored.message.subject) for each in filters)

    def _on_stored(self, stored):
        # A consumer runs beside its stream, so a delivery races with the confirmation of its publish.
        if self._pulls and not self._waking and self._wants(stored):
            self._waking = self._loop.call_later(self._server.dice.seconds(0.002), self._wake)

    def _wake(self):
        self._waking = None
        self._deliver()

    def _deliver(self):
        while self._pulls:
            pull = self._pulls[0]
            if not pull.link.listens_to(pull.reply):
                self._pulls.pop(0)
                self._note_activity()
                continue
            if not (stored := self._next()):
                return
            self._delivered += 1
            self._counts[stored.seq] += 1
            self._deliver_again_after(stored.seq, self.config["ack_wait"])
            numbers = f"{self._counts[stored.seq]}.{stored.seq}.{self._delivered}.{stored.time_ns}.0"
            message, reply = stored.message, f"$JS.ACK.{self.stream.name}.{self.name}.{numbers}"
            pull.link.answer(pull.reply, Message(message.subject, reply, message.data, message.raw_headers))
            pull.left -= 1
            self._pulls.append(self._pulls.pop(0))  # open pulls take turns
            if not pull.left:
                self._end(pull, "409 Batch Completed")

    def _next(self):
        while self._due_again:
            seq = self._due_again.pop(0)
            if seq in self._pending and seq in self.stream.messages:
                return self.stream.messages[seq]
        while self._passed < self.stream.last_seq:  # also over holes, and the tasks of other queues
            self._passed += 1
            if (stored := self.stream.messages.get(self._passed)) and self._wants(stored):
                return stored
        return None

    def _deliver_again_after(self, seq, nanoseconds):
        def come_due():
            if seq not in self._due_again:
                self._due_again.append(seq)
                self._deliver()

        if timer := self._pending.get(seq):
            timer.cancel()
        self._pending[seq] = self._loop.call_later(nanoseconds / 1e9, come_due)

    def _end(self, pull, status):
        if pull in self._pulls:
            self._pulls.remove(pull)
            pull.expiry.cancel()
            pull.link.answer_status(pull.reply, status, {"Nats-Pending-Messages": pull.left})
            self._note_activity()

    def _note_activity(self):
        if self._expiring:
            self._expiring.cancel()
        if (threshold := self.config.get("inactive_threshold")) and not self._pulls:
            self._expiring = self._loop.call_later(threshold / 1e9, self.delete)
