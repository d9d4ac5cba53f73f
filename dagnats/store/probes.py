"""Trying what a NATS server allows. Nothing is stored or delivered."""

import asyncio
import contextlib
import logging
from collections.abc import Iterable, Iterator, Sequence

from dagnats.errors import Unavailable
from dagnats.jetstream.connection import Connection
from dagnats.jetstream.options import NatsOptions
from dagnats.jetstream.server_errors import Refused
from dagnats.protocol import subjects
from dagnats.store import permissions
from dagnats.store.permissions import Kind, Permission

_NAMED = 4  # in one line
# A trace must go where the user may publish. The first ignores it; every user has the second.
_TRACE_TO = (f"DIRECT.GET.{subjects.HISTORY}", f"STREAM.INFO.{subjects.HISTORY}")


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """For a process that does nothing else: connections do not log what they are refused."""
    log = logging.getLogger(Connection.__module__)
    log.disabled = True
    try:
        yield
    finally:
        log.disabled = False


async def find_denied(connection: Connection, wanted: Sequence[Permission]) -> list[Permission]:
    """Those that the user lacks, each with the samples that were refused."""
    refused: set[tuple[str, str]] = set()
    for api in _TRACE_TO:
        refused |= await _try(connection, wanted, api)
        if ("publish", f"$JS.API.{api}") not in refused:  # else the server looked at no message's subject
            break
    return [
        each._replace(samples=samples)
        for each in wanted
        if (samples := tuple(sample for sample in each.samples if (each.verb, sample) in refused))
    ]


async def _try(connection: Connection, wanted: Sequence[Permission], api: str) -> set[tuple[str, str]]:
    domain = connection.options.jetstream_domain
    trace_to = f"$JS.{domain}.API.{api}" if domain else f"$JS.API.{api}"
    # The server checks a traced message and drops it. Were it passed on, no stream would take it for its
    # header, and no API for its body.
    headers = f"Nats-Trace-Dest: {trace_to}\r\nNats-Trace-Only: true\r\nNats-Expected-Stream: -\r\n"
    refused: set[tuple[str, str]] = set()
    stop_listening = connection.on_denied(lambda subject, _: refused.add(("publish", subject)))
    try:
        for verb, subject in [(each.verb, sample) for each in wanted for sample in each.samples]:
            if verb == "publish":
                connection.publish(subject, b"?", headers=headers)
                continue
            subscription = connection.subscribe(subject, lambda _: None)
            try:
                await connection.flush()
                if "permissions" in subscription.refusal:
                    refused.add((verb, subject))
            finally:
                subscription.cancel()
        await connection.flush()
    finally:
        stop_listening()
    return refused


def describe(denied: Sequence[Permission]) -> str:
    named = ", ".join(f"{each.verb} to {each.pattern}" for each in denied[:_NAMED])
    more = f" and {len(denied) - _NAMED} more" if len(denied) > _NAMED else ""
    return (
        f"NATS does not let this user {named}{more} (it refused {denied[0].samples[0]}): "
        "allow that in the user's permissions"
    )


async def require_permissions(connection: Connection, kind: Kind, queues: Iterable[str] = ()) -> None:
    """Raises Refused if this user can do no work."""
    wanted = [each for each in permissions.needed_by(kind, queues) if each.essential]
    if denied := await find_denied(connection, wanted):
        raise Refused(f"{describe(denied)}; `dagnats doctor --for {kind}` lists all that is missing")


async def allows_subscriptions(options: NatsOptions, count: int) -> bool:
    """Whether one connection may have that many."""
    connection = await Connection.open(options, "dagnats-doctor")
    try:
        inbox = connection.new_inbox()
        for number in range(count - 1):  # it has one for replies
            connection.subscribe(f"{inbox}.{number}", lambda _: None)
        await connection.confirm_subscriptions()
    except Refused:
        return False
    finally:
        await connection.close()
    return True


async def count_connections(options: NatsOptions, wanted: int) -> int:
    """How many of `wanted` can be open at once before a limit is met."""
    opened: list[Connection] = []
    try:
        with contextlib.suppress(Unavailable):  # another failure says nothing about limits
            while len(opened) < wanted:
                try:
                    opened.append(await Connection.open(options, "dagnats-doctor", connect_timeout=0.5))
                except Unavailable as error:
                    # A full server may hang up before its reason is read.
                    is_turned_away = opened and opened[0].connected and "timed out" not in str(error)
                    if "max_connections" in str(error) or (is_turned_away and "rate_limit" not in str(error)):
                        return len(opened)
                    raise
        return wanted
    finally:
        await asyncio.gather(*(connection.close() for connection in opened))
