"""When to leave a server that still answers: it is cut off from its peers, or about to shut down.

Every few seconds one connection of a process asks for the state of the history stream. That stream's
leader answers, so the meta leader is left alone. A process moves only when its server fails that probe
while another server passes it, twice in a row. So an election, or a slow cluster, moves nobody.
"""

import asyncio
import logging
import math
import random
import time
from collections.abc import Awaitable, Callable
from typing import Any, Protocol

import orjson

from dagnats.errors import Unavailable
from dagnats.jetstream.message import Message
from dagnats.jetstream.server_errors import Refused
from dagnats.jetstream.server_pool import Server, ServerPool
from dagnats.protocol import subjects
from dagnats.runtime.ticks import until_tick

log = logging.getLogger(__name__)

_PROBE = f"$JS.API.STREAM.INFO.{subjects.HISTORY}"
_TICK_SECONDS = 0.5
_PROBE_INTERVAL_SECONDS = 6.0
_PROBE_TIMEOUT_SECONDS = 1.5
_WAIT_SECONDS_MAX = 60.0
_FAST_PROBING_SECONDS = 30.0  # an outage that lasts longer is looked into only at the usual interval
_PEER_SILENCE_NS_MAX = 3e9  # a leader hears from its followers every second
_STREAM_NOT_FOUND = 10059
_TRIED_AT_ONCE = 3


class Probed(Protocol):
    async def optional_request(self, subject: str, *, timeout: float) -> Message: ...
    async def confirm_subscriptions(self, timeout: float) -> None: ...
    async def close(self) -> None: ...


Opener = Callable[[Server], Awaitable[Probed]]


async def reason_to_leave(
    connection: Probed, server: Server, pool: ServerPool, open_to: Opener, is_lame_duck: Callable[[], bool]
) -> str:
    """Returns once there is one, and a better server."""
    since, failing_since = time.monotonic(), math.inf
    while server.cut_off_at < since:
        if pool.others(server):
            await asyncio.sleep(_TICK_SECONDS * random.uniform(0.5, 1.5))
        else:
            await asyncio.sleep(until_tick(2 * _TICK_SECONDS))
        now = time.monotonic()
        if is_lame_duck():
            if await _choose_another(server, pool, open_to, _is_logged_in):
                return "the server is in lame duck mode"
        elif now >= server.probe_at and pool.others(server):
            server.probe_at = now + _PROBE_INTERVAL_SECONDS * random.uniform(0.8, 1.2)
            try:
                if await _reaches_quorum(connection):
                    failing_since = math.inf
                elif await _choose_another(
                    server, pool, open_to, lambda other: _is_better(other, connection)
                ):
                    server.cut_off_at = time.monotonic()
                elif now - (failing_since := min(failing_since, now)) < _FAST_PROBING_SECONDS:
                    server.probe_at = now
            except Refused as error:
                log.warning("cannot tell whether the server is cut off from its peers: %s", error)
                server.probe_at = now + 50 * _PROBE_INTERVAL_SECONDS
    return "the server is cut off from its peers"


async def _choose_another(
    server: Server, pool: ServerPool, open_to: Opener, passes: Callable[[Probed], Awaitable[bool]]
) -> bool:
    async def judge(other: Server) -> Server | None:
        try:
            connection = await open_to(other)
            try:
                if await passes(connection):
                    return other
            finally:
                await connection.close()
        except Unavailable:
            pass
        pool.avoid(other)
        return None

    tries = [asyncio.create_task(judge(other)) for other in pool.others(server)[:_TRIED_AT_ONCE]]
    try:
        for outcome in asyncio.as_completed(tries):
            if better := await outcome:
                pool.prefer(better)
                return True
        return False
    finally:
        for each in tries:
            each.cancel()


async def _is_logged_in(_: Probed) -> bool:
    return True


async def _is_better(other: Probed, present: Probed) -> bool:
    for _ in range(2):
        if not await _reaches_quorum(other) or await _reaches_quorum(present):
            return False
    return await _reaches_quorum(other)


async def _reaches_quorum(connection: Probed) -> bool:
    asking = asyncio.create_task(connection.optional_request(_PROBE, timeout=_WAIT_SECONDS_MAX))
    try:
        await asyncio.wait((asking,), timeout=_PROBE_TIMEOUT_SECONDS)
        if not asking.done():
            # The answer may be behind other messages on their way to us. They all come before a PONG.
            await asyncio.gather(connection.confirm_subscriptions(_WAIT_SECONDS_MAX), return_exceptions=True)
        return asking.done() and shows_quorum(asking.result().data)
    except Refused:
        raise
    except Unavailable:
        return False
    finally:
        asking.cancel()
        asking.add_done_callback(lambda task: task.cancelled() or task.exception())


def shows_quorum(stream_info: bytes) -> bool:
    """A leader that is cut off goes on answering for up to 20 s, but no longer hears from its followers."""
    try:
        info = orjson.loads(stream_info)
    except orjson.JSONDecodeError:
        return False
    if error := info.get("error"):
        return bool(error.get("err_code") == _STREAM_NOT_FOUND)
    cluster = info.get("cluster") or {}
    followers = cluster.get("replicas") or []
    if followers and not cluster.get("leader"):
        return False
    heard = sum(map(_is_heard, followers))
    return 2 * (1 + heard) > 1 + len(followers)


def _is_heard(follower: dict[str, Any]) -> bool:
    silent_for = follower.get("active", 0)  # also 0 for one that this leader has never heard from
    return bool(silent_for < _PEER_SILENCE_NS_MAX if silent_for else follower.get("current"))
