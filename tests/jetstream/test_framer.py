"""FUZZ_EXAMPLES sets how many examples each property gets."""

import os

import orjson
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from dagnats.jetstream.framer import MAX_LINE_BYTES, Framer, ProtocolError

seeded = settings(
    max_examples=int(os.environ.get("FUZZ_EXAMPLES", "60")),
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)


class Heard(list):
    def on_ping(self):
        self.append("ping")

    def on_pong(self):
        self.append("pong")

    def on_info(self, info):
        self.append(info)

    def on_error(self, text):
        self.append(("error", text))

    def on_message(self, message):
        self.append((message.subject, message.reply, message.data))


def read(stream, cuts=()):
    heard = Heard()
    framer = Framer({b"1": heard.on_message}, heard)
    edges = sorted({0, len(stream), *(cut % (len(stream) + 1) for cut in cuts)})
    try:
        for start, end in zip(edges, edges[1:], strict=False):  # noqa: RUF007
            framer.feed(stream[start:end])
    except ProtocolError:
        heard.append("closed")
    return heard


def message(subject, reply, headers, body):
    sizes = b"%d %d" % (len(headers), len(headers + body)) if headers else b"%d" % len(body)
    line = b"%b %b 1 %b %b" % (b"HMSG" if headers else b"MSG", subject.encode(), reply.encode(), sizes)
    return line + b"\r\n" + headers + body + b"\r\n", (subject, reply, body)


pieces = st.sampled_from(
    [b"MSG a 1 ", b"HMSG a 1 ", b"INFO ", b"-ERR ", b"PING", b"\r\n", b"\r", b" ", b"0", b"2", b"-4", b"{}"]
)
garbage = st.lists(pieces | st.binary(max_size=3), max_size=12).map(b"".join)
frames = st.one_of(
    st.builds(
        message,
        st.sampled_from(["a", "ž.b"]),
        st.sampled_from(["", "to"]),
        st.sampled_from([b"", b"NATS/1.0\r\nA: b\r\n\r\n"]),
        garbage,
    ),
    st.sampled_from(
        [
            (b"PING\r\n", "ping"),
            (b"PONG\r\n", "pong"),
            (b"-ERR 'No Way'\r\n", ("error", "No Way")),
            (b"INFO %b \r\n" % orjson.dumps({"ldm": True}), {"ldm": True}),
        ]
    ),
)
cuts = st.lists(st.integers(0, 500), max_size=12) | st.just(range(500))


@seeded
@given(st.lists(frames, max_size=6), cuts)
def test_any_split_of_a_stream_gives_what_was_sent(sent, cuts):
    assert read(b"".join(frame for frame, _ in sent), cuts) == [meaning for _, meaning in sent]


@seeded
@given(st.lists(garbage | frames.map(lambda frame: frame[0]), max_size=5).map(b"".join), cuts)
def test_any_bytes_mean_the_same_however_they_are_split(stream, cuts):
    assert read(stream, cuts) == read(stream)


@pytest.mark.parametrize(
    "stream",
    [
        b"\r\n",
        b"HTTP/1.1 400 Bad Request\r\n",
        b"MSG\r\n",
        b"MSG a 1 x\r\n",
        b"MSG a 1 -14\r\n",  # would lead back to its own start
        b"MSG a 1 99999999999999\r\n",
        b"MSG a 1 1\r\nlonger\r\n",
        b"HMSG a 1 9 2\r\nab\r\n",
        b"INFO [\r\n",
        pytest.param(b"x" * (MAX_LINE_BYTES + 1), id="endless line"),
    ],
)
def test_garbage_closes_the_connection(stream):
    assert read(b"PING\r\n" + stream) == ["ping", "closed"]
