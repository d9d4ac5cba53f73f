"""What happens when a timer is due."""

from collections.abc import Awaitable, Callable
from functools import lru_cache
from typing import Final

from dagnats.client.scheduling import Scheduler
from dagnats.client.starting import Starter
from dagnats.errors import InvalidInput
from dagnats.protocol import names, timers, wire
from dagnats.store.definitions import Definitions
from dagnats.store.message import Stored
from dagnats.store.store import Store

# Gets the timer and its message, whose body may have more fields. The message is deleted once the action
# returns, so after a crash it may run again. A ValueError dead-letters the timer; after any other
# exception it is tried again.
Action = Callable[[Store, wire.Timer, Stored], Awaitable[None]]


async def _write_event(store: Store, timer: wire.Timer, _: Stored) -> None:
    if not names.is_token(timer.run_id) or (timer.step_id and not names.is_step_id(timer.step_id)):
        raise InvalidInput("invalid run or step id")
    await store.append(timers.fired(timer), timers.message_id(timer))


@lru_cache(maxsize=1)
def _scheduler(store: Store) -> Scheduler:
    definitions = Definitions(store)
    return Scheduler(store, definitions, Starter(store, definitions))


async def _start_run(store: Store, timer: wire.Timer, _: Stored) -> None:
    await _scheduler(store).start_due(timer.run_id)


ACTIONS: Final[dict[str, Action]] = {
    **dict.fromkeys(timers.EVENT_OF, _write_event),
    timers.SCHEDULED_RUN: _start_run,
}
