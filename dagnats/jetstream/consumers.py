"""Making consumers within a server's limits, and naming the setting that is in the way."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from typing import Any, Final
from weakref import WeakKeyDictionary

from dagnats.jetstream import api
from dagnats.jetstream.connection import Connection

log = logging.getLogger(__name__)

LIMIT_REACHED: Final = api.TOO_MANY_CONSUMERS
BRIEF_PAUSE: Final = 4 * 10**9  # one that ends within this is the engine's own, for a recall
_INACTIVE_THRESHOLD_TOO_LONG = 10153
_REFUSAL_SECONDS = 15.0  # whoever is refused tries again sooner

# Each line with when it lapses.
_refusals: WeakKeyDictionary[Connection, dict[str, float]] = WeakKeyDictionary()

Settings = dict[str, Any]


def refusal(connection: Connection) -> str:
    """One line on a consumer or pull that NATS has just refused, or "" if there is none."""
    now = asyncio.get_running_loop().time()
    return next((line for line, until in _refusals.get(connection, {}).items() if until > now), "")


def report_refusal(connection: Connection, line: str) -> None:
    now = asyncio.get_running_loop().time()
    lines = {each: until for each, until in _refusals.get(connection, {}).items() if until > now}
    if line not in lines:
        log.error("%s", line)
    _refusals[connection] = lines | {line: now + _REFUSAL_SECONDS}


async def ensure_consumer(connection: Connection, stream: str, name: str, **config: object) -> dict[str, Any]:
    """The info of a durable pull consumer, which is created if absent and never updated."""
    if info := await api.find(connection, f"CONSUMER.INFO.{stream}.{name}"):
        return info
    defaults = {"durable_name": name, "ack_policy": "explicit", "max_deliver": -1, "max_ack_pending": -1}
    request = {"stream_name": stream, "action": "create", "config": defaults | config}
    try:
        with api.naming_cures():
            return await api.request(connection, f"CONSUMER.CREATE.{stream}.{name}", request)
    except api.ApiError:
        if info := await api.find(connection, f"CONSUMER.INFO.{stream}.{name}"):  # lost a race
            return info
        raise


async def within_limits(
    stream: str, config: Settings, create: Callable[[Settings], Awaitable[Settings]]
) -> Settings:
    """The info of the consumer that `create` makes from `config`."""
    try:
        return await create(config)
    except api.ApiError as error:
        if error.code == _INACTIVE_THRESHOLD_TOO_LONG and config.get("inactive_threshold"):
            return await within_limits(stream, config | {"inactive_threshold": 0}, create)  # the stream's
        if error.code != LIMIT_REACHED:
            raise
        raise api.ApiError(
            LIMIT_REACHED,
            f"NATS allows no more consumers on the stream {stream}: raise max_consumers in the account's "
            f"JetStream limits, and on the stream (nats stream edit {stream} --max-consumers N)",
        ) from None


async def create_reader(connection: Connection, stream: str, name: str, config: Settings) -> Settings:
    """A consumer without acks, in one server's memory, for one reader."""

    def create(config: Settings) -> Awaitable[Settings]:
        request = {"stream_name": stream, "config": config}
        return api.request(connection, f"CONSUMER.CREATE.{stream}.{name}", request)

    defaults = {"name": name, "ack_policy": "none", "mem_storage": True, "num_replicas": 1}
    return await within_limits(stream, defaults | config, create)


def unfit(stream: str, name: str, config: Settings, *, pinned: bool = False) -> str:
    """Why a consumer that someone else made cannot be pulled from, or ""."""
    if config.get("deliver_subject"):
        setting = "is a push consumer (deliver_subject)"
    elif config.get("headers_only"):
        setting = "has headers_only"
    elif config.get("priority_groups") and not pinned:
        setting = "has priority_groups"
    else:
        return ""
    return needs_replacing(stream, name, setting)


def needs_replacing(stream: str, name: str, why: str) -> str:
    return (
        f"the consumer {name} of {stream} {why}: delete it (nats consumer rm {stream} {name}), "
        "and it is made anew"
    )


def paused(stream: str, name: str, info: Settings) -> str:
    if not info.get("paused") or info.get("pause_remaining", 0) <= BRIEF_PAUSE:
        return ""
    return (
        f"the consumer {name} of {stream} is paused until {info['config'].get('pause_until')}: "
        f"resume it (nats consumer resume {stream} {name})"
    )
