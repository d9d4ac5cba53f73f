"""Map steps: one task for each item, and their outputs in the items' order."""

from collections.abc import Iterator

import msgspec
from msgspec import Raw

from dagnats.dag.advance import tasks
from dagnats.dag.advance.turn import Turn, Unit
from dagnats.dag.dataflow import step_input
from dagnats.dag.definition import DEFAULT_MAX_ITEMS
from dagnats.dag.state import CANCELLED, COMPLETED, PENDING, STEP_ACTIVE, StepState
from dagnats.protocol import events, wire
from dagnats.protocol.names import map_item_id

_ITEM_WEIGHT = 100
_decode_items = msgspec.json.Decoder(list[Raw]).decode


def start(turn: Turn, unit: Unit) -> None:
    """After a resume, the items that are done stay done."""
    state = unit.state
    if state.items is None and (error := _split_input(turn, unit)):
        turn.fail(unit, error)
        return
    turn.append(events.MAP_STARTED, unit.id, {"items": len(state.items or ())})
    for item in _items(unit):
        if item.state.status != COMPLETED:
            tasks.start(turn, item, atomic=True)
    _complete_if_done(turn, unit)


def after_item(turn: Turn, item: Unit) -> None:
    unit = Unit(item.node.id, item.node, turn.run.steps[item.node.id])
    if item.state.status == COMPLETED:
        item.state.item = b""
        unit.state.open_parts -= 1
        _complete_if_done(turn, unit)
        return
    stop(turn, unit)
    turn.fail(unit, f"map instance {item.id.rpartition('.')[2]} failed: {item.state.error}")
    turn.append(events.MAP_COMPLETED, unit.id, {"error": unit.state.error})


def stop(turn: Turn, unit: Unit) -> None:
    for item in _items(unit):
        if item.state.status in STEP_ACTIVE:
            tasks.stop(turn, item)
            item.state.status = CANCELLED


def _split_input(turn: Turn, unit: Unit) -> str:
    """Make the items, or say why there can be none."""
    data = step_input(turn.run, unit.node)
    limit = unit.node.step.config.max_items or DEFAULT_MAX_ITEMS
    try:
        items = _decode_items(data)
    except (msgspec.DecodeError, RecursionError):
        shown = bytes(data)[:60].decode(errors="replace") or "none"
        return f"a map needs an array as its input, but got {shown}"
    if len(items) > limit:
        return f"the map's input has {len(items)} items, more than max_items ({limit})"
    unit.state.items = [StepState(PENDING, item=bytes(item)) for item in items]
    unit.state.open_parts = len(items)
    turn.run.weight += len(data) + _ITEM_WEIGHT * len(items)
    return ""


def _complete_if_done(turn: Turn, unit: Unit) -> None:
    if not unit.state.open_parts:
        turn.append(events.MAP_COMPLETED, unit.id)
        turn.complete(
            unit, b"[%b]" % b",".join([item.output or wire.NULL for item in unit.state.items or ()])
        )


def _items(unit: Unit) -> Iterator[Unit]:
    for index, state in enumerate(unit.state.items or ()):
        yield Unit(map_item_id(unit.id, index), unit.node, state, True)
