import pytest

from dagnats.runtime import ticks


@pytest.mark.parametrize(("now", "due"), [(100.0, 102), (100.3, 102), (101.8, 102), (101.999, 104)])
def test_jobs_wake_at_multiples_of_their_interval_and_not_twice_for_one(monkeypatch, now, due):
    with monkeypatch.context() as patch:
        patch.setattr(ticks.time, "monotonic", lambda: now)
        wait = ticks.until_tick(2)
    assert now + wait == pytest.approx(due)
