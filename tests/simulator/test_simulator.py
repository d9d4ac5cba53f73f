"""The engine and its workers keep the invariants under faults, and the simulator notices when they do not."""

import asyncio
from functools import partial

import pytest
from msgspec import structs

from dagnats.core.steps import task_results
from dagnats.jetstream import api
from dagnats.server.orchestrator import recall, recovery
from dagnats.server.orchestrator.committer import Committer
from dagnats.server.orchestrator.outbox import Outbox
from dagnats.server.orchestrator.shard_consumer import ShardConsumer
from dagnats.store import snapshots
from dagnats.store.tasks.delivery import TaskDelivery
from dagnats.store.tasks.withdrawals import Withdrawals
from tests.simulator import faults, invariants, work
from tests.simulator.bridge import Bridge
from tests.simulator.foreign import GoWorker
from tests.simulator.workers import NatsWorker
from tests.simulator.world import SeedFailed, simulate

SEEDS = 200
SEEDS_A_TEST = 50
SWEPT_SEED = 7  # sagas, timers and tickets in few writes


@pytest.mark.parametrize("first", range(0, SEEDS, SEEDS_A_TEST))
def test_the_invariants_hold_under_random_faults(first):
    for seed in range(first, first + SEEDS_A_TEST):
        simulate(seed)


def test_the_invariants_hold_with_a_crash_before_each_write_in_turn():
    async def crash(number, world):
        faults.crash_at_write(world.orchestrator, number)
        world.spawn(replace(world))

    async def replace(world):
        await world.orchestrator.dead.wait()
        if not world.outcome.done():
            crashes.append(world.loop.time())
            await world.replace_orchestrator(6)

    crashes = []
    for number in range(1, 200):
        simulate(SWEPT_SEED, partial(crash, number))
        if len(crashes) < number:  # it has no more writes
            break
    assert 30 < len(crashes) < number


def test_an_oversized_run_that_was_read_ahead_of_its_deliveries_repeats_nothing(monkeypatch):
    async def restart_behind_a_backlog(world):
        for _ in range(3):
            await asyncio.sleep(world.dice.seconds(0.5))
            for consumer in world.server.consumers.values():
                consumer.pause = lambda: 1.9
            await faults.crash(world)
        world.loop.call_later(30, end_backlog, world)

    def end_backlog(world):
        for consumer in world.server.consumers.values():
            consumer.pause = lambda: 0

    monkeypatch.setattr(snapshots, "SIZE_BYTES_MAX", 1)
    for seed in range(20, 30):
        simulate(seed, restart_behind_a_backlog)


def test_a_lost_last_ack_is_sent_again():
    async def lose_all_acks(world):
        link = world.orchestrator.link

        def lose_if_ack(message):
            link.loss = 100 * (message.subject.startswith("$JS.ACK.") and world.loop.time() < 300)

        link.before_write = lose_if_ack
        await asyncio.sleep(300)

    simulate(SWEPT_SEED, lose_all_acks)


def test_a_seed_always_gives_the_same_history():
    def trace_of(seed):
        lines = []
        simulate(seed, on_trace=lines.append)
        return lines

    traces = [trace_of(seed) for seed in range(4)]
    assert traces == [trace_of(seed) for seed in range(4)]
    assert traces[0] != traces[1]


def snapshot_before_effects(monkeypatch):
    async def do_not_wait(outbox):
        pass

    monkeypatch.setattr(Outbox, "flush", do_not_wait)


def ack_before_snapshot(monkeypatch):
    ack_log_before = ShardConsumer.ack_log_before
    monkeypatch.setattr(
        ShardConsumer,
        "ack_log_before",
        lambda consumer, seq, **rest: ack_log_before(consumer, float("inf"), **rest),
    )


def no_fencing_of_results(monkeypatch):
    monkeypatch.setattr(task_results, "_matches", lambda ref, logged: True)


def recovery_sends_all_again(monkeypatch):
    monkeypatch.setattr(recovery._Replay, "_is_pending", lambda *_: True)


def recovery_sends_nothing(monkeypatch):
    monkeypatch.setattr(recovery._Replay, "_is_pending", lambda *_: False)


def gaps_go_unnoticed(monkeypatch):
    receive = ShardConsumer._receive

    def trust(consumer, message):
        consumer.delivered = int(message.reply.split(".")[6]) - 1
        receive(consumer, message)

    monkeypatch.setattr(ShardConsumer, "_receive", trust)


