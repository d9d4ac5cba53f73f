"""The times at which events were stored decide a wait, however late the matcher is."""

import time

from dagnats.protocol import events
from dagnats.protocol.times import HOUR, MILLISECOND
from dagnats.server.timer.matcher import match_events
from dagnats.server.timer.waiters import WaiterIndex, Waiting
from tests.server.timer.test_matcher import send, wait_for


def outcomes(found):
    return sorted((event.run_id, event.type) for event in found)


async def test_a_late_matcher_goes_by_when_events_were_stored(store, run_service, logged):
    async with run_service(match_events, graceful=True):
        await wait_for(store, "marker", "0")
        await send(store, "0")
        await logged(1)
    since_ns = time.time_ns()
    for _ in range(3000):  # a backlog that takes a while to read
        store.publisher.send("event.other", b"{}")
    await send(store, "1")
    until_ns = time.time_ns()
    await send(store, "2")
    for run_id, order in (("early", "1"), ("late", "2"), ("never", "3")):
        await wait_for(store, run_id, order, since_ns, until_ns=until_ns)
    await wait_for(store, "lookback", "1", 0, until_ns=until_ns)
    await wait_for(store, "open", "3", since_ns, until_ns=until_ns + HOUR)
    async with run_service(match_events):
        found = (await logged(5))[1:]
    assert outcomes(found) == [
        ("early", events.WAIT_MATCHED),
        ("late", events.WAIT_TIMEOUT),
        ("lookback", events.WAIT_MATCHED),
        ("never", events.WAIT_TIMEOUT),
    ]
    assert {event.due_ns for event in found if event.type == events.WAIT_TIMEOUT} == {until_ns}


async def test_a_wait_times_out_with_no_event_to_show_the_time(store, run_service, logged):
    async with run_service(match_events):
        await wait_for(store, "long", until_ns=time.time_ns() + HOUR)
        waiter = await wait_for(store, "short", until_ns=time.time_ns() + 100 * MILLISECOND)
        assert outcomes(await logged(1)) == [("short", events.WAIT_TIMEOUT)]
        assert time.time_ns() > waiter.until_ns


def test_the_deadlines_of_waiters_that_left_are_forgotten():
    index = WaiterIndex()
    for number in range(100):
        index.add(Waiting(f"key{number}", 1, "paid", "", "", 0, number + 1, 1, False))
    for number in range(1, 99):
        index.discard(f"key{number}")
    assert len(index._deadlines) <= 4
    assert [waiter.key for waiter in index.take_expired(100)] == ["key0"]
