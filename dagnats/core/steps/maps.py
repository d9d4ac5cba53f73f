"""Map steps: one task or child run for each item, and their outputs in the items' order."""

from collections.abc import Iterator, Sequence

import msgspec
from msgspec import Raw

from dagnats.core import actions, retries, tracebacks
from dagnats.core.dataflow import array_of, input_of, keep_input, too_large
from dagnats.core.sources import Unresolved
from dagnats.core.state import COMPLETED, FAILED, PENDING, STEP_ACTIVE, LogEntry, Run, StepState
from dagnats.core.state_machine import StepEdges
from dagnats.core.steps import children, map_outputs, tasks
from dagnats.core.transition import MAX_ERROR_LENGTH, StepRef, Transition
from dagnats.definition.model import COLLECT, DEFAULT_MAX_ITEMS
from dagnats.protocol import events, values, wire
from dagnats.protocol.names import map_item_id

_ITEM_OVERHEAD_BYTES = 100
_SHARED_BYTES_MAX = 32 << 20  # in all the items that are under way
_decode_items = msgspec.json.Decoder(list[Raw]).decode


def start(transition: Transition, ref: StepRef) -> None:
    """After a resume, the items that are done stay done."""
    if ref.state.items is None and (error := _split_input(transition, ref)):
        transition.fail(ref, error)
    elif ref.state.items is not None:
        _begin(transition, ref)


def on_split(transition: Transition, ref: StepRef, log_entry: LogEntry) -> None:
    found, run = wire.decode(wire.ARRAY_ITEMS, log_entry.event.payload), transition.run
    if ref.state.items is not None or not _is_for_stored_map(run, ref, log_entry):
        return
    [array] = values.reference_of(bytes(input_of(run, ref))).parts
    assert isinstance(array, values.Piece), "the items of any other array are known"
    items = [
        values.of_piece(values.Piece(array.object, size, array.offset + offset))
        for offset, size in zip(found.offsets, found.sizes, strict=True)
    ]
    _keep_items(run, ref, items)
    _begin(transition, ref)


def on_impossible(transition: Transition, ref: StepRef, log_entry: LogEntry) -> None:
    """The engine could not read the map's array or a batch of its results, or store its outputs."""
    run = transition.run
    is_current = run.has_corrected_rules and log_entry.event.attempt_number == ref.state.attempts
    if (is_current or _is_for_stored_map(run, ref, log_entry)) and not ref.state.draining:
        _give_up(transition, ref, retries.read_failure(log_entry.event.payload).error)


def _is_for_stored_map(run: Run, ref: StepRef, log_entry: LogEntry) -> bool:
    return run.has_stored_values and log_entry.event.attempt_number == ref.state.attempts


def _begin(transition: Transition, ref: StepRef) -> None:
    state = ref.state
    if error := _size_error(transition.run, state):
        transition.fail(ref, error)
        return
    transition.append(events.MAP_STARTED, ref.id, {"items": len(state.items or ())})
    state.next_item = 0
    start_items(transition, ref)
    _complete_if_done(transition, ref)


def start_items(transition: Transition, ref: StepRef) -> None:
    """As many as its `concurrency` allows."""
    run, state, items = transition.run, ref.state, ref.state.items or []
    limit, index = _most_under_way(run, ref), state.next_item
    is_fan_out = not index
    while index < len(items) and state.items_under_way < limit and not run.paused:
        item = StepRef(map_item_id(ref.id, index), ref.node, items[index], True)
        if run.has_stored_values and state.items_under_way * _held_by_child(run, item) >= _SHARED_BYTES_MAX:
            break
        index += 1
        if not _is_done(item) and item.state.status not in STEP_ACTIVE:
            state.items_under_way += run.has_corrected_rules
            _start_item(transition, item, atomic=is_fan_out)
            if item.state.status == FAILED and not _collects(ref):
                index = len(items)
    if run.has_corrected_rules:
        state.next_item = index


