import itertools

import pytest

from dagnats.client.starting import Starter
from dagnats.errors import NotFound
from dagnats.jetstream import api
from dagnats.protocol import events, gates, subjects, wire
from dagnats.protocol.times import HOUR, MILLISECOND
from dagnats.server.timer import limiter
from dagnats.server.timer.limiter import enforce_limits
from dagnats.store.definitions import Definitions
from dagnats.store.singletons import list_locks, release_lock
from tests.support import until


class Runs:
    """Asks and releases as an orchestrator does."""

    def __init__(self, store, logged):
        self.store, self.logged, self.tickets, self.numbers = store, logged, {}, itertools.count(1)

    async def ask(self, run_id, rank=None, **wants):
        number = next(self.numbers)
        ticket = gates.Ticket(run_id, number, number if rank is None else rank, **wants)
        bucket = self.store.bucket(gates.ticket_bucket(ticket.step_id))
        key = gates.ticket_key(run_id, ticket.step_id, number)
        self.tickets[run_id] = bucket, key
        await bucket.put(key, wire.encode(ticket), expect=0)

    async def release(self, run_id):
        bucket, key = self.tickets[run_id]
        await bucket.delete(key)

    async def told(self, event_type=events.SLOT_GRANTED):
        """The runs that got such an event, in order, once all that was asked so far is decided."""
        for step_id in ("", "step", ""):
            marker = f"marker{next(self.numbers)}"
            await self.ask(marker, step_id=step_id)

            async def answered(marker=marker):
                return any(event.run_id == marker for event in await self.logged())

            await until(answered)
            await self.release(marker)
        found = [event.run_id for event in await self.logged() if event.type == event_type]
        return [run_id for run_id in dict.fromkeys(found) if not run_id.startswith("marker")]


@pytest.fixture
def runs(store, logged):
    return Runs(store, logged)


async def test_slots_go_by_rank_and_gates_are_apart(runs, run_service):
    async with run_service(enforce_limits):
        for run_id in ("a", "b", "dropped", "c", "d"):
            await runs.ask(run_id, gate="one", limit=2)
        await runs.ask("other", gate="two", limit=1, step_id="step")
        assert sorted(await runs.told()) == ["a", "b", "other"]
        await runs.ask("urgent", rank=-1, gate="one", limit=2)
        for run_id in ("dropped", "a", "b"):
            await runs.release(run_id)
        assert (await runs.told())[3:] == ["urgent", "c"]


async def test_a_successor_knows_who_holds_a_slot(runs, run_service):
    async with run_service(enforce_limits):
        for run_id in ("a", "b", "c", "d"):
            await runs.ask(run_id, gate="one", limit=2)
        await runs.told()
        await runs.release("a")
        assert await runs.told() == ["a", "b", "c"]
    await runs.ask("urgent", rank=-1, gate="one", limit=2)
    async with run_service(enforce_limits):
        assert await runs.told() == ["a", "b", "c"]
    await runs.release("b")
    async with run_service(enforce_limits):
        assert await runs.told() == ["a", "b", "c", "urgent"]


async def test_a_rate_spaces_grants_after_its_burst(store, runs, run_service, logged):
    for number in range(6):
        await runs.ask(f"run{number}", step_id="step", rate=gates.Rate("task", 4, 200 * MILLISECOND, 2))
    began = (await api.get_message(store.connection, "KV_concurrency_tasks", seq=6)).time_ns
    async with run_service(enforce_limits):
        assert [event.run_id for event in await logged(6)] == [f"run{number}" for number in range(6)]
    times = [each.time_ns async for each in api.read(store.connection, subjects.HISTORY, "history.>")]
    assert all(at - began >= (number - 1) * 100 * MILLISECOND for number, at in enumerate(times))


async def test_a_successor_inherits_spent_tokens(runs, run_service):
    rate = gates.Rate("task", 2, HOUR, 1)
    for run_id in ("a", "b", "c"):
        async with run_service(enforce_limits):
            await runs.ask(run_id, step_id="step", rate=rate)
            granted = await runs.told()
            await runs.release(run_id)
    assert granted == ["a", "b"]


async def test_a_skipping_lock_denies_until_it_is_free(store, runs, run_service, logged):
    lock = gates.Lock("flow", "skip", "flow")
    async with run_service(enforce_limits):
        await runs.ask("first", lock=lock)
        await runs.told()
    async with run_service(enforce_limits):
        await runs.ask("denied", lock=lock)
        assert await until(lambda: runs.told(events.SLOT_DENIED)) == ["denied"]
        [denial] = [event for event in await logged() if event.run_id == "denied"]
        assert wire.decode(gates.VERDICT, denial.payload).holder == "first"
        await runs.release("denied")
        await runs.release("first")
        await runs.ask("second", lock=lock)
        assert await runs.told() == ["first", "second"]
        assert [(each.key, each.run_id) for each in await list_locks(store)] == [("flow", "second")]

        assert await release_lock(store, "flow") == "second"
        with pytest.raises(NotFound):
            await release_lock(store, "flow")
        await runs.told()
        await runs.ask("third", lock=lock)
        await runs.release("second")
        assert await runs.told() == ["first", "second", "third"]
        assert [each.run_id for each in await list_locks(store)] == ["third"]


async def test_a_finished_run_that_still_has_its_ticket_skips_nobody(store, runs, run_service):
    lock = gates.Lock("flow", "skip", "flow")
    await Starter(store, Definitions(store)).start_failed("flow", "finished", "no")
    for run_id in ("finished", "next", "third"):
        await runs.ask(run_id, lock=lock)
    async with run_service(enforce_limits):
        assert await until(lambda: runs.told(events.SLOT_DENIED)) == ["third"]
        assert await runs.told() == ["finished", "next"]


async def test_a_cancelling_lock_goes_to_the_newest_run(runs, run_service):
    lock = gates.Lock("flow", "cancel", "flow")
    async with run_service(enforce_limits):
        await runs.ask("old", lock=lock)
        await runs.told()
        await runs.ask("new", lock=lock)
        runs.numbers, numbers = iter([0]), runs.numbers
        await runs.ask("overtaken", lock=lock)
        runs.numbers = numbers
        assert await runs.told() == ["old", "new"]
        assert await runs.told(events.WORKFLOW_CANCELLED) == ["old", "overtaken"]


async def test_an_unreadable_ticket_holds_up_nothing(store, runs, run_service):
    await store.bucket(gates.RUN_TICKETS).put("junk.1", b"not json")
    await runs.ask("endless", step_id="step", rate=gates.Rate("task", 0, 0, 1))
    await runs.ask("good", gate="one", limit=1)
    async with run_service(enforce_limits):
        assert await runs.told() == ["good"]


async def test_a_release_whose_marker_expired_unseen_frees_its_slot(runs, run_service, store, monkeypatch):
    monkeypatch.setattr(limiter, "_DISCONNECTED_SECONDS_MAX", 0)
    async with run_service(enforce_limits):
        for run_id in ("a", "b"):
            await runs.ask(run_id, gate="one", limit=1)
        assert await runs.told() == ["a"]
        bucket, key = runs.tickets["a"]
        await api.request(store.connection, f"STREAM.PURGE.{bucket.stream}", {"filter": bucket.prefix + key})
        [consumer] = (await api.request(store.connection, f"CONSUMER.NAMES.{bucket.stream}"))["consumers"]
        await api.request(store.connection, f"CONSUMER.DELETE.{bucket.stream}.{consumer}")
        assert await runs.told() == ["a", "b"]
