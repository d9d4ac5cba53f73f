"""What happens when a timer is due."""

import contextlib
from collections.abc import Awaitable, Callable
from functools import lru_cache
from typing import Final

from dagnats.client.scheduling import Scheduler
from dagnats.client.starting import Starter
from dagnats.errors import Conflict, InvalidInput
from dagnats.jetstream import api
from dagnats.jetstream.message import Stored, id_header
from dagnats.protocol import names, subjects, timers, wire
from dagnats.protocol.times import parse_time
from dagnats.server.timer import unreadable_entries
from dagnats.store.definitions import Definitions
from dagnats.store.quorum import require_quorum
from dagnats.store.run_starts import wait_until_reusable
from dagnats.store.runs import Runs
from dagnats.store.store import Store

# Gets the timer and its message, whose body may have more fields. The message is deleted once the action
# returns, so after a crash it may run again. A ValueError dead-letters the timer; after any other
# exception it is tried again.
Action = Callable[[Store, wire.Timer, Stored], Awaitable[None]]


async def _write_event(store: Store, timer: wire.Timer, _: Stored) -> None:
    if not names.is_token(timer.run_id) or (timer.step_id and not names.is_step_id(timer.step_id)):
        raise InvalidInput("invalid run or step id")
    await store.append(timers.fired(timer), timers.message_id(timer))


async def _restore_lost_waiter(store: Store, timer: wire.Timer, _: Stored) -> None:
    """The wait should be over by now. The matcher will end it, provided that it has the waiter."""
    await require_quorum(store, subjects.HISTORY)  # a minority may not know of the wait
    run = await Runs(store, Definitions(store)).load(timer.run_id)
    if run is None or timer not in run.timers.values():
        return
    key = wire.Waiter(timer.run_id, timer.step_id, run.graph.nodes[timer.step_id].step.config.event, 0).key
    bucket = store.bucket(subjects.WAITERS)
    entry = await bucket.latest(key)  # ahead of the log, so that a wait that ends meanwhile stays ended
    if entry and not entry.deleted:
        return
    if waiter := (await unreadable_entries.waiters_in_log(store, timer.run_id)).get(key):
        with contextlib.suppress(Conflict):
            await bucket.put(key, wire.encode(waiter), expect=entry.revision if entry else 0)


@lru_cache(maxsize=1)
def _scheduler(store: Store) -> Scheduler:
    definitions = Definitions(store)
    return Scheduler(store, definitions, Starter(store, definitions))


async def _start_run(store: Store, timer: wire.Timer, _: Stored) -> None:
    await wait_until_reusable(store, timer.run_id)  # an idempotency key may have given it an old id
    await _scheduler(store).start_due(timer.run_id)


async def restore_scheduled(store: Store, unreadable: Stored) -> None:
    """Store a timer for each scheduled run that should have one on the same subject, and has none."""
    subject, armed = unreadable.message.subject, set()
    async for stored in api.read(store.connection, subjects.TIMERS, subject):
        with contextlib.suppress(wire.Unreadable):
            if (timer := wire.decode(wire.TIMER, stored.message.data)).action == timers.SCHEDULED_RUN:
                armed.add(timer.run_id)
    for run in await _scheduler(store).all():
        if subjects.scheduled(run.workflow_id) == subject and run.run_id not in armed:
            timer = wire.Timer(timers.SCHEDULED_RUN, run.run_id, parse_time(run.run_at))
            headers = id_header(f"{timers.message_id(timer)}#{unreadable.seq}")
            await store.publisher.store(subject, wire.encode(timer), headers)


ACTIONS: Final[dict[str, Action]] = {
    **dict.fromkeys(timers.EVENT_OF, _write_event),
    timers.WAIT_DEADLINE: _restore_lost_waiter,
    timers.SCHEDULED_RUN: _start_run,
}
