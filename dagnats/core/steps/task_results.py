"""What workers report about a task, and what the engine's own timers and gates do."""

from msgspec import Raw

from dagnats.core import actions, retries, run_labels, tracebacks
from dagnats.core.dataflow import from_older_release, payload_of, too_large
from dagnats.core.state import QUEUED, RUNNING, Chain, LogEntry, Run
from dagnats.core.state_machine import StepEdges
from dagnats.core.steps import cancellation, maps, planners, tasks
from dagnats.core.transition import MAX_ERROR_LENGTH, StepRef, Transition, timer_key
from dagnats.definition.model import AGENT_LOOP, COLLECT, PLANNER
from dagnats.protocol import events, timers, wire
from dagnats.protocol.functions import TIMED_OUT
from dagnats.protocol.names import is_token
from dagnats.protocol.times import HOUR, MILLISECOND, SECOND, format_duration

_QUIET_TIME = events.DUPLICATE_WINDOW + 250 * MILLISECOND
_STICKY_PROBE_INTERVAL = 30 * SECOND
_COMPLETIONS = (events.STEP_COMPLETED, events.MAP_INSTANCE_COMPLETED)


def on_started(transition: Transition, ref: StepRef, log_entry: LogEntry) -> None:
    if not _is_current(ref, log_entry):
        return
    state = ref.state
    redelivered = state.status == RUNNING and not state.presumed_running
    StepEdges.TAKE.follow(state)
    state.presumed_running = False
    if (
        ref.node.step.type == AGENT_LOOP
        and log_entry.event.iteration is None
        and transition.run.has_corrected_rules
    ):
        # A Go worker gives the start of every round of an attempt the same message id.
        state.start_hidden_until_ns = transition.now + _QUIET_TIME
    # The timeout covers all of an agent loop's iterations, but a worker that died does not use it up.
    if ref.node.timeout_ms and (redelivered or not transition.is_armed(ref.id, events.STEP_FAILED)):
        transition.arm(timers.STEP_TIMEOUT, ref.id, ref.node.timeout_ms * MILLISECOND, state.attempts)


def on_labelled(transition: Transition, ref: StepRef, log_entry: LogEntry) -> None:
    if _is_current(ref, log_entry):
        run_labels.add(transition.run, wire.decode(wire.LABELS, log_entry.event.payload))


def on_completed(transition: Transition, ref: StepRef, log_entry: LogEntry) -> None:
    if not _accept(transition, ref, log_entry):
        return
    event, run = log_entry.event, transition.run
    if (
        event.chained is True
        and event.payload_ref is None
        and ref.node.follower
        and ref.state.task_seq
        and run.has_corrected_rules
    ):
        head = run.chain.head if run.chain and run.chain.step == ref.id else ref.id
        transition.chain = Chain(ref.node.follower.id, ref.id, head, ref.state.task_seq)
    tasks.end_attempt(transition, ref)
    output: bytes | Raw = event.payload
    if event.payload_ref is not None:
        if error := _size_error(run, event):
            transition.fail(ref, error)
            return
        output = payload_of(run, event)
    if ref.is_item:
        if event.type == events.STEP_COMPLETED:
            transition.append(events.MAP_INSTANCE_COMPLETED, ref.id)
    elif ref.node.step.type == PLANNER:
        planners.materialize(transition, ref, output)
        return
    elif run.graph.definition.sticky and not run.sticky_worker and is_token(event.worker_id):
        run.sticky_worker = event.worker_id
        transition.actions.append(actions.Bind(event.worker_id))
    transition.complete(ref, output)


def on_completed_in_batch(transition: Transition, item: StepRef, log_entry: LogEntry, output: Raw) -> None:
    if _accept(transition, item, log_entry):
        tasks.end_attempt(transition, item)
        transition.complete(item, output)


def on_failed(transition: Transition, ref: StepRef, log_entry: LogEntry) -> None:
    state = ref.state
    if log_entry.event.due_ns:
        if not transition.take_timer(log_entry.event):
            return
        tasks.withdraw_head(transition, ref)
        transition.withdraw(ref.id)
    elif not _accept(transition, ref, log_entry):
        return
    tasks.end_attempt(transition, ref)
    state.start_hidden_until_ns = 0
    retry_or_fail(
        transition, ref, retries.read_failure(log_entry.event.payload), bool(log_entry.event.due_ns)
    )


