"""What each step gets as its input, and what a run gives as its output. Payloads are never parsed here."""

from collections.abc import Iterable, Sequence

from msgspec import Raw

from dagnats.core.graph import Node
from dagnats.core.state import COMPLETED, Run, StepState
from dagnats.protocol import wire


def step_input(run: Run, node: Node) -> bytes | Raw:
    if node.parents:
        return outputs_of(run, node.parents)
    if node.is_aux:
        return _aux_input(run, node)
    return run.steps[node.planner].previous if node.planner else run.input


def run_output(run: Run) -> bytes:
    """Of a completed run."""
    return outputs_of(run, run.graph.main.leaves)


def outputs_of(run: Run, step_ids: Sequence[str]) -> bytes:
    """The output of one step as it is, or those of several in an object by id."""
    steps = run.steps
    if len(step_ids) == 1:
        return steps[step_ids[0]].output
    return wire.encode({step_id: Raw(steps[step_id].output or wire.NULL) for step_id in step_ids})


def too_large(what: str, size_bytes: int, limit_bytes: int) -> str:
    return f"{what} is too large: at least {size_bytes} bytes, and NATS allows {limit_bytes}"


def array_of(items: Iterable[StepState]) -> bytes:
    """The outputs of a map's finished items, in the items' order."""
    return b"[%b]" % b",".join([item.output or wire.NULL for item in items if item.status == COMPLETED])


def _aux_input(run: Run, node: Node) -> bytes:
    serving = run.steps[node.id].serving
    if not serving:
        return b""
    served = run.steps[serving[0]]
    if run.unwinding is None or not run.unwinding.compensating:
        return wire.encode({"failed_step": serving[0], "error": served.error})
    return wire.encode(
        {
            "original_step": serving[0],
            "original_output": Raw(served.output or (array_of(served.items) if served.items else wire.NULL)),
            "trigger_step": run.unwinding.step_id,
            "trigger_error": run.unwinding.error,
        }
    )
