"""Giving up on an effect that can never be had, so that it holds up neither its run nor any other."""

import logging

from dagnats.core import actions
from dagnats.core.state import Run
from dagnats.core.transition import find_step
from dagnats.core.unreadable_events import failure_of
from dagnats.errors import DagNatsError
from dagnats.protocol import events, wire
from dagnats.server.orchestrator.live_run import LiveRun
from dagnats.server.orchestrator.outbox import Outbox

log = logging.getLogger(__name__)

_LOG_INTERVAL_NS = 30 * 10**9


class FailedEffects:
    def __init__(self, outbox: Outbox) -> None:
        self._outbox = outbox
        self._quiet_until: dict[tuple[type, type], int] = {}

    def give_up(self, live: LiveRun, action: actions.Action | None, error: Exception) -> None:
        """A step that waits for the effect fails. If no event can fail it, its run is ended."""
        run, outbox, now = live.run, self._outbox, self._outbox.clock.now_ns()
        is_ours = not isinstance(error, DagNatsError)
        cause = f"engine error: {error!r}" if is_ours else str(error)
        if now >= self._quiet_until.get(kind := (type(action), type(error)), 0):
            self._quiet_until[kind] = now + _LOG_INTERVAL_NS
            what = type(action).__name__ if action else "tidying up"
            log.error("run %s: %s was given up: %s", run.run_id, what, cause, exc_info=is_ours and error)
        step_id = _step_waiting_for(action)
        if step_id is None or run.finished:
            return
        message_id = f"{run.run_id}.{step_id}.impossible.{run.seq}.engine"
        ref = find_step(run, step_id)
        if ref is None or isinstance(action, actions.Acquire | actions.Arm):
            outbox.append(self._ending(run, cause), message_id)
        else:
            outbox.append(failure_of(run, ref, cause, now), message_id)

    def _ending(self, run: Run, cause: str) -> wire.Event:
        """A run that is past waiting for its tasks would ignore a request to undo itself."""
        unwinding = run.unwinding
        if run.has_corrected_rules and not (unwinding and (unwinding.compensating or unwinding.overdue)):
            request = wire.CompensationRequest(overdue=True, error=cause)
            return self._outbox.event(events.COMPENSATION_REQUESTED, run.run_id, "", request)
        return self._outbox.event(events.WORKFLOW_CANCELLED, run.run_id, "", {"error": cause})


def _step_waiting_for(action: actions.Action | None) -> str | None:
    match action:
        case actions.Dispatch(task=task):
            return task.step_id
        case actions.Spawn() | actions.ClearCheckpoint():
            return action.step_id
        case actions.RequestApproval(request):
            return request.step_id
        case actions.Wait(waiter):
            return waiter.step_id
        case actions.Acquire(ticket):
            return ticket.step_id
        case actions.Arm(timer):
            return timer.step_id
    return None
