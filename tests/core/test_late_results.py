"""A task with a compensator that completes after its run has given up on it."""

import pytest

from dagnats.core import actions
from dagnats.core.state import resume_refusal
from dagnats.protocol import events, timers
from dagnats.protocol.versions import FIRST_RULES, LATEST_RULES
from tests.support.play import Play, task


def test_a_run_is_not_resumed_into_repeating_it():
    play = Play(task("charge", compensate="undo"), task("undo"), timeout="1m")
    play.fire(timers.WORKFLOW_TIMEOUT)
    play.fire(timers.WORKFLOW_TIMEOUT)
    assert not resume_refusal(play.run)
    play.send(events.STEP_COMPLETED, "charge", attempt_number=1)

    assert "step charge" in resume_refusal(play.run)
    play.send(events.WORKFLOW_RESUMED)
    assert (play.run.status, play.out) == ("failed", [])


@pytest.mark.parametrize(("rules", "letters"), [(FIRST_RULES, []), (LATEST_RULES, [True])])
def test_one_that_had_timed_out_leaves_a_dead_letter(rules, letters):
    play = Play(task("charge", compensate="undo", timeout="1s"), task("undo"), rules=rules)
    play.report(events.STEP_STARTED, "charge")
    play.fire(timers.STEP_TIMEOUT)
    play.send(events.STEP_COMPLETED, "charge", attempt_number=1)

    assert [letter.late for letter in play.asked(actions.DeadLetter)] == letters
