"""A step is passed over only if all that it depends on were."""

from tests.support.play import Play, task


def test_a_step_after_a_skipped_branch_and_a_step_that_ran_runs():
    review = task("review", when="step.check.output.large")
    play = Play(task("check"), review, task("pay", "check", "review"))
    play.complete("check", {"large": False})
    assert play.out == ["pay"]
