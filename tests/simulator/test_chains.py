"""The invariants hold when workers go on with the next step by themselves."""

import pytest

from dagnats.core.steps import chains as core_chains
from dagnats.store.tasks import chains
from dagnats.store.tasks.chains import ChainDelivery
from dagnats.worker.runner import Runner
from tests.simulator import invariants, work, workers
from tests.simulator.world import SeedFailed, simulate


@pytest.mark.parametrize("seeds", [range(10), pytest.param(range(10, 200), marks=pytest.mark.slow)])
def test_the_invariants_hold_under_random_faults(seeds):
    audits = [each for seed in seeds for each in simulate(seed, chains=True).invariants.audits.values()]
    assert sum(len(audit.chained) for audit in audits) > 3 * len(seeds)


def no_fence(monkeypatch):
    monkeypatch.setattr(chains, "expect_header", lambda _: "")


def no_wait_for_the_confirmation(monkeypatch):
    send = ChainDelivery._send

    def send_and_go_on(delivery, event, headers, on_stored):
        send(delivery, event, headers, None if event.chained else on_stored)
        if event.chained:
            on_stored(0)

    monkeypatch.setattr(ChainDelivery, "_send", send_and_go_on)


def the_log_is_not_read(monkeypatch):
    async def never(_):
        return False

    monkeypatch.setattr(ChainDelivery, "has_gone_on", never)


def late_events_are_ignored(monkeypatch):
    monkeypatch.setattr(core_chains, "on_late_event", lambda *_: None)


def a_slot_is_always_free(monkeypatch):
    reserve = Runner.reserve
    monkeypatch.setattr(Runner, "reserve", lambda runner, **_: reserve(runner, keeps_slot=True))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sabotage", "rule"),
    [
        (no_fence, "a chain is fenced"),
        (no_wait_for_the_confirmation, work.STORED_FIRST),
        (the_log_is_not_read, work.HEAD_RUNS_ONCE),
        (late_events_are_ignored, invariants.RESULT_FIRST),
        (a_slot_is_always_free, workers.WITHIN_CONCURRENCY),
    ],
)
def test_a_broken_chain_is_found(sabotage, rule, monkeypatch):
    sabotage(monkeypatch)
    for seed in range(200):
        try:
            simulate(seed, chains=True)
        except SeedFailed as failure:
            if failure.rule == rule:
                return
    pytest.fail(f"no seed broke the rule that {rule}")
