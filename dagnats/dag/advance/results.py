"""What workers report about a task, and what the engine's own timers and gates do."""

from dagnats.dag import actions
from dagnats.dag.advance import maps, planners, retries, stopping, tasks
from dagnats.dag.advance.turn import MAX_ERROR_LENGTH, Turn, Unit
from dagnats.dag.definition import AGENT_LOOP, PLANNER
from dagnats.dag.state import QUEUED, RUNNING, Logged, Run
from dagnats.protocol import events, timers, wire
from dagnats.protocol.names import is_token
from dagnats.protocol.times import HOUR, MILLISECOND, SECOND, format_duration

_QUIET_TIME = events.DUPLICATE_WINDOW + 250 * MILLISECOND
_STICKY_PROBE_INTERVAL = 30 * SECOND
_COMPLETIONS = (events.STEP_COMPLETED, events.MAP_INSTANCE_COMPLETED)


def on_started(turn: Turn, unit: Unit, logged: Logged) -> None:
    if not _is_current(unit, logged):
        return
    state = unit.state
    redelivered = state.status == RUNNING and not state.presumed_running
    state.status, state.presumed_running = RUNNING, False
    if unit.node.step.type == AGENT_LOOP and logged.event.iteration is None and turn.run.has_corrected_rules:
        # A Go worker gives the start of every round of an attempt the same message id.
        state.start_hidden_until_ns = turn.now + _QUIET_TIME
    # The timeout covers all of an agent loop's iterations, but a worker that died does not use it up.
    if unit.node.timeout_ms and (redelivered or not turn.is_armed(unit.id, events.STEP_FAILED)):
        turn.arm(timers.STEP_TIMEOUT, unit.id, unit.node.timeout_ms * MILLISECOND, state.attempts)


def on_completed(turn: Turn, unit: Unit, logged: Logged) -> None:
    if not _accept(turn, unit, logged):
        return
    event, run = logged.event, turn.run
    tasks.end_attempt(turn, unit)
    if unit.is_item:
        if event.type == events.STEP_COMPLETED:
            turn.append(events.MAP_INSTANCE_COMPLETED, unit.id)
    elif unit.node.step.type == PLANNER:
        planners.materialize(turn, unit, event.payload)
        return
    elif run.graph.definition.sticky and not run.sticky_worker and is_token(event.worker_id):
        run.sticky_worker = event.worker_id
        turn.actions.append(actions.Bind(event.worker_id))
    turn.complete(unit, event.payload)


def on_failed(turn: Turn, unit: Unit, logged: Logged) -> None:
    state = unit.state
    if logged.event.due_ns:
        if not turn.take_timer(logged.event):
            return
        turn.withdraw(unit.id)
    elif not _accept(turn, unit, logged):
        return
    tasks.end_attempt(turn, unit)
    state.start_hidden_until_ns = 0
    failure = retries.read_failure(logged.event.payload)
    state.failures += 1
    if (
        failure.failure_type == wire.NON_RETRIABLE
        or state.failures > unit.node.retry.max_attempts
        or not _may_go_on(turn.run, unit)
    ):
        if logged.event.due_ns and unit.node.step.compensate and turn.run.has_corrected_rules:
            state.abandoned = True  # it timed out, which need not stop its worker
        turn.fail(unit, failure.error)
        return
    state.status, state.error = RUNNING, failure.error[:MAX_ERROR_LENGTH]
    action = timers.RETRY_AFTER if failure.failure_type == wire.RETRY_AFTER else timers.RETRY_BACKOFF
    turn.arm(action, unit.id, retries.delay_after(unit.node.retry, state.failures, failure), state.attempts)


def on_continue(turn: Turn, unit: Unit, logged: Logged) -> None:
    if not _accept(turn, unit, logged):
        return
    state, config = unit.state, unit.node.step.config
    tasks.take_back(turn, unit)
    tasks.release(turn, unit)
    if state.paused:
        state.paused = False
        turn.disarm(unit.id, events.STEP_DUE)
    if unit.node.step.type != AGENT_LOOP:
        _abort(turn, unit, f"the worker asked to continue, which only a step of type {AGENT_LOOP} can")
        return
    state.iterations += 1
    turn.keep_previous(state, logged.event.payload)
    turn.append(events.LOOP_ITERATION, unit.id, {"iteration": state.iterations})
    if state.iterations - state.first_iteration >= config.max_iterations:
        _abort(turn, unit, f"agent loop exceeded max iterations ({config.max_iterations})")
        return
    if config.max_duration and not turn.is_armed(unit.id, events.LOOP_TIMEOUT):
        turn.arm(timers.LOOP_TIMEOUT, unit.id, config.max_duration)
    _send_again(turn, unit, config.loop_delay)


def on_loop_timeout(turn: Turn, unit: Unit, logged: Logged) -> None:
    if turn.take_timer(logged.event):
        limit = format_duration(unit.node.step.config.max_duration)
        _abort(turn, unit, f"agent loop exceeded max duration ({limit})")


def on_paused(turn: Turn, unit: Unit, logged: Logged) -> None:
    pause = wire.decode(wire.PAUSE, logged.event.payload)
    if _is_current(unit, logged) and pause.log_seq == unit.state.task_seq:
        tasks.end_attempt(turn, unit)
        unit.state.paused = True
        _send_again(turn, unit, min(max(pause.duration_ms, 0) * MILLISECOND, HOUR))


