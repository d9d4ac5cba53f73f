"""Which tracebacks a run keeps, and the one that explains its failure."""

from dagnats.core.state import Run
from dagnats.core.transition import MAX_ERROR_LENGTH, StepRef, find_step
from dagnats.errors import StepFailed

_TRACED_ITEMS_MAX = 100


def is_kept(run: Run, ref: StepRef) -> bool:
    """The items of a large map would make its snapshot huge. Their tracebacks are in the log."""
    return not ref.is_item or len(run.steps[ref.node.id].items or ()) <= _TRACED_ITEMS_MAX


def run_traceback(run: Run) -> str:
    """Of the step that failed it. If a function let a step's failure through, that step's comes first."""
    culprit = run.unwinding and find_step(run, run.unwinding.step_id)
    if not culprit:
        return ""
    state, half = culprit.state, MAX_ERROR_LENGTH // 2 - 50
    if run.function and state.error_type == StepFailed.__name__:
        for _, step_id in reversed(run.function.unheeded_failures):
            cause = run.steps.get(step_id)
            if cause and cause.traceback and str(StepFailed(step_id, cause.error))[:half] in state.error:
                return "\n".join(
                    (cause.traceback[-half:], "That failed a step of:", "", state.traceback[-half:])
                )
    return state.traceback