def retry_or_fail(
    transition: Transition, ref: StepRef, failure: wire.Failure, by_timer: bool = False
) -> None:
    state = ref.state
    state.failures += 1
    is_final = failure.failure_type == wire.NON_RETRIABLE or state.failures > ref.node.retry.max_attempts
    if is_final or not _may_go_on(transition.run, ref):
        if by_timer and ref.node.step.compensate and transition.run.has_corrected_rules:
            state.abandoned = True  # it timed out, which need not stop its worker
        if not is_final and ref.is_item and ref.node.step.config.errors == COLLECT:
            maps.drop_item(transition, ref)  # as a failure it would be done, even after a resume
        else:
            kind = TIMED_OUT if by_timer else failure.error_type
            transition.fail(ref, failure.error, error_type=kind, traceback=failure.traceback)
        return
    StepEdges.WAIT.follow(state)
    state.error = failure.error[:MAX_ERROR_LENGTH]
    if transition.run.has_corrected_rules and tracebacks.is_kept(transition.run, ref):
        state.traceback = failure.traceback[-MAX_ERROR_LENGTH:]
    action = timers.RETRY_AFTER if failure.failure_type == wire.RETRY_AFTER else timers.RETRY_BACKOFF
    seed = f"{transition.run.run_id}.{ref.id}.{state.attempts}"
    delay = retries.delay_after(ref.node.retry, state.failures, failure, seed)
    transition.arm(action, ref.id, delay, state.attempts)


def on_continue(transition: Transition, ref: StepRef, log_entry: LogEntry) -> None:
    if not _accept(transition, ref, log_entry):
        return
    state, config = ref.state, ref.node.step.config
    tasks.invalidate(transition, ref)
    tasks.release(transition, ref)
    if state.paused:
        state.paused = state.on_hold = False
        transition.disarm(ref.id, events.STEP_DUE)
    if ref.node.step.type != AGENT_LOOP:
        _abort(transition, ref, f"the worker asked to continue, which only a step of type {AGENT_LOOP} can")
        return
    if error := _size_error(transition.run, log_entry.event):
        _abort(transition, ref, error)
        return
    state.iterations += 1
    transition.keep_previous(state, payload_of(transition.run, log_entry.event))
    transition.append(events.LOOP_ITERATION, ref.id, {"iteration": state.iterations})
    if state.iterations - state.first_iteration >= config.max_iterations:
        _abort(transition, ref, f"agent loop exceeded max iterations ({config.max_iterations})")
        return
    if config.max_duration and not transition.is_armed(ref.id, events.LOOP_TIMEOUT):
        transition.arm(timers.LOOP_TIMEOUT, ref.id, config.max_duration)
    _send_again(transition, ref, config.loop_delay)


def on_loop_timeout(transition: Transition, ref: StepRef, log_entry: LogEntry) -> None:
    if transition.take_timer(log_entry.event):
        limit = format_duration(ref.node.step.config.max_duration)
        _abort(transition, ref, f"agent loop exceeded max duration ({limit})")


def on_paused(transition: Transition, ref: StepRef, log_entry: LogEntry) -> None:
    pause = wire.decode(wire.PAUSE, log_entry.event.payload)
    if _is_current(ref, log_entry) and pause.log_seq == ref.state.task_seq:
        tasks.end_attempt(transition, ref)
        ref.state.paused = True
        _send_again(transition, ref, min(max(pause.duration_ms, 0) * MILLISECOND, HOUR))


def on_due(transition: Transition, ref: StepRef, log_entry: LogEntry) -> None:
    if timer := transition.take_timer(log_entry.event):
        if timer.action != timers.DISPATCH_DELAY:
            ref.state.attempts += 1
        if timer.due_ns >= ref.state.quiet_until_ns:
            ref.state.quiet_until_ns = 0
        tasks.request(transition, ref)


def on_granted(transition: Transition, ref: StepRef) -> None:
    if ref.state.task_seq:
        return
    if ref.state.quiet_until_ns > transition.now or transition.run.paused:
        tasks.release(transition, ref)
        tasks.request(transition, ref)
        return
    if not ref.node.step.max_task_concurrency:
        tasks.release(transition, ref)
    tasks.send(transition, ref)


def on_sticky_due(transition: Transition, ref: StepRef, log_entry: LogEntry) -> None:
    if not transition.take_timer(log_entry.event):
        return
    if ref.state.status == QUEUED:
        give_up_on_task(transition, ref)
    else:
        transition.actions.append(
            actions.ProbeWorker(ref.id, tasks.subject_of(transition.run, ref), ref.state.task_seq)
        )
        transition.arm(timers.STICKY_CHECK, ref.id, _STICKY_PROBE_INTERVAL)


def on_recalled(transition: Transition, ref: StepRef, log_entry: LogEntry) -> None:
    state = ref.state
    if not state.task_seq or bytes(log_entry.event.payload) != b"%d" % state.task_seq:
        return
    # A worker that died or stopped may have done half of it. Only a result says what there is to undo.
    was_begun = state.status == RUNNING and not state.presumed_running
    must_finish = was_begun and transition.run.has_corrected_rules and bool(ref.node.step.compensate)
    give_up_on_task(transition, ref, must_finish=must_finish)


def on_missing(transition: Transition, ref: StepRef, log_entry: LogEntry) -> None:
    """No queue will deliver the task again, so its worker is watched as a sticky one is."""
    missing = wire.decode(wire.MISSING_TASK, log_entry.event.payload)
    if missing.log_seq == ref.state.task_seq != 0 and not transition.is_armed(ref.id, events.STICKY_DUE):
        transition.arm(timers.STICKY_CHECK, ref.id, min(max(missing.wait_ms, 1) * MILLISECOND, HOUR))


