import asyncio
from collections import Counter

import pytest

from dagnats.store.cluster import leases
from dagnats.store.cluster.members import Member
from dagnats.store.layout import member_subject
from tests.support import until

NAMES = [f"job-{number}" for number in range(8)]


class Team:
    """Members that record what they work on."""

    def __init__(self, store):
        self.store, self.holders, self.starts, self.overlaps, self.joined = store, {}, [], [], []

    async def join(self, slot, siblings=1, work=None):
        member = await Member.join(self.store, role="tester", node="node", slot=slot)
        member.stopping, member.settled = asyncio.Event(), asyncio.Event()

        async def record(name, release):
            if name in self.holders:
                self.overlaps.append(name)
            self.holders[name] = slot
            self.starts.append(name)
            try:
                await release.wait()
                await asyncio.sleep(0.02)
            finally:
                del self.holders[name]

        member.holding = asyncio.create_task(
            leases.hold_share(
                self.store,
                member,
                NAMES,
                work or record,
                siblings=siblings,
                stopping=member.stopping,
                on_settled=member.settled.set,
            )
        )
        self.joined.append(member)
        return member

    async def kill(self, member):
        member._renewing.cancel()
        member.holding.cancel()
        await asyncio.wait([member.holding])

    async def divided(self, *shares):
        await until(lambda: sorted(Counter(self.holders.values()).values()) == list(shares), what=str(shares))


@pytest.fixture
async def team(store):
    team = Team(store)
    yield team
    for member in team.joined:
        member.holding.cancel()
        await asyncio.wait([member.holding])
        await member.leave()
    assert not team.overlaps


async def test_siblings_divide_the_leases_without_a_hand_over(team):
    joined = [await team.join(slot, siblings=3) for slot in "abc"]
    await until(lambda: all(member.settled.is_set() for member in joined))
    await team.divided(2, 3, 3)
    assert sorted(team.starts) == NAMES


async def test_a_newcomer_gets_its_share_and_a_stop_hands_it_back(team):
    await team.join("a")
    await team.divided(8)
    second = await team.join("b")
    await team.divided(4, 4)
    assert len(team.starts) == 12
    second.stopping.set()
    await second.holding
    await team.divided(8)
    assert set(team.holders.values()) == {"a"}


async def test_a_replacement_gets_the_leases_of_its_slot(team):
    first, *_ = [await team.join(slot, siblings=3) for slot in "abc"]
    await team.divided(2, 3, 3)
    before = dict(team.holders)
    await team.kill(first)
    await team.join("a", siblings=3)
    await until(lambda: team.holders == before, timeout=4)
    assert len(team.starts) == 11


async def test_leases_move_only_when_the_entry_of_their_holder_is_gone(team, store):
    first, _ = [await team.join(slot, siblings=2) for slot in "ab"]
    await team.divided(4, 4)
    await team.kill(first)
    assert len(team.holders) == 4
    await store.publisher.store(member_subject(store.format, "a"), b"", "KV-Operation: DEL\r\n")
    await team.divided(8)


async def test_work_that_fails_is_started_again(team):
    tries = Counter()

    async def flaky(name, release):
        tries[name] += 1
        if tries[name] == 1:
            raise RuntimeError("not yet")
        await release.wait()

    await team.join("a", work=flaky)
    await until(lambda: tries == dict.fromkeys(NAMES, 2))


async def test_work_that_ignores_a_release_is_cancelled(team, monkeypatch):
    monkeypatch.setattr(leases, "HAND_OVER_TIMEOUT", 0.05)
    member = await team.join("a", work=lambda *_: asyncio.Event().wait())
    await member.settled.wait()
    member.stopping.set()
    await asyncio.wait_for(member.holding, 10)
    await team.join("b")
    await team.divided(8)
