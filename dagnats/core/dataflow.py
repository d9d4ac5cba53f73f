"""What each step gets as its input, and what a run gives as its output."""

from collections.abc import Sequence

from msgspec import Raw

from dagnats.core.graph import Node
from dagnats.core.sources import Resolver, Unresolved
from dagnats.core.state import COMPLETED, FAILED, Run, StepState
from dagnats.core.transition import StepRef
from dagnats.definition.model import APPROVAL, COLLECT, MAP, RESPOND, WAIT_FOR_EVENT
from dagnats.definition.sources import ITEM, Source, references
from dagnats.protocol import wire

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
    if run.function and state.iterations:  # a later turn reads it from the log
        return b""
    return run.steps[node.planner].previous if node.planner else run.input


def bind_input(run: Run, ref: StepRef, resolver: Resolver) -> None:
    """Read a step's sources once, so that no retry or ticket can fail on them. Raises Unresolved."""
    node = ref.node
    if node.step.type != MAP:
        if node.input is not None:
            data = resolver.input(node.input)
            if 0 < run.max_value_bytes < len(data) and node.step.type not in _SEND_NO_INPUT:
                raise Unresolved(too_large("the step's input", len(data), run.max_value_bytes))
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
    return wire.encode({step_id: Raw(steps[step_id].output or wire.NULL) for step_id in step_ids})


def too_large(what: str, size_bytes: int, limit_bytes: int) -> str:
    return f"{what} is too large: at least {size_bytes} bytes, and NATS allows {limit_bytes}"


def entry_of(node: Node, item: StepState) -> bytes:
    """What an item adds to its map's output. Empty if it is not done."""
    collects = node.step.config.errors == COLLECT
    if item.status == COMPLETED:
        output = item.output or wire.NULL
        return b'{"output":%b}' % output if collects else output
    return wire.encode({"error": item.error}) if collects and item.status == FAILED else b""


def array_of(node: Node, state: StepState) -> bytes:
    """The entries of a map's items that are done, in the items' order."""
    return b"[%b]" % b",".join([entry for item in state.items or () if (entry := entry_of(node, item))])


def _aux_input(run: Run, node: Node) -> bytes:
    serving = run.steps[node.id].serving
    if not serving:
        return b""
    served = run.steps[serving[0]]
    if run.unwinding is None or not run.unwinding.compensating:
        return wire.encode({"failed_step": serving[0], "error": served.error})
    output = served.output or (array_of(run.graph.nodes[serving[0]], served) if served.items else wire.NULL)
    return wire.encode(
        {
            "original_step": serving[0],
            "original_output": Raw(output),
            "trigger_step": run.unwinding.step_id,
            "trigger_error": run.unwinding.error,
        }
    )
