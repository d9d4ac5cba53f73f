"""Logging a failure that is tried again and again."""

import asyncio
import logging
import math

_PATIENCE = 2.0  # an election or a reconnect is over by then
_INTERVAL = 30.0


class Backoff:
    """Silent about a short failure. A lasting or permanent one is logged, at most twice a minute."""

    def __init__(self, log: logging.Logger) -> None:
        self._log = log
        self._since = math.inf
        self._last = self._quiet_until = -math.inf

    def failed(self, what: str, cause: object, *, permanent: bool = False) -> None:
        """`what` says what does not work, such as "cannot read run x"."""
        now = asyncio.get_running_loop().time()
        self._since = now if now - self._last > _INTERVAL else min(self._since, now)
        self._last = now
        if now >= self._quiet_until and (permanent or now - self._since >= _PATIENCE):
            self._quiet_until = now + _INTERVAL
            level = logging.ERROR if permanent else logging.WARNING
            self._log.log(level, "%s: %s; trying again", what, cause)

    def reset(self) -> None:
        self._since = math.inf
