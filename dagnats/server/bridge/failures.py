"""How an exception becomes an answer: a status and one line of text."""

import logging

from aiohttp import web

from dagnats.client.approvals import InvalidToken
from dagnats.errors import Conflict, DagNatsError, InvalidInput, NotFound, TooLarge, Unavailable
from dagnats.server.bridge.limits import Overloaded

log = logging.getLogger(__name__)

_LINE_CHARACTERS_MAX = 16_000


class Refusal(DagNatsError):
    """For a status that no other exception stands for."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


# The first that fits counts.
_STATUSES = (
    (InvalidToken, 401),
    (TooLarge, 413),
    (InvalidInput, 400),
    (NotFound, 404),
    (Conflict, 409),
    (Overloaded, 429),
    (Unavailable, 503),
)
_HEADERS = {
    401: {"WWW-Authenticate": "Bearer"},
    429: {"Retry-After": "1"},
    503: {"Retry-After": "1"},
}


def describe(error: Exception) -> str:
    """One printable line. An error that nobody expected is logged, and not shown."""
    if not isinstance(error, DagNatsError):
        log.error("a request failed", exc_info=error)
        return "internal error: the server's log has the cause"
    text = str(error)
    line = "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text[:_LINE_CHARACTERS_MAX])
    return line + ("..." if len(text) > _LINE_CHARACTERS_MAX else "")


def status_for(error: Exception) -> int:
    if isinstance(error, Refusal):
        return error.status
    return next((status for kind, status in _STATUSES if isinstance(error, kind)), 500)


def response_for(error: Exception) -> web.Response:
    status = status_for(error)
    headers = {"X-Content-Type-Options": "nosniff", **_HEADERS.get(status, {})}
    return web.Response(status=status, text=describe(error) + "\n", headers=headers)
