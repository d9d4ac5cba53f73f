"""Map steps: one task for each item, and their outputs in the items' order."""

from collections.abc import Iterator

import msgspec
from msgspec import Raw

from dagnats.dag.advance import tasks
from dagnats.dag.advance.turn import MAX_ERROR_LENGTH, Turn, Unit
from dagnats.dag.dataflow import array_of, step_input, too_large
from dagnats.dag.definition import DEFAULT_MAX_ITEMS
from dagnats.dag.state import CANCELLED, COMPLETED, PENDING, STEP_ACTIVE, Run, StepState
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
    if error := _size_error(turn.run, state):
        turn.fail(unit, error)
        return
    turn.append(events.MAP_STARTED, unit.id, {"items": len(state.items or ())})
    for item in _items(unit):
        if item.state.status != COMPLETED:
            tasks.start(turn, item, atomic=True)
    _complete_if_done(turn, unit)


def after_item(turn: Turn, item: Unit) -> None:
    run = turn.run
    unit = Unit(item.node.id, item.node, run.steps[item.node.id])
    state = unit.state
    if item.state.status == COMPLETED:
        item.state.item = b""
        state.open_parts -= 1
        if run.max_value_bytes:
            state.gathered_bytes += len(item.state.output or wire.NULL) + 1
        error = _size_error(run, state)
    else:
        error = f"map instance {item.id.rpartition('.')[2]} failed: {item.state.error}"
    if state.draining:
        state.draining_items -= 1
        _end_if_drained(turn, unit)
    elif not error:
        _complete_if_done(turn, unit)
    elif run.has_corrected_rules and unit.node.step.compensate:
        drain(turn, unit, error)
    else:
        stop(turn, unit)
        _fail(turn, unit, error)


def drain(turn: Turn, unit: Unit, error: str) -> None:
    """Fail the map, once the items that workers have are done: what they do must be undone too."""
    state = unit.state
    if state.draining:
        return
    state.draining, state.error = True, error[:MAX_ERROR_LENGTH]
    awaited = []
    for item in _items(unit):
        if 0 < item.state.task_seq < turn.seq:
            awaited.append(item)
        else:
            _stop_item(turn, item)
    state.draining_items = len(awaited)
    tasks.recall(turn, awaited)
    _end_if_drained(turn, unit)


def drop_item(turn: Turn, item: Unit) -> None:
    """Give up on an item of a draining map."""
    _stop_item(turn, item, withdraw=False)
    turn.ended.append(item)


def stop(turn: Turn, unit: Unit) -> None:
    for item in _items(unit):
        _stop_item(turn, item)
    unit.state.draining, unit.state.draining_items = False, 0


def keep_for_undo(turn: Turn, unit: Unit) -> None:
    """A map that will not complete is compensated for the items that did."""
    state = unit.state
    has_finished_items = state.items and state.open_parts < len(state.items)
    if has_finished_items and unit.node.step.compensate and turn.run.has_corrected_rules:
        turn.run.undo.append(unit.id)


def _stop_item(turn: Turn, item: Unit, *, withdraw: bool = True) -> None:
    if item.state.status in STEP_ACTIVE:
        tasks.stop(turn, item, withdraw=withdraw)
        item.state.status = CANCELLED


def _end_if_drained(turn: Turn, unit: Unit) -> None:
    if not unit.state.draining_items:
        unit.state.draining = False
        _fail(turn, unit, unit.state.error)


def _fail(turn: Turn, unit: Unit, error: str) -> None:
    turn.fail(unit, error)
    turn.append(events.MAP_COMPLETED, unit.id, {"error": unit.state.error})


def _size_error(run: Run, state: StepState) -> str:
    if state.gathered_bytes < run.max_value_bytes or not run.max_value_bytes:
        return ""
    return too_large("the map's output", state.gathered_bytes + 1, run.max_value_bytes)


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
        turn.complete(unit, array_of(unit.state.items or ()))


def _items(unit: Unit) -> Iterator[Unit]:
    for index, state in enumerate(unit.state.items or ()):
        yield Unit(map_item_id(unit.id, index), unit.node, state, True)