def has_items_waiting(run: Run, ref: StepRef) -> bool:
    return run.has_corrected_rules and ref.state.next_item < len(ref.state.items or ())


def after_item(transition: Transition, item: StepRef) -> None:
    run = transition.run
    ref = StepRef(item.node.id, item.node, run.steps[item.node.id])
    state = ref.state
    state.items_under_way = max(state.items_under_way - 1, 0)
    traceback = item.state.traceback
    if traceback and not tracebacks.is_kept(run, item):
        item.state.traceback = ""
    if _is_done(item):
        if not item.state.abandoned:  # or a late result will need it for its dead letter
            item.state.item = b""
        state.open_parts -= 1
        assert state.open_parts >= 0, "an item counts once"
        run.size_bytes += len(item.state.error) + len(item.state.traceback)
        if run.max_value_bytes:
            map_outputs.gather(transition, ref, item)
        error = _size_error(run, state)
    else:
        error = f"map instance {item.id.rpartition('.')[2]} failed: {item.state.error}"
        if state.status in STEP_ACTIVE and not state.draining:
            state.traceback = traceback
    if state.status not in STEP_ACTIVE:  # another item that ended with this one has failed the map
        return
    if state.draining:
        _end_if_drained(transition, ref)
    elif not error:
        if has_items_waiting(run, ref):
            start_items(transition, ref)
        _complete_if_done(transition, ref)
    else:
        _give_up(transition, ref, error)


def _give_up(transition: Transition, ref: StepRef, error: str) -> None:
    if transition.run.has_corrected_rules and (ref.node.step.compensate or ref.node.starts_children):
        drain(transition, ref, error)
    else:
        stop(transition, ref)
        _fail(transition, ref, error)


def drain(transition: Transition, ref: StepRef, error: str, *, overdue: bool = False) -> None:
    """Fail the map, once the items that are under way have ended: what they do must be undone too.

    Children undo themselves, unless the map has a compensator and there is time to wait for them.
    """
    state, was_draining = ref.state, ref.state.draining
    if not was_draining:
        state.draining, state.error = True, error[:MAX_ERROR_LENGTH]
    if ref.node.starts_children:
        if overdue or not (was_draining or ref.node.step.compensate):
            for item in active_items(ref):
                children.undo(transition, item, overdue=overdue)
    elif not was_draining:
        for item in active_items(ref):
            if not 0 < item.state.task_seq < transition.seq:
                _stop_item(transition, item)
                state.items_under_way -= 1
        tasks.recall(transition, active_items(ref))
    _end_if_drained(transition, ref)


def drop_item(transition: Transition, item: StepRef) -> None:
    """Give up on an item of a draining map."""
    _stop_item(transition, item, withdraw=False)
    transition.ended.append(item)


def stop(transition: Transition, ref: StepRef) -> None:
    for item in active_items(ref):
        _stop_item(transition, item)
    ref.state.draining, ref.state.items_under_way = False, 0


def keep_for_undo(transition: Transition, ref: StepRef) -> None:
    """A map that will not complete is compensated for the items that did."""
    run = transition.run
    finished = (item.status == COMPLETED for item in ref.state.items or ())
    if ref.node.step.compensate and run.has_corrected_rules and any(finished):
        run.undo.append(ref.id)


def active_items(ref: StepRef) -> list[StepRef]:
    """Empty for a step that is no map."""
    return [item for item in _items(ref) if item.state.status in STEP_ACTIVE]


def _start_item(transition: Transition, item: StepRef, *, atomic: bool) -> None:
    StepEdges.START.follow(item.state)
    try:
        if item.node.input is not None:
            input_of(transition.run, item)
    except Unresolved as missing:
        transition.fail(item, str(missing))
        return
    if item.node.starts_children:
        item.state.attempts += 1
        children.start(transition, item)
    else:
        tasks.start(transition, item, atomic=atomic)


def _stop_item(transition: Transition, item: StepRef, *, withdraw: bool = True) -> None:
    if item.node.starts_children:
        children.stop(transition, item)
    else:
        tasks.stop(transition, item, withdraw=withdraw)
    StepEdges.CANCEL.follow(item.state)