def on_late_result(transition: Transition, ref: StepRef, log_entry: LogEntry) -> None:
    """Tell the operator of an effect that came too late for its saga."""
    if log_entry.event.type in _COMPLETIONS and _matches(ref, log_entry):
        ref.state.abandoned, transition.run.completed_late = False, ref.id
        error = "the task completed after its saga had stopped waiting for it, so it was not compensated"
        transition.actions.append(tasks.dead_letter(transition.run, ref, error, late=True))


def track_duplicate_window(transition: Transition, ref: StepRef, log_entry: LogEntry) -> None:
    """A minimal worker's result, even one that does not count, hides its next for a while."""
    event = log_entry.event
    if not event.attempt_number and log_entry.message_id == f"{transition.run.run_id}.{ref.id}.{event.type}":
        ref.state.quiet_until_ns = transition.now + _QUIET_TIME


def _size_error(run: Run, event: wire.Event) -> str:
    """Its worker does not know the limit that the run began with."""
    stored = event.payload_ref
    if stored is None or (run.max_stored_bytes and stored.size <= run.value_limit):
        return ""
    if run.max_stored_bytes:
        return too_large(run, "the output", stored.size)
    return from_older_release("the output", stored.size)


def give_up_on_task(transition: Transition, ref: StepRef, *, must_finish: bool = False) -> None:
    """No worker has the task: offer it to any, unless it is no longer needed."""
    if not (must_finish or _may_go_on(transition.run, ref)):
        _cancel(transition, ref)
        return
    if transition.run.sticky_worker and (ref.state.sticky_worker or not transition.run.has_corrected_rules):
        transition.run.sticky_worker = ""
        transition.actions.append(actions.Bind(""))
    transition.withdraw(ref.id)
    tasks.invalidate(transition, ref)
    ref.state.paused = True  # so that the next worker looks for a checkpoint
    if transition.run.paused and not must_finish:
        tasks.release(transition, ref)
        tasks.request(transition, ref)
    else:
        tasks.send(transition, ref)


def _send_again(transition: Transition, ref: StepRef, delay: int) -> None:
    if not _may_go_on(transition.run, ref):
        _cancel(transition, ref)
    elif delay:
        StepEdges.WAIT.follow(ref.state)
        transition.arm(timers.DISPATCH_DELAY, ref.id, delay)
    else:
        tasks.request(transition, ref)


def _cancel(transition: Transition, ref: StepRef) -> None:
    if ref.is_item:
        maps.drop_item(transition, ref)
    else:
        cancellation.cancel_step(transition, ref)


def _abort(transition: Transition, ref: StepRef, error: str) -> None:
    tasks.stop(transition, ref)
    transition.fail(ref, error)


def _may_go_on(run: Run, ref: StepRef) -> bool:
    """A saga lets a task finish but sends no other, except for a map that it will have to undo."""
    if ref.is_item:
        return not run.steps[ref.node.id].draining
    return run.unwinding is None or run.unwinding.compensating


def _accept(transition: Transition, ref: StepRef, log_entry: LogEntry) -> bool:
    state, event = ref.state, log_entry.event
    if not event.attempt_number:
        track_duplicate_window(transition, ref, log_entry)
    elif state.task_seq and event.iteration is not None:
        return event.attempt_number == state.attempts and event.iteration == state.iterations
    # A second delivery may end a task that the first has paused. That result must count: the log would
    # drop the next one, which has the same id.
    is_open = state.task_seq or state.paused or _ends_loop_early(transition.run, ref, event)
    return bool(is_open) and _matches(ref, log_entry)


def _ends_loop_early(run: Run, ref: StepRef, event: wire.Event) -> bool:
    """A Go worker's result has one id for all the rounds of an attempt, so it counts between two as well."""
    if not (ref.state.iterations and event.attempt_number and event.iteration is None):
        return False
    timer = run.timers.get(timer_key(ref.id, events.STEP_DUE))
    awaits_retry = timer is not None and timer.action != timers.DISPATCH_DELAY
    return run.has_corrected_rules and event.type != events.STEP_CONTINUE and not awaits_retry


def _is_current(ref: StepRef, log_entry: LogEntry) -> bool:
    """Whether the event is about the task that is out."""
    return bool(ref.state.task_seq) and _matches(ref, log_entry)


def _matches(ref: StepRef, log_entry: LogEntry) -> bool:
    """Whether the event is about this attempt and iteration. What it does not say is taken to match."""
    state, event = ref.state, log_entry.event
    if event.attempt_number and event.attempt_number != state.attempts:
        return False
    if event.iteration is not None:
        return event.iteration == state.iterations
    # A Go worker's continue has the id `{run}.{step}.continue.{iteration}.{time}`.
    _, marker, rest = log_entry.message_id.partition(f".{ref.id}.continue.")
    iteration, dot, _ = rest.partition(".")
    return not (marker and dot and iteration.isdecimal()) or iteration == str(state.iterations)
