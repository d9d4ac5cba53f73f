"""`Audit` for the run of a function, whose steps come and go, and whose task is a turn."""

from dagnats.core import actions, function_events
from dagnats.core.state import COMPLETED
from dagnats.definition.model import FUNCTION, RECEIVE
from dagnats.protocol import events, functions
from tests.simulator.audit import Audit

_ENDS_OF_TURN = function_events.EVENT_TYPES - {
    events.FUNCTION_DECIDED,
    events.FUNCTION_STEP_COMPLETED,
    events.FUNCTION_STEP_FAILED,
}


class FunctionAudit(Audit):
    def is_of_present_turn(self, event):
        turn = self.tasks.get(functions.STEP_ID) or self._paused.get(functions.STEP_ID)
        return bool(turn) and turn.iteration == (event.iteration or 0)

    def _is_stale(self, event):
        if event.type in function_events.EVENT_TYPES:
            return not self.is_of_present_turn(event)
        return super()._is_stale(event)

    def _apply_event_to_resources(self, event):
        if event.type not in function_events.EVENT_TYPES:
            super()._apply_event_to_resources(event)
        elif event.type in _ENDS_OF_TURN and self.is_of_present_turn(event):
            self.tasks.pop(functions.STEP_ID, None)
            self._paused.pop(functions.STEP_ID, None)

    def _book(self, action):
        """A function does not wait for a child that it has withdrawn."""
        super()._book(
            actions.CancelChild(action.child_run_id) if isinstance(action, actions.CancelChild) else action
        )

    def _check_done_steps(self):
        """A message may be put back."""
        for step_id, state in self.run.steps.items():
            outcome = state.status, state.output
            if self._done.get(step_id, outcome) != outcome:
                self._fail("results count once", f"{step_id} was {self._done[step_id]}, and is {outcome}")
            is_final = step_id != functions.STEP_ID and self.run.graph.nodes[step_id].step.type != RECEIVE
            if state.status == COMPLETED and is_final:
                self._done[step_id] = outcome

    def _check_max_steps(self, under_way):
        nodes = self.run.graph.nodes
        super()._check_max_steps(
            [each for each in under_way if nodes[each].step.type not in (FUNCTION, RECEIVE)]
        )

    def _check_end(self):
        self._check_nothing_is_held()
