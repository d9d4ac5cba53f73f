"""Refusals that do not come from a minority.

A stream leader that is silently cut off goes on answering reads after the others have elected a new one.
It can store nothing, so a stale read is harmless where a conditional write to the same stream follows.
An answer that is final without such a write has to be confirmed.
"""

from collections.abc import Awaitable, Callable
from typing import TypeVar

from dagnats.errors import Conflict, NotFound, Unavailable
from dagnats.jetstream.connection import REQUEST_TIMEOUT, Refused
from dagnats.jetstream.failover import shows_quorum
from dagnats.protocol import subjects
from dagnats.store.store import Store

_T = TypeVar("_T")


async def confirm_refusal(store: Store, stream: str, read: Callable[[], Awaitable[_T]]) -> _T:
    """Return `read()`. Its NotFound or Conflict stands only if it is repeated after `require_quorum`."""
    try:
        return await read()
    except (NotFound, Conflict):
        if store.layout.replicas == 1:
            raise
    await require_quorum(store, stream)
    return await read()


async def require_quorum(store: Store, stream: str) -> None:
    """Raises Unavailable unless a read that follows sees all that `stream` had stored before the call.

    A leader shows no quorum after 3 s of silence, and its followers wait at least 4 s to replace it.
    """
    if store.layout.replicas == 1:
        return
    try:
        info = await store.connection.optional_request(
            f"$JS.API.STREAM.INFO.{stream}", timeout=REQUEST_TIMEOUT
        )
    except Refused:
        if stream == subjects.HISTORY:
            raise
        await require_quorum(store, subjects.HISTORY)  # which every user may ask about
        return
    if not shows_quorum(info.data):
        raise Unavailable(f"the NATS server that answers for {stream} has no quorum: try again")
