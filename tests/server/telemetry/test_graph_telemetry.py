"""Spans and counts of what ends with no event of its own, and of items that are children."""

import pytest

from dagnats.client.services import Services
from dagnats.core.actions import Spawn
from dagnats.core.state import LogEntry
from dagnats.protocol import events, wire
from dagnats.server.orchestrator.children import Children
from dagnats.server.orchestrator.outbox import Outbox
from dagnats.server.telemetry import tracer
from dagnats.server.telemetry.counters import COUNTED
from dagnats.server.telemetry.observer import Observer
from dagnats.store.definitions import Definitions
from dagnats.store.runs import Runs
from tests.support.play import Play, step, task


@pytest.fixture
def last_event():
    """Of a run in which a step and an item have failed on their inputs."""
    each = step("each", "map", items="input", errors="collect") | {"task": "work", "input": "item.v"}
    play = Play(task("bad", input="input.v", on_failure="mend"), task("mend"), each, input=[{"v": 1}, {}])
    play.complete("mend")
    play.complete("each.map.0")
    event = wire.Event(events.STEP_COMPLETED, "r", "each.map.0")
    return play.run, LogEntry(play.run.seq, play.now, event), play.last


def test_what_fails_on_its_input_has_a_span_with_the_error(last_event):
    spans = {span.name: span for span in tracer.ended_by(*last_event)}

    assert "input.v" in spans["step bad"].status.message
    assert "item.v" in spans["item each"].status.message
    assert spans["item each"].parent_span_id == spans["step each"].span_id


def test_what_fails_on_its_input_counts_as_failed(last_event):
    COUNTED.take()
    Observer().applied(*last_event)

    assert COUNTED.take().workflows["flow"].steps_failed == 2


async def test_the_child_of_an_item_is_traced_under_its_map(store, monkeypatch):
    await Services(store).workflows.register({"name": "child", "steps": [task("a")]})
    play = Play(step("each", "map", workflow="child"), input=[1])
    [spawn] = play.asked(Spawn)
    monkeypatch.setattr(tracer.TRACER, "is_on", True)
    play.run.trace_parent = f"00-{'a' * 32}-{'b' * 16}-01"
    await store.clock.start()
    runs = Runs(store, definitions := Definitions(store))

    await Children(Outbox(store), definitions, runs).start(play.run, spawn)

    child = await runs.load(spawn.child_run_id)
    assert child.trace_parent.split("-")[2] == tracer.span_id("r", "each").hex()
