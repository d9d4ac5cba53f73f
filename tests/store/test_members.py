import asyncio
import time

import pytest

from dagnats.store.cluster import members
from dagnats.store.cluster.members import Member, is_alive, list_members
from dagnats.store.layout import member_subject
from tests.support import until


@pytest.fixture
async def member(store, monkeypatch):
    monkeypatch.setattr(members, "RENEWAL_INTERVAL", 0.2)
    member = await Member.join(store, role="tester", node="node", slot="a")
    yield member
    await member.leave()


async def test_a_member_is_listed_until_it_leaves(store, member):
    assert member.is_valid()
    assert [record.id for record in await list_members(store)] == [member.id]
    await member.leave()
    assert not member.is_valid()
    assert await list_members(store) == []


async def test_a_replaced_member_stays_out(store, member):
    job = member.start_job(asyncio.Event().wait(), "job")
    replacement = await Member.join(store, role="tester", node="node", slot="a")
    assert not await is_alive(store, "a", member.id)
    await until(job.cancelled)
    await member.leave()
    assert await is_alive(store, "a", replacement.id)
    await replacement.leave()


async def test_a_renewal_that_was_stored_unawares_is_no_lapse(store, member):
    bucket, first_id = store.bucket(members.BUCKET), member.id
    revision = await store.publisher.store(member_subject(store.format, "a"), (await bucket.get("a")).value)

    async def renewed():
        return (await bucket.get("a")).revision > revision

    await until(renewed)
    assert member.id == first_id


async def test_after_a_freeze_jobs_end_before_the_member_is_valid_again(member, monkeypatch):
    first_id, valid_while_ending = member.id, []

    async def job():
        try:
            await asyncio.Event().wait()
        finally:
            await asyncio.sleep(0.1)
            valid_while_ending.append(member.is_valid())

    member.start_job(job(), "job")
    await asyncio.sleep(0)
    monotonic = time.monotonic
    monkeypatch.setattr(members.time, "monotonic", lambda: monotonic() + members.VALIDITY)
    assert not member.is_valid()
    await until(member.is_valid)
    assert valid_while_ending == [False]
    assert member.id != first_id
