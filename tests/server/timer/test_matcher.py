import time

from dagnats.protocol import events, wire
from dagnats.server.timer import waiters
from dagnats.server.timer.matcher import match_events


async def wait_for(store, run_id, order=None, since_ns=None, **fields):
    match = None if order is None else wire.WaiterMatch("order.id", "eq", order)
    since_ns = time.time_ns() if since_ns is None else since_ns
    waiter = wire.Waiter(run_id, "pay.wait", "order.paid", since_ns, match, **fields)
    await store.bucket("event_waiters").put(waiter.key, wire.encode(waiter))
    return waiter


async def send(store, order, note=0):
    body = b'{ "order": {"id": %b}, "note": %d }' % (order.encode(), note)
    await store.publisher.store("event.order.paid", body)
    return body


def payloads(found):
    return sorted((event.run_id, bytes(event.payload)) for event in found)


async def test_an_event_reaches_each_of_its_waiters_once(store, run_service, logged):
    async with run_service(match_events):
        await send(store, "1e6")
        await wait_for(store, "step", "1000000", attempt=3)
        await wait_for(store, "run", "1000000", action="cancel")
        await wait_for(store, "other", "2")
        await wait_for(store, "any")
        for junk in (b"", b"not json", b"[" * 5000):
            await store.publisher.store("event.order.paid", junk)
        body = await send(store, "1e6", note=1)
        await send(store, "1e6", note=2)
        last = await send(store, '"2"')
        found = await logged(4)
    assert payloads(found) == [("any", body), ("other", last), ("run", body), ("step", body)]
    kinds = {event.run_id: (event.type, event.step_id, event.attempt_number) for event in found}
    assert kinds["step"] == (events.WAIT_MATCHED, "pay.wait", 3)
    assert kinds["run"] == (events.WORKFLOW_CANCELLED, "", 0)


async def test_a_late_waiter_gets_the_earliest_event_since_its_start(store, run_service, logged, monkeypatch):
    monkeypatch.setattr(waiters, "_GENERATION_EVENTS", 2)
    async with run_service(match_events):
        await wait_for(store, "marker", "0")
        starts, bodies = [], []
        for note in range(20):
            starts.append(time.time_ns())
            bodies.append(await send(store, "1", note))
        expected = [("marker", await send(store, "0"))]
        await logged(1)
        await wait_for(store, "unmatched", "2", since_ns=0)
        for note, since_ns in enumerate(starts):
            await wait_for(store, f"run{note}", "1", since_ns)
            expected.append((f"run{note}", bodies[note]))
        await logged(21)
        expected.append(("unmatched", await send(store, "2")))
        assert payloads(await logged(22)) == sorted(expected)


async def test_a_deleted_waiter_gets_nothing(store, run_service, logged):
    async with run_service(match_events):
        gone = await wait_for(store, "gone", "1")
        await store.bucket("event_waiters").delete(gone.key)
        await wait_for(store, "marker", "0")
        await send(store, "0")
        await logged(1)
        await wait_for(store, "kept", "1")
        await send(store, "1")
        assert [event.run_id for event in await logged(2)] == ["marker", "kept"]


async def test_nothing_is_missed_while_no_matcher_runs(store, run_service, logged):
    async with run_service(match_events, graceful=True):
        await wait_for(store, "known", "1")
        await wait_for(store, "marker", "0")
        since_ns = time.time_ns()
        early = await send(store, "0")
        await logged(1)
    await wait_for(store, "new", "0", since_ns)
    missed = await send(store, "1")
    await send(store, "1", note=1)
    async with run_service(match_events):
        assert payloads(await logged(3)) == [("known", missed), ("marker", early), ("new", early)]


async def test_an_event_too_large_for_the_log_fails_the_step(store, run_service, logged):
    await wait_for(store, "run", attempt=2)
    await store.publisher.store("event.order.paid", b'"%b"' % (b"x" * (store.connection.max_payload - 50)))
    async with run_service(match_events):
        [event] = await logged(1)
    failure = wire.decode(wire.FAILURE, event.payload)
    assert (event.type, event.attempt_number) == (events.STEP_FAILED, 2)
    assert failure.failure_type == wire.NON_RETRIABLE
    assert "too large" in failure.error
