"""A worker outlasts any absence of its server."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from typing import TypeVar

from dagnats.errors import Unavailable
from dagnats.jetstream.server_errors import Refused

log = logging.getLogger("dagnats.worker")

_RETRY_WAIT = 0.25
_QUIET_TRIES = 4

_T = TypeVar("_T")


async def retry_while_unavailable(action: Callable[[], Awaitable[_T]], *, unless_refused: bool = False) -> _T:
    """Try `action` until the server is available, and say once what it waits for."""
    tries = 0
    while True:
        try:
            return await action()
        except Unavailable as error:
            if unless_refused and isinstance(error, Refused):
                raise
            tries += 1
            if tries == _QUIET_TRIES:
                log.warning("waiting: %s", error)
        await asyncio.sleep(_RETRY_WAIT)
