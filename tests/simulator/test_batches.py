"""The invariants hold when a map's items travel in batches."""

import pytest

from dagnats.store.tasks.batch_items import HeldBatch
from tests.simulator import invariants
from tests.simulator.world import SeedFailed, simulate


@pytest.mark.parametrize(
    "seeds",
    [
        range(15),
        *(pytest.param(range(first, first + 57), marks=pytest.mark.slow) for first in range(15, 300, 57)),
    ],
)
def test_the_invariants_hold_under_random_faults(seeds):
    assert sum(simulate(seed, batches=True).invariants.batch_count for seed in seeds)


def test_a_batch_that_is_acked_with_its_first_result_is_noticed(monkeypatch):
    monkeypatch.setattr(HeldBatch, "close_item", lambda self: self._queue.in_flight.ack_soon(self.reply))
    with pytest.raises(SeedFailed) as failure:
        for seed in range(50):
            simulate(seed, batches=True)
    assert failure.value.rule == invariants.RESULT_FIRST
