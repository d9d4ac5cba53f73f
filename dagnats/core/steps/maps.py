"""Map steps: one task for each item, and their outputs in the items' order."""

from collections.abc import Iterator

import msgspec
from msgspec import Raw

from dagnats.core.dataflow import array_of, step_input, too_large
from dagnats.core.state import COMPLETED, PENDING, STEP_ACTIVE, Run, StepState
from dagnats.core.state_machine import StepEdges
from dagnats.core.steps import tasks
from dagnats.core.transition import MAX_ERROR_LENGTH, StepRef, Transition
from dagnats.definition.model import DEFAULT_MAX_ITEMS
from dagnats.protocol import events, wire
from dagnats.protocol.names import map_item_id

_ITEM_OVERHEAD_BYTES = 100
_decode_items = msgspec.json.Decoder(list[Raw]).decode


def start(transition: Transition, ref: StepRef) -> None:
    """After a resume, the items that are done stay done."""
    state = ref.state
    if state.items is None and (error := _split_input(transition, ref)):
        transition.fail(ref, error)
        return
    if error := _size_error(transition.run, state):
        transition.fail(ref, error)
        return
    transition.append(events.MAP_STARTED, ref.id, {"items": len(state.items or ())})
    for item in _items(ref):
        if item.state.status != COMPLETED:
            StepEdges.START.follow(item.state)
            tasks.start(transition, item, atomic=True)
    _complete_if_done(transition, ref)


def after_item(transition: Transition, item: StepRef) -> None:
    run = transition.run
    ref = StepRef(item.node.id, item.node, run.steps[item.node.id])
    state = ref.state
    if item.state.status == COMPLETED:
        item.state.item = b""
        state.open_parts -= 1
        assert state.open_parts >= 0, "an item counts once"
        if run.max_value_bytes:
            state.gathered_bytes += len(item.state.output or wire.NULL) + 1
        error = _size_error(run, state)
    else:
        error = f"map instance {item.id.rpartition('.')[2]} failed: {item.state.error}"
    if state.draining:
        state.draining_items -= 1
        _end_if_drained(transition, ref)
    elif not error:
        _complete_if_done(transition, ref)
    elif run.has_corrected_rules and ref.node.step.compensate:
        drain(transition, ref, error)
    else:
        stop(transition, ref)
        _fail(transition, ref, error)


def drain(transition: Transition, ref: StepRef, error: str) -> None:
    """Fail the map, once the items that workers have are done: what they do must be undone too."""
    state = ref.state
    if state.draining:
        return
    state.draining, state.error = True, error[:MAX_ERROR_LENGTH]
    awaited = []
    for item in _items(ref):
        if 0 < item.state.task_seq < transition.seq:
            awaited.append(item)
        else:
            _stop_item(transition, item)
    state.draining_items = len(awaited)
    tasks.recall(transition, awaited)
    _end_if_drained(transition, ref)


def drop_item(transition: Transition, item: StepRef) -> None:
    """Give up on an item of a draining map."""
    _stop_item(transition, item, withdraw=False)
    transition.ended.append(item)


def stop(transition: Transition, ref: StepRef) -> None:
    for item in _items(ref):
        _stop_item(transition, item)
    ref.state.draining, ref.state.draining_items = False, 0


def keep_for_undo(transition: Transition, ref: StepRef) -> None:
    """A map that will not complete is compensated for the items that did."""
    state = ref.state
    has_finished_items = state.items and state.open_parts < len(state.items)
    if has_finished_items and ref.node.step.compensate and transition.run.has_corrected_rules:
        transition.run.undo.append(ref.id)


def _stop_item(transition: Transition, item: StepRef, *, withdraw: bool = True) -> None:
    if item.state.status in STEP_ACTIVE:
        tasks.stop(transition, item, withdraw=withdraw)
        StepEdges.CANCEL.follow(item.state)


def _end_if_drained(transition: Transition, ref: StepRef) -> None:
    if not ref.state.draining_items:
        ref.state.draining = False
        _fail(transition, ref, ref.state.error)


def _fail(transition: Transition, ref: StepRef, error: str) -> None:
    transition.fail(ref, error)
    transition.append(events.MAP_COMPLETED, ref.id, {"error": ref.state.error})


def _size_error(run: Run, state: StepState) -> str:
    if state.gathered_bytes < run.max_value_bytes or not run.max_value_bytes:
        return ""
    return too_large("the map's output", state.gathered_bytes + 1, run.max_value_bytes)


def _split_input(transition: Transition, ref: StepRef) -> str:
    """Make the items, or say why there can be none."""
    data = step_input(transition.run, ref.node)
    limit = ref.node.step.config.max_items or DEFAULT_MAX_ITEMS
    try:
        items = _decode_items(data)
    except (msgspec.DecodeError, RecursionError):
        shown = bytes(data)[:60].decode(errors="replace") or "none"
        return f"a map needs an array as its input, but got {shown}"
    if len(items) > limit:
        return f"the map's input has {len(items)} items, more than max_items ({limit})"
    ref.state.items = [StepState(PENDING, item=bytes(item)) for item in items]
    ref.state.open_parts = len(items)
    transition.run.size_bytes += len(data) + _ITEM_OVERHEAD_BYTES * len(items)
    return ""


def _complete_if_done(transition: Transition, ref: StepRef) -> None:
    if not ref.state.open_parts:
        transition.append(events.MAP_COMPLETED, ref.id)
        transition.complete(ref, array_of(ref.state.items or ()))


def _items(ref: StepRef) -> Iterator[StepRef]:
    for index, state in enumerate(ref.state.items or ()):
        yield StepRef(map_item_id(ref.id, index), ref.node, state, True)
