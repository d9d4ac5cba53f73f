"""Stops a task consumer's deliveries for a moment. No proof rests on it, so it may fail or lapse."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable
from weakref import WeakValueDictionary

from dagnats.errors import DagNatsError
from dagnats.jetstream import api, consumers
from dagnats.protocol import subjects
from dagnats.protocol.times import MILLISECOND, SECOND, format_time
from dagnats.server.orchestrator.outbox import Outbox

_LEASE_NS = 2 * SECOND  # after which NATS ends the pause of a node that died
_LAST_NS = 5 * MILLISECOND  # a pause that runs out wakes the waiting pulls

# Shards take turns, or one would end the pause of another.
_turns: WeakValueDictionary[tuple[int, str], asyncio.Lock] = WeakValueDictionary()


@contextlib.asynccontextmanager
async def paused(outbox: Outbox, name: str) -> AsyncIterator[Callable[[], Awaitable[None]]]:
    """Yields what renews the pause. An operator's longer one is left alone."""
    connection, consumer = outbox.connection, f"{subjects.TASKS}.{name}"
    async with _turns.setdefault((id(asyncio.get_running_loop()), name), asyncio.Lock()):
        info = await api.find(connection, f"CONSUMER.INFO.{consumer}")
        is_ours = info is not None and info.get("pause_remaining", 0) <= consumers.BRIEF_PAUSE

        async def pause(for_ns: int = _LEASE_NS) -> None:
            if is_ours:
                until = format_time(outbox.clock.now_ns() + for_ns)
                with contextlib.suppress(DagNatsError):
                    await api.request(connection, f"CONSUMER.PAUSE.{consumer}", {"pause_until": until})

        await pause()
        yield pause
        await pause(_LAST_NS)
