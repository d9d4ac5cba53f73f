"""What each step gets as its input, and what a run gives as its output."""

from collections.abc import Sequence

from msgspec import Raw

from dagnats.core.graph import Node
from dagnats.core.sources import Resolver, Unresolved
from dagnats.core.state import COMPLETED, FAILED, Run, StepState
from dagnats.core.transition import StepRef
from dagnats.definition.model import APPROVAL, COLLECT, MAP, RESPOND, WAIT_FOR_EVENT
from dagnats.definition.sources import ITEM, Source, references
from dagnats.protocol import values, wire

_SEND_NO_INPUT = (APPROVAL, RESPOND, WAIT_FOR_EVENT)


def input_of(run: Run, ref: StepRef) -> bytes | Raw:
    """Of a step that has started, or of an item. Only an item that has not started can raise Unresolved."""
    node, state = ref.node, ref.state
    if ref.is_item:
        if node.input is None:
            return state.item
        return Resolver(run, state.item, run.steps[node.id].shared).input(node.input)
    if (node.items if node.step.type == MAP else node.input) is not None:
        return state.item
    if parents := node.depends_on:
        return run.steps[parents[0]].output if len(parents) == 1 else outputs_of(run, parents)
    if node.is_aux:
        return _aux_input(run, node)
    if run.function and (state.iterations or has_long_input(run)):  # that turn reads it from the log
        return b""
    return run.steps[node.planner].previous if node.planner else run.stored_input or run.input


def has_long_input(run: Run) -> bool:
    """One that might not fit a task."""
    return bool(run.stored_input) or 0 < run.max_value_bytes < 2 * len(run.input)


def bind_input(run: Run, ref: StepRef, resolver: Resolver) -> None:
    """Read a step's sources once, so that no retry or ticket can fail on them. Raises Unresolved."""
    node = ref.node
    if node.step.type != MAP:
        if node.input is not None:
            data = resolver.input(node.input)
            size = values.size_of(data) if run.has_stored_values else len(data)
            if 0 < run.max_value_bytes < size > run.max_stored_bytes and node.step.type not in _SEND_NO_INPUT:
                raise Unresolved(too_large(run, "the step's input", size))
            keep_input(run, ref.state, data)
    elif ref.state.items is None:
        # Together, so that a step with no output passes it over whatever else is wrong.
        parts = list(node.input.values()) if isinstance(node.input, dict) else [node.input]
        needed = [each for each in (node.items, *parts) if each and not _names_item(each)]
        resolver.input({str(index): each for index, each in enumerate(needed)})
        if node.items is not None:
            keep_input(run, ref.state, resolver.value(node.items))
        _share(run, ref, resolver)


def bind_aux_input(run: Run, ref: StepRef) -> None:
    """Raises Unresolved."""
    if ref.node.input is not None:
        keep_input(run, ref.state, b"")
        keep_input(run, ref.state, Resolver(run, _aux_input(run, ref.node)).input(ref.node.input))


def keep_input(run: Run, state: StepState, data: bytes) -> None:
    run.size_bytes += len(data) - len(state.item)
    state.item = data


def run_output(run: Run) -> bytes:
    """Of a run whose steps are all done. Until it has completed, this can raise Unresolved."""
    if run.graph.output is None:
        return outputs_of(run, run.graph.main.leaves)
    return Resolver(run).input(run.graph.output, or_null=True)


def _names_item(source: Source) -> bool:
    return any(each.root == ITEM for each in references(source))


def _share(run: Run, ref: StepRef, resolver: Resolver) -> None:
    shared = {each.text: resolver.remember(each) for each in references(ref.node.input) if each.root != ITEM}
    ref.state.shared = shared or None
    run.size_bytes += sum(map(len, shared.values()))


def outputs_of(run: Run, step_ids: Sequence[str]) -> bytes:
    """The output of one step as it is, or those of several in an object by id."""
    steps = run.steps
    if len(step_ids) == 1:
        return steps[step_ids[0]].output
    outputs = {step_id: Raw(steps[step_id].output or wire.NULL) for step_id in step_ids}
    return values.object_of(outputs) if run.has_stored_values else wire.encode(outputs)


def too_large(run: Run, what: str, size_bytes: int) -> str:
    if run.max_stored_bytes:
        return values.too_large(what, size_bytes, run.value_limit)
    return f"{what} is too large: at least {size_bytes} bytes, and NATS allows {run.max_value_bytes}"


def from_older_release(what: str, size_bytes: int) -> str:
    return f"{what} is too large: it has {size_bytes} bytes, and an older release started this run"


def payload_of(run: Run, event: wire.Event) -> bytes | Raw:
    return event.payload if event.payload_ref is None else run.take_stored(event.payload_ref)


def entry_of(node: Node, item: StepState) -> bytes:
    """What an item adds to its map's output. Empty if it is not done."""
    collects = node.step.config.errors == COLLECT
    if item.status == COMPLETED:
        output = item.output or wire.NULL
        return values.concatenate((b'{"output":', output, b"}")) if collects else output
    return wire.encode({"error": item.error}) if collects and item.status == FAILED else b""


def array_of(run: Run, node: Node, state: StepState) -> bytes:
    """The entries of a map's items that are done, in the items' order."""
    entries = [entry for item in state.items or () if (entry := entry_of(node, item))]
    return values.array_of(entries) if run.has_stored_values else b"[%b]" % b",".join(entries)


def _aux_input(run: Run, node: Node) -> bytes:
    serving = run.steps[node.id].serving
    if not serving:
        return b""
    served = run.steps[serving[0]]
    if run.unwinding is None or not run.unwinding.compensating:
        return wire.encode({"failed_step": serving[0], "error": served.error})
    output = served.output or (
        array_of(run, run.graph.nodes[serving[0]], served) if served.items else wire.NULL
    )
    return values.object_of(
        {
            "original_step": wire.encode(serving[0]),
            "original_output": output,
            "trigger_step": wire.encode(run.unwinding.step_id),
            "trigger_error": wire.encode(run.unwinding.error),
        }
    )
