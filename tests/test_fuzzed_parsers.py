"""Whatever a parser is given, it gives a value or its own error. `make fuzz` runs these for longer."""

import json
import os
from contextlib import suppress

from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from dagnats.core import unreadable_events
from dagnats.definition import paths
from dagnats.definition.files import read_document
from dagnats.errors import InvalidInput
from dagnats.jetstream.message import Message, header_lines
from dagnats.protocol import times, trace_context, wire
from dagnats.protocol.codec import require_json
from dagnats.server.supervisor import setting_values

fuzz = settings(
    max_examples=int(os.environ.get("FUZZ_EXAMPLES", "25")),
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
ODD = ["9" * 5000, "1e999", "nan", "\u0663", "\xb2", "\0", "\n", " ", "-", ".", "0", "1", "17"]


def texts(*pieces):
    return st.lists(st.sampled_from([*pieces, *ODD]) | st.text(max_size=2), max_size=8).map("".join)


@st.composite
def damaged(draw, whole):
    data = whole
    for _ in range(draw(st.integers(0, 3))):
        start = draw(st.integers(0, len(data)))
        insert = draw(texts(*'"\\{}[]:,&*', "\\ud800", "null").map(str.encode) | st.binary(max_size=2))
        data = data[:start] + insert + data[start + draw(st.integers(0, 6)) :]
    return data


EVENT = b'{"type":"step.paused","run_id":"r","step_id":"a","attempt_number":2,"payload":{"log_seq":3}}'


@fuzz
@given(damaged(EVENT), texts("a.", "completed", "paused", "continue"))
def test_events(data, message_id):
    with suppress(wire.Unreadable):
        wire.decode(wire.EVENT, data)
    with suppress(InvalidInput):
        require_json(data)
    assert isinstance(unreadable_events.from_body(data).step_id, str)
    assert unreadable_events.from_message_id("r", f"r.{message_id}").run_id in ("", "r")


@fuzz
@given(texts("ms", "s", "m", "h", "d", "ns"), st.integers(0, 2**63))
def test_durations(text, nanoseconds):
    with suppress(ValueError):
        assert times.parse_duration(text) >= 0
    assert times.parse_duration(times.format_duration(nanoseconds)) == nanoseconds


@fuzz
@given(damaged(EVENT), st.sampled_from(["payload", "payload.log_seq", "type", "type.a", ""]))
def test_dot_paths(data, path):
    whole, raw = paths.parse_json(data), paths.raw_at(data, path)
    if whole is not paths.MISSING:
        found = paths.lookup(whole, path)
        assert found == (paths.MISSING if raw is None else paths.parse_json(raw))
        assert isinstance(paths.text_form(found), str)


@fuzz
@given(texts("GiB", "k", "s", "d", "%", ":", "[", "]", "http://", "=", ",", "~", "/"))
def test_settings(text):
    for name in ("host", "address", "path", "size", "fsync", "age", "delay", "share", "http_url", "headers"):
        with suppress(ValueError):
            getattr(setting_values, name)(text)


@fuzz
@given(damaged(b"name: a\nx: &x [1, {b: 2}]\ny:\n  - *x\n") | damaged(EVENT))
def test_files(data):
    with suppress(InvalidInput):
        json.dumps(read_document(data))


@fuzz
@given(damaged(b"00-" + b"a1" * 16 + b"-" + b"b2" * 8 + b"-01"), texts("a=b", "\r\n"))
def test_trace_context(parent, state):
    kept = trace_context.checked(parent.decode(errors="replace"), state)
    assert trace_context.checked(*kept) == kept
    assert len(kept[0]) in (0, 55)
    assert not set("".join(kept)) & set("\r\n")


@fuzz
@given(texts("\r\n", "B: 1", ":"), damaged(b"NATS/1.0 404 No Messages\r\nA: 1\r\n\r\n"))
def test_headers(value, raw):
    lines = header_lines({"A": value, "B": "2"})
    message = Message("s", "", b"", f"NATS/1.0\r\n{lines}\r\n".encode())
    assert message.header("B") == "2"
    assert message.headers.keys() <= {"A", "B"}
    other = Message("s", "", b"", raw)
    assert 0 <= other.status <= 999
    assert "\r\n" not in other.header("A") + other.status_text
