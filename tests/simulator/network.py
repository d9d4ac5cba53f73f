"""The real `Connection`, with its socket replaced by a link to the fake server.

Like TCP, a link keeps order in each direction. What it loses stands for what a cluster drops inside.
Each stream confirms in its own time, so a confirmation may come after the delivery that its message caused.
"""

import contextvars
import math

from dagnats.jetstream.connection import Connection, NatsOptions
from dagnats.jetstream.message import Message

_TICK_SECONDS = 1e-6


class Link(Connection):
    def __init__(self, server, dice, name, context=None):
        super().__init__(NatsOptions())
        self.name = name
        self.is_dead = False
        self.latency = 0.002
        self.confirmation_delay = 0.002
        self.loss = 0  # percent
        self.before_write = lambda message: None  # it may end the process
        self.sent_until = self._received_until = 0.0  # when the last message on its way arrives
        self._server, self._dice = server, dice
        self.max_payload, self.server_version = server.max_payload, "fake"
        self._context = context or contextvars.Context()  # that of its process
        self._confirmed_until = {}  # by stream
        self._session = 0
        self._interest = {}  # the server's view: the subscription id of each subject
        server.links.append(self)

    # Faults

    async def connect(self):
        await self._on_connected()

    async def disconnect(self):
        """All that is on its way is lost."""
        self._session += 1
        self._interest = {}
        self._on_disconnected()

    async def close(self):
        self._write()
        self.connected = False

    def die(self, noticed_after):
        """What has been written still arrives. The server goes on sending until it notices."""
        self.connected, self.is_dead = False, True
        self._callbacks.clear()
        self._loop.call_later(noticed_after, self._server.links.remove, self, context=self._server.context)

    def stall(self, seconds, *, sending, receiving):
        until = self._loop.time() + seconds
        self.sent_until = max(self.sent_until, until if sending else -math.inf)
        self._received_until = max(self._received_until, until if receiving else -math.inf)

    # The server's side

    def listens_to(self, subject):
        return self._sid_of(subject) is not None and self in self._server.links

    def answer(self, subject, *messages):
        if not self._dice.chance(self.loss):
            self.deliver(subject, messages)

    def confirm(self, stream, message):
        due = self._loop.time() + self._dice.seconds(self.confirmation_delay)
        due = self._confirmed_until[stream] = max(due, self._confirmed_until.get(stream, 0)) + _TICK_SECONDS
        self._loop.call_at(due, self.answer, message.subject, message)

    def answer_status(self, subject, status, headers):
        lines = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
        self.answer(subject, Message(subject, "", b"", f"NATS/1.0 {status}\r\n{lines}\r\n".encode()))

    def deliver(self, subject, messages):
        if (sid := self._sid_of(subject)) is not None:
            self._received_until = self._arrival_after(self._received_until)
            self._loop.call_at(
                self._received_until, self._hand_over, self._session, sid, messages, context=self._context
            )

    def _sid_of(self, subject):
        return self._interest.get(subject) or self._interest.get(subject.rpartition(".")[0] + ".*")

    def _hand_over(self, session, sid, messages):
        for message in messages:
            if session == self._session and (callback := self._callbacks.get(sid)):
                callback(message)

    def _pong(self, session):
        if session == self._session and not self.is_dead:
            self.on_pong()

    def _arrival_after(self, earlier):
        return max(self._loop.time() + self._dice.seconds(self.latency), earlier) + _TICK_SECONDS

    # The client's side

    def _write_to_socket(self, data):
        frames = []
        for frame in _frames(data):
            if isinstance(frame, Message):
                self.before_write(frame)
                if not self.connected:
                    break
                if self._dice.chance(self.loss):
                    continue
            frames.append(frame)
        self.sent_until = self._arrival_after(self.sent_until)
        self._loop.call_at(self.sent_until, self._arrive, self._session, frames, context=self._server.context)

    def _arrive(self, session, frames):
        for frame in frames if session == self._session else ():
            match frame:
                case Message():
                    self._server.receive(self, frame)
                case [b"SUB", subject, *_, sid]:
                    self._interest[subject.decode()] = sid
                case [b"PING"]:
                    self._received_until = self._arrival_after(self._received_until)
                    self._loop.call_at(self._received_until, self._pong, session, context=self._context)
                case [b"UNSUB", sid]:
                    self._interest = {
                        subject: each for subject, each in self._interest.items() if each != sid
                    }


def _frames(data):
    """Each published message, and the words of any other line."""
    position = 0
    while position < len(data):
        start = data.index(b"\r\n", position) + 2
        words, position = data[position:start].split(), start
        if words[0] not in (b"PUB", b"HPUB"):
            yield words
            continue
        has_headers = words[0] == b"HPUB"
        body, end = start + (int(words[-2]) if has_headers else 0), start + int(words[-1])
        reply = words[2].decode() if len(words) == 4 + has_headers else ""
        yield Message(words[1].decode(), reply, data[body:end], data[start:body])
        position = end + 2
