"""What a parent hands to its child, and which child it listens to."""

from dagnats.core import actions
from dagnats.core.steps.children import child_start
from dagnats.protocol import events, wire
from dagnats.protocol.versions import CORRECTED_RULES
from tests.support.play import Play, step, task

TRIP = step("trip", "sub_workflow", workflow="child")


def test_a_child_has_its_parents_rules_whatever_its_node_knows_of_the_store():
    play = Play(TRIP, rules=CORRECTED_RULES, max_value_bytes=1000)
    (spawn,) = play.asked(actions.Spawn)
    start = child_start(play.run, spawn, "1")
    assert (start.rules, start.max_value_bytes) == (CORRECTED_RULES, 1000)


def test_the_end_of_an_earlier_attempts_child_changes_nothing():
    play = Play(TRIP, task("after", "trip"))
    (first,) = play.asked(actions.Spawn)
    failed = wire.ChildEnded(first.child_run_id, "trip", "no seats")
    play.send(events.CHILD_FAILED, "trip", failed)
    play.send(events.WORKFLOW_RESUMED)
    (second,) = play.asked(actions.Spawn)

    play.send(events.CHILD_FAILED, "trip", failed)

    assert play.run.status == "running"
    play.send(events.CHILD_COMPLETED, "trip", wire.ChildEnded(second.child_run_id, "trip"))
    assert play.out == ["after"]
