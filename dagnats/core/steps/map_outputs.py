"""Moves the outputs of a map's items to the object store, once they add up to more than a message."""

import hashlib

from dagnats.core import actions
from dagnats.core.dataflow import entry_of
from dagnats.core.transition import StepRef, Transition
from dagnats.protocol import values

_OBJECT_BYTES = 2 << 20
_LEAST_STORED_BYTES = 256  # a reference to less would save nothing


def gather(transition: Transition, ref: StepRef, item: StepRef) -> None:
    """Count an item that is done."""
    state, output = ref.state, item.state.output
    state.gathered_bytes += values.size_of(entry_of(item.node, item.state)) + 1
    if _is_worth_storing(output) and transition.run.max_stored_bytes:
        state.unstored_bytes += len(output)
        if state.unstored_bytes >= _OBJECT_BYTES:
            store(transition, ref)


def store(transition: Transition, ref: StepRef) -> None:
    """What is not stored yet, unless the map's output fits a message so far."""
    run, state = transition.run, ref.state
    if not state.unstored_bytes or state.gathered_bytes < run.max_value_bytes:
        return
    items = [item for item in state.items or () if _is_worth_storing(item.output)]
    data = b"".join([item.output for item in items])
    sha256 = hashlib.sha256(data).hexdigest()
    name, offset = values.object_name(run.run_id, sha256), 0
    for item in items:
        size = len(item.output)
        item.output = values.of_piece(values.Piece(name, size, offset))
        offset += size
    state.unstored_bytes, run.has_stored_values = 0, True
    transition.actions.append(actions.StoreObject(ref.id, name, data))


def _is_worth_storing(output: bytes) -> bool:
    return len(output) >= _LEAST_STORED_BYTES and not values.is_stored(output)