def runs_stay_in_memory(monkeypatch):
    monkeypatch.setattr(Committer, "evict", lambda committer: committer._saving.clear())


def ack_before_the_result_is_stored(monkeypatch):
    complete = TaskDelivery.complete

    def complete_and_ack(delivery, output):
        complete(delivery, output)
        delivery.queue.in_flight.ack_soon(delivery._message.reply)

    monkeypatch.setattr(TaskDelivery, "complete", complete_and_ack)


def a_requeued_task_merges_with_its_copy(monkeypatch):
    """As in the first release, when the copy came before its confirmation."""
    merge_redelivery = TaskDelivery.merge_redelivery

    def merge(delivery, again):
        if not delivery.is_requeued:
            return merge_redelivery(delivery, again)
        delivery.queue.in_flight.ack_soon(delivery._message.reply)
        delivery._message, delivery._delivery = again._message, again._delivery
        return True

    monkeypatch.setattr(TaskDelivery, "merge_redelivery", merge)


def a_withdrawal_covers_later_tasks(monkeypatch):
    covers = Withdrawals.covers
    monkeypatch.setattr(
        Withdrawals, "covers", lambda known, task: covers(known, structs.replace(task, log_seq=0))
    )


def tasks_are_not_kept_alive(monkeypatch):
    monkeypatch.setattr(TaskDelivery, "keep_alive", lambda *_: None)


def the_next_task_is_deleted_too(monkeypatch):
    remove = api.remove_message

    async def remove_two(connection, stream, seq):
        await remove(connection, stream, seq)
        await remove(connection, stream, seq + 1)

    monkeypatch.setattr(api, "remove_message", remove_two)


def a_saga_recalls_tasks_that_were_taken(monkeypatch):
    async def no_consumer(*_):
        return recall._Consumer()

    monkeypatch.setattr(recall, "_read_consumer", no_consumer)


def only(*kinds, fleet=(NatsWorker,), **more):
    """A setting in which a few seeds are enough to show a fault."""
    return {"fault_kinds": kinds, "faults": 4 * len(kinds), "fleet": fleet, "runs": 3, **more}


TWO_WORKERS = NatsWorker, NatsWorker
BREAKAGES = [
    (snapshot_before_effects, invariants.EFFECTS_FIRST, only(faults.fill_stream, faults.lose_messages)),
    (ack_before_snapshot, invariants.SNAPSHOT_FIRST, {}),
    (
        no_fencing_of_results,
        invariants.RESULTS_COUNT_ONCE,
        only(faults.shorten_ack_wait, fleet=(GoWorker,) * 2),
    ),
    (recovery_sends_all_again, invariants.NOTHING_REPEATED, only(faults.crash)),
    (recovery_sends_nothing, invariants.EFFECTS_FIRST, only(faults.crash)),
    (gaps_go_unnoticed, invariants.NO_GAP, only(faults.lose_messages)),
    (runs_stay_in_memory, invariants.NOTHING_LEFT, only()),
    (
        ack_before_the_result_is_stored,
        invariants.RESULT_FIRST,
        only(faults.fill_stream, faults.lose_messages),
    ),
    (a_requeued_task_merges_with_its_copy, invariants.RESULT_FIRST, only(fleet=(Bridge,))),
    (a_withdrawal_covers_later_tasks, invariants.RESULT_FIRST, only(slowest_task=14.0)),
    (tasks_are_not_kept_alive, work.RUNS_ONCE, only(fleet=TWO_WORKERS, slowest_task=200.0)),
    (the_next_task_is_deleted_too, invariants.NO_TASK_VANISHES, only(wide_sagas=50, failures=35)),
    (a_saga_recalls_tasks_that_were_taken, work.ALL_UNDONE, only(fleet=(GoWorker,), wide_sagas=100)),
]


@pytest.mark.parametrize(
    ("sabotage", "rule", "setting"), BREAKAGES, ids=[each[0].__name__ for each in BREAKAGES]
)
def test_a_broken_invariant_is_found(sabotage, rule, setting, monkeypatch):
    sabotage(monkeypatch)
    for seed in range(SEEDS):
        try:
            simulate(seed, **setting)
        except SeedFailed as failure:
            if failure.rule == rule:
                assert f"--seed {seed} " in str(failure)
                return
    pytest.fail(f"no seed broke the rule that {rule}")
