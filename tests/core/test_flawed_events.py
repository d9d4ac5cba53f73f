"""Which step an entry that cannot be read fails, if any."""

import json

import pytest
from msgspec import Raw

from dagnats.core import unreadable_events
from dagnats.core.advance import advance, begin
from dagnats.core.graph import Graph
from dagnats.core.state import LogEntry
from dagnats.definition.parsing import parse_definition
from dagnats.jetstream.message import Message, Stored
from dagnats.protocol import wire
from dagnats.store.runs import garbled, read_event

TASK = {"id": "a", "task": "t"}
CHILD = {"id": "a", "type": "sub_workflow", "config": {"workflow": "other"}}


def started(step=TASK, rules=2):
    graph = Graph(parse_definition({"name": "flow", "steps": [step]}), "rev")
    return begin(
        graph, LogEntry(1, 1, wire.Event("workflow.started", "r")), wire.Start("flow", "rev", rules=rules)
    )[0]


def fold(run, data, message_id=""):
    """Apply an entry, and the failure that it asks for."""
    try:
        logged = LogEntry(2, 2, read_event("r", data), data, message_id)
    except wire.Unreadable as error:
        headers = f"NATS/1.0\r\nNats-Msg-Id: {message_id}\r\n\r\n".encode()
        logged = garbled("r", Stored(2, 2, Message("", "", data, headers)), error)
    if cause := unreadable_events.flaw(run, logged):
        for append in unreadable_events.pass_over(run, logged, cause):
            advance(run, LogEntry(3, 3, append.event))
    else:
        advance(run, logged)
    return run.steps["a"]


def entry(payload, type="step.completed", **fields):
    rest = json.dumps({"type": type, "step_id": "a"} | fields).encode()
    return b'{"payload": %b, %b' % (payload, rest[1:])


@pytest.mark.parametrize(
    ("data", "message_id", "cause"),
    [
        (entry(b'{"mean": NaN, "step_id": "b", "attempt_number": 7}'), "", "malformed"),
        (entry(b"1", attempt_number="1"), "", "attempt_number"),
        (entry(b'"caf\xe9"'), "", "not UTF-8"),
        (entry(b"[" * 200 + b"]" * 200), "", "deep"),
        (entry(b"[" * 5000 + b"]" * 5000), "", "deep"),
        (entry(b'{"duration_ms": 1.5, "log_seq": 1}', "step.paused"), "", "duration_ms"),
        (b'{"payload": "cut', "r.a.step.completed.1", "truncated"),
        (b"", "r.a.step.failed", "truncated"),
        (b"\xff", "r.a.continue.0.1712345678", "malformed"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_the_awaited_result_fails_its_step(data, message_id, cause):
    state = fold(started(), data, message_id)

    assert state.status == "failed" and cause in state.error


@pytest.mark.parametrize(
    ("data", "message_id"),
    [
        (entry(b"NaN", attempt_number=2), ""),
        (entry(b"NaN", iteration=1), ""),
        (entry(b"NaN", run_id="another"), "r.a.step.completed.1"),
        (entry(b"NaN", "step.started"), ""),
        (entry(b'{"duration_ms": 1.5, "log_seq": 9}', "step.paused"), ""),
        (b"{", "r.a.step.completed.2"),
        (b"{", "r.a.step.paused.1.9"),
        (b"{", "r.a.continue.3.1712345678"),
        (b"{", "another.a.step.completed.1"),
        (b"{", ""),
    ],
)
def test_a_stale_or_foreign_entry_fails_nothing(data, message_id):
    assert fold(started(), data, message_id).status == "queued"


def test_only_its_own_child_fails_a_parent():
    run = started(CHILD)
    end = entry(b'{"child_run_id": 5}', "workflow.child.completed")

    assert fold(run, end, "stranger.a.workflow.child.completed.9.engine").status == "running"
    assert (
        fold(run, end, f"{run.steps['a'].child_run_id}.a.workflow.child.completed.9.engine").status
        == "failed"
    )


def test_the_first_rules_take_latin_1_as_it_is():
    assert fold(started(rules=1), entry(b'"caf\xe9"')).output == b'"caf\xe9"'


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("workflow", "a\r\nb"),
        ("listener", "a b"),
        ("parent_run_id", "*"),
        ("parent_step_id", "a\r\nNats-Rollup: all"),
        ("root_run_id", "a.b"),
        ("depth", -1),
        ("max_value_bytes", 10**30),
        ("input", Raw(b'"\xe9"')),
    ],
)
def test_a_start_loses_a_bad_field_and_names_it(field, value):
    start = wire.Start("flow", "rev", rules=2)
    setattr(start, field, value)
    checked = unreadable_events.checked_start(
        wire.Event("workflow.started", "r", payload=Raw(wire.encode(start)))
    )

    assert field in checked.error and not getattr(checked, field)