def _collects(ref: StepRef) -> bool:
    return ref.node.step.config.errors == COLLECT


def _is_done(item: StepRef) -> bool:
    return item.state.status == COMPLETED or (item.state.status == FAILED and _collects(item))


def _most_under_way(run: Run, ref: StepRef) -> int:
    """Each task holds a copy of what the items share, so large values make them take turns."""
    limit = ref.node.step.config.concurrency or len(ref.state.items or ())
    if shared := ref.state.shared:
        size = sum(map(values.size_of, shared.values()))
        if run.has_stored_values and size > run.max_value_bytes:  # they hold a reference
            size = sum(map(len, shared.values()))
        return min(limit, _SHARED_BYTES_MAX // size or 1)
    return limit


def _held_by_child(run: Run, item: StepRef) -> int:
    """An item that fits a message is its child's inline input, and in memory until that child ends."""
    if not item.node.starts_children or not values.is_stored(item.state.item):
        return 0
    return size if (size := values.size_of(item.state.item)) <= run.max_value_bytes else 0


def _end_if_drained(transition: Transition, ref: StepRef) -> None:
    if not ref.state.items_under_way:
        ref.state.draining = False
        _fail(transition, ref, ref.state.error)


def _fail(transition: Transition, ref: StepRef, error: str) -> None:
    transition.fail(ref, error, traceback=ref.state.traceback)
    note = events.MAP_FAILED if transition.run.has_corrected_rules else events.MAP_COMPLETED
    transition.append(note, ref.id, {"error": ref.state.error})


def _size_error(run: Run, state: StepState) -> str:
    if not run.max_value_bytes or state.gathered_bytes < run.value_limit:
        return ""
    return too_large(run, "the map's output", state.gathered_bytes + 1)


def _split_input(transition: Transition, ref: StepRef) -> str:
    """Make the items, ask for them to be found, or say why there can be none."""
    data = input_of(transition.run, ref)
    limit = ref.node.step.config.max_items or DEFAULT_MAX_ITEMS
    items: Sequence[bytes | Raw]
    if not values.is_stored(data):
        try:
            items = _decode_items(data)
        except (msgspec.DecodeError, RecursionError):
            return not_an_array(bytes(data))
    elif isinstance(members := values.members(bytes(data)), list):
        items = members
    elif members is not None or len(values.reference_of(bytes(data)).parts) > 1:
        return not_an_array(b"an object of %d bytes" % values.size_of(data))
    else:
        message_id = transition.message_id(events.MAP_SPLIT, ref.id)
        transition.actions.append(
            actions.SplitArray(ref.id, ref.state.attempts, bytes(data), limit, message_id)
        )
        return ""
    if len(items) > limit:
        return f"the map's input has {len(items)} items, more than max_items ({limit})"
    _keep_items(transition.run, ref, items)
    transition.run.size_bytes += len(data)
    return ""


def not_an_array(data: bytes) -> str:
    return f"a map needs an array as its input, but got {data[:60].decode(errors='replace') or 'none'}"


def _keep_items(run: Run, ref: StepRef, items: Sequence[bytes | Raw]) -> None:
    ref.state.items = [StepState(PENDING, item=bytes(item)) for item in items]
    ref.state.open_parts = len(items)
    keep_input(run, ref.state, b"")
    run.size_bytes += _ITEM_OVERHEAD_BYTES * len(items)


def _complete_if_done(transition: Transition, ref: StepRef) -> None:
    if not ref.state.open_parts:
        transition.append(events.MAP_COMPLETED, ref.id)
        map_outputs.store(transition, ref)
        transition.complete(ref, array_of(transition.run, ref.node, ref.state))


def _items(ref: StepRef) -> Iterator[StepRef]:
    for index, state in enumerate(ref.state.items or ()):
        yield StepRef(map_item_id(ref.id, index), ref.node, state, True)