def on_due(turn: Turn, unit: Unit, logged: Logged) -> None:
    if timer := turn.take_timer(logged.event):
        if timer.action != timers.DISPATCH_DELAY:
            unit.state.attempts += 1
        if timer.due_ns >= unit.state.quiet_until_ns:
            unit.state.quiet_until_ns = 0
        tasks.request(turn, unit)


def on_granted(turn: Turn, unit: Unit) -> None:
    if unit.state.task_seq:
        return
    if unit.state.quiet_until_ns > turn.now:
        tasks.release(turn, unit)
        tasks.request(turn, unit)
        return
    if not unit.node.step.max_task_concurrency:
        tasks.release(turn, unit)
    tasks.send(turn, unit)


def on_sticky_due(turn: Turn, unit: Unit, logged: Logged) -> None:
    if not turn.take_timer(logged.event):
        return
    if unit.state.status == QUEUED:
        _give_up_on_task(turn, unit)
    else:
        turn.actions.append(
            actions.ProbeWorker(unit.id, tasks.subject_of(turn.run, unit), unit.state.task_seq)
        )
        turn.arm(timers.STICKY_CHECK, unit.id, _STICKY_PROBE_INTERVAL)


def on_recalled(turn: Turn, unit: Unit, logged: Logged) -> None:
    state = unit.state
    if not state.task_seq or bytes(logged.event.payload) != b"%d" % state.task_seq:
        return
    # A worker that died or stopped may have done half of it. Only a result says what there is to undo.
    was_begun = state.status == RUNNING and not state.presumed_running
    must_finish = was_begun and turn.run.has_corrected_rules and bool(unit.node.step.compensate)
    _give_up_on_task(turn, unit, must_finish=must_finish)


def on_missing(turn: Turn, unit: Unit, logged: Logged) -> None:
    """No queue will deliver the task again, so its worker is watched as a sticky one is."""
    missing = wire.decode(wire.MISSING_TASK, logged.event.payload)
    if missing.log_seq == unit.state.task_seq != 0 and not turn.is_armed(unit.id, events.STICKY_DUE):
        turn.arm(timers.STICKY_CHECK, unit.id, min(max(missing.wait_ms, 1) * MILLISECOND, HOUR))


def on_late_result(turn: Turn, unit: Unit, logged: Logged) -> None:
    """Tell the operator of an effect that came too late for its saga."""
    if logged.event.type in _COMPLETIONS and _matches(unit, logged):
        unit.state.abandoned, turn.run.completed_late = False, unit.id
        error = "the task completed after its saga had stopped waiting for it, so it was not compensated"
        turn.actions.append(tasks.dead_letter(turn.run, unit, error, late=True))


def mind_short_id(turn: Turn, unit: Unit, logged: Logged) -> None:
    """A minimal worker's result, even one that does not count, hides its next for a while."""
    event = logged.event
    if not event.attempt_number and logged.message_id == f"{turn.run.run_id}.{unit.id}.{event.type}":
        unit.state.quiet_until_ns = turn.now + _QUIET_TIME


def _give_up_on_task(turn: Turn, unit: Unit, *, must_finish: bool = False) -> None:
    """No worker has the task: offer it to any, unless it is no longer needed."""
    if not (must_finish or _may_go_on(turn.run, unit)):
        _cancel(turn, unit)
        return
    if turn.run.sticky_worker:
        turn.run.sticky_worker = ""
        turn.actions.append(actions.Bind(""))
    turn.withdraw(unit.id)
    tasks.take_back(turn, unit)
    unit.state.paused = True  # so that the next worker looks for a checkpoint
    tasks.send(turn, unit)


def _send_again(turn: Turn, unit: Unit, delay: int) -> None:
    if not _may_go_on(turn.run, unit):
        _cancel(turn, unit)
    elif delay:
        unit.state.status = RUNNING
        turn.arm(timers.DISPATCH_DELAY, unit.id, delay)
    else:
        tasks.request(turn, unit)


def _cancel(turn: Turn, unit: Unit) -> None:
    if unit.is_item:
        maps.drop_item(turn, unit)
    else:
        stopping.cancel_step(turn, unit)


def _abort(turn: Turn, unit: Unit, error: str) -> None:
    tasks.stop(turn, unit)
    turn.fail(unit, error)


def _may_go_on(run: Run, unit: Unit) -> bool:
    """A saga lets a task finish but sends no other, except for a map that it will have to undo."""
    if unit.is_item:
        return not run.steps[unit.node.id].draining
    return run.unwinding is None or run.unwinding.compensating


def _accept(turn: Turn, unit: Unit, logged: Logged) -> bool:
    if not logged.event.attempt_number:
        mind_short_id(turn, unit, logged)
    # A second delivery may end a task that the first has paused. That result must count: the log would
    # drop the next one, which has the same id.
    return bool(unit.state.task_seq or unit.state.paused) and _matches(unit, logged)


def _is_current(unit: Unit, logged: Logged) -> bool:
    """Whether the event is about the task that is out."""
    return bool(unit.state.task_seq) and _matches(unit, logged)


def _matches(unit: Unit, logged: Logged) -> bool:
    """Whether the event is about this attempt and iteration. What it does not say is taken to match."""
    state, event = unit.state, logged.event
    if event.attempt_number and event.attempt_number != state.attempts:
        return False
    if event.iteration is not None:
        return event.iteration == state.iterations
    # A Go worker's continue has the id `{run}.{step}.continue.{iteration}.{time}`.
    _, marker, rest = logged.message_id.partition(f".{unit.id}.continue.")
    iteration, dot, _ = rest.partition(".")
    return not (marker and dot and iteration.isdecimal()) or iteration == str(state.iterations)
