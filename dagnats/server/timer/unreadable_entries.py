"""A ticket, waiter or timer that cannot be read is dead-lettered, and made anew from its run's log."""

import logging
from collections.abc import AsyncIterator

from dagnats.core import actions
from dagnats.core.state import PENDING, Run
from dagnats.core.transition import find_step
from dagnats.errors import Unavailable
from dagnats.jetstream.kv import Bucket, Entry
from dagnats.jetstream.message import Stored
from dagnats.protocol import gates, names, subjects, wire
from dagnats.store.dead_letters import letter_headers
from dagnats.store.definitions import Definitions
from dagnats.store.runs import Cursor, Runs
from dagnats.store.store import Store

log = logging.getLogger(__name__)


async def dead_letter(
    store: Store, kind: str, stream: str, stored: Stored, run_id: str, cause: object
) -> None:
    error = f"unreadable {kind}: {cause}"
    log.warning("%s: %s", stored.message.subject, error)
    run_id = run_id if names.is_token(run_id) else "unknown"
    facts = {"Run-Id": run_id, "Consumer": stream}
    headers = letter_headers(f"dlq:{kind}:{stored.seq}:{stored.time_ns}", error, facts)
    body = stored.message.data if store.connection.fits(stored.message.data, headers) else b""
    await store.publisher.store(subjects.dead_letter(run_id, f"_{kind}"), body, headers)


async def replace_entry(
    store: Store, kind: str, bucket: Bucket, entry: Entry, run_id: str, cause: str, value: object
) -> int:
    """Put `value` in an unreadable entry's place, or with None delete it. Raises Conflict if it changed."""
    stored = Stored(entry.revision, entry.time_ns, entry.message)
    try:
        await dead_letter(store, kind, bucket.stream, stored, run_id, cause)
    except Unavailable as error:  # the log has all that it held, so a full stream must not stop the service
        log.warning("cannot dead-letter %s: %s", entry.message.subject, error)
    if value is None:
        await bucket.delete(entry.key, expect=entry.revision)
        return 0
    return await bucket.put(entry.key, wire.encode(value), expect=entry.revision)


def knows_of_grant(run: Run | None, ticket: gates.Ticket) -> bool:
    if run is None:
        return False
    if not ticket.step_id:
        return run.ticket == ticket.number and run.status != PENDING
    ref = find_step(run, ticket.step_id)
    return ref is not None and ref.state.ticket == ticket.number and bool(ref.state.task_seq)


async def ticket_in_log(store: Store, key: str) -> gates.Ticket | None:
    """The ticket that belongs under `key` now, marked as its run knows it."""
    cursor, found = Cursor(key.partition(".")[0]), None
    async for action in _actions(store, cursor):
        match action:
            case actions.Acquire(ticket):
                if gates.ticket_key(ticket.run_id, ticket.step_id, ticket.number) == key:
                    found = ticket
            case actions.Release(step_id, number) if gates.ticket_key(cursor.run_id, step_id, number) == key:
                found = None
    if found:
        found.state = gates.GRANTED if knows_of_grant(cursor.run, found) else gates.WAITING
    return found


async def waiters_in_log(store: Store, run_id: str) -> dict[str, wire.Waiter]:
    """Those that the run has now, by key."""
    found: dict[str, wire.Waiter] = {}
    async for action in _actions(store, Cursor(run_id)):
        match action:
            case actions.Wait(waiter):
                found[waiter.key] = waiter
            case actions.StopWaiting(key):
                found.pop(key, None)
    return found


async def _actions(store: Store, cursor: Cursor) -> AsyncIterator[actions.Action]:
    if names.is_token(cursor.run_id):
        async for _, asked in Runs(store, Definitions(store)).fold(cursor):
            for action in asked:
                yield action
