"""The one way to try again, and the one shape of a background loop."""

import asyncio
import logging
import math
from collections.abc import Awaitable, Callable
from typing import Final, NoReturn, TypeVar

from dagnats.errors import Unavailable

RETRY_SECONDS: Final = 0.25
_QUIET_SECONDS = 2.0  # an election or a reconnect is over by then
_LOG_INTERVAL_SECONDS = 30.0

_T = TypeVar("_T")


class ServerError(Unavailable):
    """The server answered with an error."""

    is_permanent = False  # the same request will fail until someone changes a setting


class Backoff:
    """Silent about a short failure. A lasting or permanent one is logged, at most twice a minute."""

    def __init__(self, log: logging.Logger, seconds: float = RETRY_SECONDS) -> None:
        self._log, self._seconds = log, seconds
        self._since = math.inf
        self._last = self._quiet_until = -math.inf

    async def wait(self, what: str, error: Unavailable) -> None:
        """`what` says what does not work, such as "cannot read run x"."""
        self.failed(what, error, permanent=isinstance(error, ServerError) and error.is_permanent)
        await asyncio.sleep(self._seconds)

    def failed(self, what: str, cause: object, *, permanent: bool = False) -> None:
        """As `wait`, for a caller that times its own next try."""
        now = asyncio.get_running_loop().time()
        self._since = now if now - self._last > _LOG_INTERVAL_SECONDS else min(self._since, now)
        self._last = now
        if now >= self._quiet_until and (permanent or now - self._since >= _QUIET_SECONDS):
            self._quiet_until = now + _LOG_INTERVAL_SECONDS
            level = logging.ERROR if permanent else logging.WARNING
            self._log.log(level, "%s: %s; trying again", what, cause)

    def reset(self) -> None:
        self._since = math.inf


async def retry_while_unavailable(action: Callable[[], Awaitable[_T]], what: str, backoff: Backoff) -> _T:
    while True:
        try:
            result = await action()
        except Unavailable as error:
            await backoff.wait(what, error)
        else:
            backoff.reset()
            return result


async def repeat(
    run_once: Callable[[], Awaitable[object]], what: str, backoff: Backoff, *, interval_seconds: float
) -> NoReturn:
    """A background loop. Run it in a task that has a name, and cancel that to stop it."""
    while True:
        await retry_while_unavailable(run_once, what, backoff)
        await asyncio.sleep(interval_seconds)
