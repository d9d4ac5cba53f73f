"""A NATS message, and headers as the text that goes on the wire."""

from collections.abc import Mapping
from functools import lru_cache

from msgspec import Struct

_CONTROLS = dict.fromkeys([*range(32), 127], " ")


def header_lines(headers: Mapping[str, str]) -> str:
    """Header lines for `publish`. A value may be any text; empty values are left out."""
    lines = ""
    for name, value in headers.items():
        if value:
            if not value.isprintable():
                value = value.translate(_CONTROLS).encode(errors="replace").decode()
            lines += f"{name}: {value}\r\n"
    return lines


def id_header(message_id: str) -> str:
    """For ids made of checked names."""
    return f"Nats-Msg-Id: {message_id}\r\n"


def expect_header(sequence: int) -> str:
    """Store the message only if this is the last sequence on its subject; 0 for an unused subject."""
    return f"Nats-Expected-Last-Subject-Sequence: {sequence}\r\n"


@lru_cache(maxsize=256)
def _marker_of(name: str) -> bytes:
    return b"\r\n%b:" % name.encode()


class Message(Struct, gc=False):
    subject: str
    reply: str
    data: bytes
    raw_headers: bytes  # parsed on demand: most are never read

    @property
    def status(self) -> int:
        """The code of a status message from the server, else 0."""
        code = self.raw_headers[9:12]
        return int(code) if self.raw_headers[8:9] == b" " and code.isdigit() else 0

    @property
    def status_text(self) -> str:
        return self.raw_headers.partition(b"\r\n")[0][13:].decode(errors="replace")

    def header(self, name: str) -> str:
        marker = _marker_of(name)
        start = self.raw_headers.find(marker)
        if start < 0:
            return ""
        start += len(marker)
        return (
            self.raw_headers[start : self.raw_headers.find(b"\r\n", start)].strip().decode(errors="replace")
        )

    def count_in(self, name: str) -> int:
        """That header as a number, or 0 if it is none."""
        text = self.header(name)
        return int(text) if text.isdecimal() and len(text) < 10 else 0

    @property
    def headers(self) -> dict[str, str]:
        lines = self.raw_headers.decode(errors="replace").split("\r\n")[1:]
        return {name: value.strip() for name, _, value in (line.partition(":") for line in lines) if name}


class Delivery(Struct, gc=False):
    """What the reply subject of a consumer's message says about it."""

    count: int
    stream_seq: int
    consumer_seq: int
    time_ns: int
    pending: int


def delivery_of(message: Message) -> Delivery:
    tokens = message.reply.split(".")
    # The longer form has a domain and an account hash before the stream's name.
    count, stream_seq, consumer_seq, time_ns, pending = tokens[4:] if len(tokens) == 9 else tokens[6:11]
    return Delivery(int(count), int(stream_seq), int(consumer_seq), int(time_ns), int(pending))


class Stored(Struct, gc=False):
    """A message read from a stream."""

    seq: int
    time_ns: int
    message: Message
