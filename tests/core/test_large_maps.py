import pytest

from dagnats.core import actions
from dagnats.protocol import events, values, wire
from tests.support.play import Play, step, task

MIB = 1 << 20


def split(item_bytes, count):
    play = Play(task("list"), step("each", "map", "list", workflow="child"), max_value_bytes=8 * MIB)
    play.run.max_stored_bytes, size = 256 * MIB, (item_bytes + 1) * count + 1
    array = values.Reference(size, [values.Piece("r." + "0" * 32, size)])
    play.complete("list", payload_ref=array)
    found = wire.ArrayItems([1 + index * (item_bytes + 1) for index in range(count)], [item_bytes] * count)
    play.send(events.MAP_SPLIT, "each", found, attempt_number=play.asked(actions.SplitArray)[0].attempt)
    return play


def test_children_that_hold_their_items_take_turns():
    play = split(4 * MIB, 20)
    waiting, done = play.asked(actions.Spawn), 0
    while waiting:
        assert len(waiting) == min(8, 20 - done)
        spawn, done = waiting.pop(), done + 1
        play.send(events.CHILD_COMPLETED, spawn.step_id, wire.ChildEnded(spawn.child_run_id, spawn.step_id))
        waiting += play.asked(actions.Spawn)
    assert play.run.status == "completed"


@pytest.mark.parametrize("item_bytes", [1000, 9 * MIB])
def test_children_with_small_items_or_references_all_start(item_bytes):
    assert len(split(item_bytes, 20).asked(actions.Spawn)) == 20
