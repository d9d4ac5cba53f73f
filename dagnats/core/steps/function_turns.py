"""When a function gets a task, and how it hears of what happened meanwhile."""

from dagnats.core import actions
from dagnats.core.dataflow import has_long_input
from dagnats.core.state import RUNNING, STEP_ACTIVE, Function, Run, Unwinding
from dagnats.core.state_machine import StepEdges
from dagnats.core.steps import tasks, waits
from dagnats.core.transition import StepRef, Transition
from dagnats.protocol import functions, wire
from dagnats.protocol.times import parse_time


def function_of(run: Run) -> Function:
    assert run.function is not None
    return run.function


def function_step(run: Run) -> StepRef:
    return StepRef(functions.STEP_ID, run.graph.nodes[functions.STEP_ID], run.steps[functions.STEP_ID])


def start(transition: Transition, ref: StepRef) -> None:
    """The first turn, or the first since the run was resumed."""
    run, function = transition.run, function_of(transition.run)
    if ref.state.attempts > 1:
        function.must_reach, function.lost_deliveries = function.last_begun, 0
        for _, step_id in function.unheeded_failures:
            StepEdges.REOPEN.follow(run.steps[step_id])
            notify(transition, step_id)
        function.unheeded_failures.clear()
        _request(transition, ref)
        return
    turn = functions.Turn(run.first_seq, 0, transition.seq, parse_time(run.created_at), run.graph.max_steps)
    if has_long_input(run):
        turn.blank_seq = 0
    ref.state.previous = wire.encode(turn)
    tasks.request(transition, ref)


def notify(transition: Transition, step_id: str = "") -> None:
    """Something has changed that the function's worker must know: that step, or else the run."""
    ref = function_step(transition.run)
    is_elsewhere = ref.state.task_seq and function_of(transition.run).written_seq != transition.seq
    transition.actions.append(actions.Notify(step_id, ref.node.queue if is_elsewhere else ""))


def wake(transition: Transition, step_id: str = "") -> None:
    """As `notify`, and give the function a turn unless it has one."""
    notify(transition, step_id)
    run, ref = transition.run, function_step(transition.run)
    if (
        run.status == RUNNING
        and ref.state.status in STEP_ACTIVE
        and not (ref.state.task_seq or ref.state.on_hold)
    ):
        _request(transition, ref)


def end_turn(transition: Transition, ref: StepRef, *, ready: bool) -> None:
    tasks.end_attempt(transition, ref)
    StepEdges.WAIT.follow(ref.state)
    if ready:
        _request(transition, ref)


def interrupt(transition: Transition, status: str, error: str) -> bool:
    """Have the function stop, and then end the run so. False if no function is running that could."""
    run, function = transition.run, transition.run.function
    state = run.steps.get(functions.STEP_ID)
    if function is None or run.status != RUNNING or state is None or state.status not in STEP_ACTIVE:
        return False
    if function.interruption is None:
        function.interruption, function.interrupted_seq = Unwinding("", error, status), transition.seq
        waits.stop_cancel_on(transition)
        wake(transition)
    return True


def set_replay_start(run: Run, ref: StepRef) -> None:
    """From now on, whoever gets the function's task reads the log first."""
    function = function_of(run)
    ref.state.previous = wire.encode(
        functions.Turn(function.checkpoint_seq or run.first_seq, function.lost_deliveries)
    )


def _request(transition: Transition, ref: StepRef) -> None:
    ref.state.iterations += 1
    function_of(transition.run).turn_has_events = False
    set_replay_start(transition.run, ref)
    tasks.request(transition, ref)
