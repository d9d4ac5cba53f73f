"""The JetStream API: requests, and reading a stream without a consumer."""

import asyncio
import base64
import contextlib
from collections.abc import AsyncIterator, Iterator
from typing import Any, Final

import orjson

from dagnats.errors import Unavailable
from dagnats.jetstream.connection import REQUEST_TIMEOUT, Connection, NoResponders, Refused
from dagnats.jetstream.message import Message, Stored
from dagnats.jetstream.read_budget import Reservation
from dagnats.protocol.times import parse_time
from dagnats.runtime.retry import ServerError

CONSUMER_NOT_FOUND = 10014
NO_MESSAGE_FOUND = 10037
STREAM_NOT_FOUND = 10059
NO_PEERS = 10005
TOO_MANY_CONSUMERS = 10026

BUDGET_VARIABLE: Final = "DAGNATS_STORE_BUDGET"
BUDGET_SETTING: Final = f"store_budget ({BUDGET_VARIABLE})"

_NOT_ENABLED = 10039
_HA_ASSETS = "max_ha_assets must allow 36 on each server, and one more for each shard and task type"
_REMEDIES = {
    NO_PEERS: f"each replica needs a server that is up, has room and fits unique_tag, and {_HA_ASSETS}",
    10023: f"each replica needs a server with room, and {_HA_ASSETS}",
    TOO_MANY_CONSUMERS: "raise max_consumers, of the account or else of the stream",
    10027: "raise the account's max_streams: the engine needs 35, a dispatcher 1 and a channel 3",
    _NOT_ENABLED: "add `jetstream: enabled` to the account, or give its JWT JetStream limits",
    10047: f"allow NATS at least 2 GiB (max_store_bytes, or max_file_store), or set a lower {BUDGET_SETTING}",
    10065: "another program's stream captures subjects of DagNats, which needs a NATS account of its own",
    10074: "set replicas to 1, or use a NATS cluster",
    10113: f"set {BUDGET_SETTING}, such as 10GiB",
    10120: "the account has no tier for this many replicas: set replicas to one that it has",
    10122: f"raise the account's disk_max_stream_bytes, or set a lower {BUDGET_SETTING}",
}
_SET_DOMAIN = "set DAGNATS_NATS_JETSTREAM_DOMAIN to the domain of its hub"

_ALREADY_DELETED = (10043, 10057)
# Listed one by one, since their statuses mislead: a full account answers 400, a forbidden purge 500.
_PERMANENT = frozenset(
    {
        10003,  # bad request
        10012,  # the consumer's settings are refused
        10025,  # invalid JSON
        10052,  # the stream's settings are refused
        10054,  # the message is too large
        10060,  # the subject belongs to another stream
        10097,  # its headers are too large
        10098,  # a work queue needs explicit acks
        10099,  # a work queue has an unfiltered consumer
        10100,  # a work queue has a consumer with an overlapping filter
        10109,  # the stream is sealed
        10111,  # the stream allows no rollup
        10165,  # invalid TTL
        10166,  # the stream allows no TTL
    }
)
_FAILED_REMOVAL = (10057, 10110)  # for any cause, which only the description tells
_PAGE_MESSAGES = 1000
_PAGE_BYTES = 4 << 20
_FIRST_PAGE_BYTES = 256 << 10  # most reads are small, and so many of them fit the budget
_PAGE_TIMEOUT_SECONDS = 2 * REQUEST_TIMEOUT
_DIRECT_TRIES = 3
# Servers go on passing direct gets to a peer that is silently cut off, for a minute or so.
_REPLICA_TIMEOUT_SECONDS = 0.3
_LEADER_PAGE_MESSAGES = 64


class ApiError(ServerError):
    """JetStream answered with an error."""

    def __init__(self, code: int, description: str) -> None:
        super().__init__(description)
        self.code = code
        self.is_permanent = code in _PERMANENT or (code in _FAILED_REMOVAL and "not permitted" in description)


def is_permanent(error: BaseException) -> bool:
    """Whether the same request will fail until someone changes the server's or a stream's settings.

    A limit that is reached, a stream that is missing and a server that is away are passing troubles.
    """
    return isinstance(error, ApiError) and error.is_permanent


@contextlib.contextmanager
def naming_cures() -> Iterator[None]:
    """For the limits that NATS reveals only by refusing."""
    try:
        yield
    except ApiError as error:
        if error.code in _REMEDIES:
            raise ApiError(error.code, f"{error}: {_REMEDIES[error.code]}") from None
        raise


async def request(
    connection: Connection, subject: str, body: object = None, *, timeout: float = REQUEST_TIMEOUT
) -> dict[str, Any]:
    data = b"" if body is None else orjson.dumps(body)
    try:
        message = await connection.request(f"$JS.API.{subject}", data, timeout=timeout)
    except NoResponders:
        raise Unavailable(await why_no_jetstream(connection)) from None
    reply: dict[str, Any] = orjson.loads(message.data)
    if error := reply.get("error"):
        raise ApiError(error.get("err_code", 0), f"JetStream: {error.get('description')} ({subject})")
    return reply


async def why_no_jetstream(connection: Connection) -> str:
    """Enabling JetStream on a leaf node would make a second, empty store, so that is never advised there."""
    server = f"the NATS server at {connection.options.public_url}"
    if domain := connection.options.jetstream_domain:
        return (
            f"{server} reaches no JetStream in the domain {domain}: "
            "check DAGNATS_NATS_JETSTREAM_DOMAIN, and the leaf node's link to its hub"
        )
    if await _has_leaf_link(connection):
        return f"{server} has no JetStream, but is linked as a leaf node: {_SET_DOMAIN}"
    return f"{server} has no JetStream: enable it there, or if that is a leaf node, {_SET_DOMAIN}"


async def _has_leaf_link(connection: Connection) -> bool:
    try:
        answer = await connection.optional_request("$SYS.REQ.ACCOUNT.PING.STATZ", timeout=1)
        return any(each["leafnodes"] for each in orjson.loads(answer.data)["data"]["account_statz"])
    except (Unavailable, ValueError, LookupError, TypeError):
        return False


async def find(connection: Connection, subject: str, body: object = None) -> dict[str, Any] | None:
    """As `request`, but None where the stream, consumer or message that was asked for does not exist."""
    try:
        return await request(connection, subject, body)
    except ApiError as error:
        missing = STREAM_NOT_FOUND if subject.startswith("STREAM.INFO") else NO_MESSAGE_FOUND
        if error.code in (missing, CONSUMER_NOT_FOUND):
            return None
        raise


async def get_message(connection: Connection, stream: str, **query: object) -> Stored | None:
    """One message, by `seq`, `last_by_subj` or `next_by_subj`. From the leader, but see `quorum`."""
    async with Reservation(connection, stream) as reservation:
        reply = await find(connection, f"STREAM.MSG.GET.{stream}", query)
        reservation.received(len(reply["message"].get("data", "")) * 3 // 4 if reply else 0)
    if reply is None:
        return None
    found = reply["message"]
    data, headers = (base64.b64decode(found.get(part, "")) for part in ("data", "hdrs"))
    return Stored(found["seq"], parse_time(found["time"]), Message(found["subject"], "", data, headers))


def delete_message(connection: Connection, stream: str, seq: int) -> None:
    """Without waiting for an answer: for messages that are harmless if they stay."""
    body = b'{"seq":%d,"no_erase":true}' % seq
    connection.publish(f"$JS.API.STREAM.MSG.DELETE.{stream}", body, connection.unread_inbox)


async def remove_message(connection: Connection, stream: str, seq: int) -> None:
    """Delete a message, unless it is gone already."""
    try:
        await request(connection, f"STREAM.MSG.DELETE.{stream}", {"seq": seq, "no_erase": True})
    except ApiError as error:
        if error.code not in _ALREADY_DELETED or is_permanent(error):
            raise


async def read_page(connection: Connection, stream: str, **query: Any) -> tuple[list[Stored], bool]:
    """A batch of messages, and whether more may match. Any replica may answer, so it may lag.

    A mirror answers direct gets for its origin too, from whatever it has kept. Its messages carry its
    name, but "none found" carries no name, so the leader has to confirm that. It also stands in for a
    replica that is silent.
    """
    query = {"batch": _PAGE_MESSAGES, "max_bytes": _PAGE_BYTES, **query}
    for _ in range(_DIRECT_TRIES):  # the server picks at random who answers
        async with Reservation(connection, stream, query["max_bytes"]) as reservation:
            page, more, answered_by = await _direct_get(connection, stream, query)
            reservation.received(max((len(stored.message.data) for stored in page), default=0))
        if answered_by == stream:
            return page, more
        if not page:
            break
    return await _read_page_from_leader(connection, stream, query)


async def _read_page_from_leader(
    connection: Connection, stream: str, query: dict[str, Any]
) -> tuple[list[Stored], bool]:
    page: list[Stored] = []
    count, capacity = min(query.pop("batch"), _LEADER_PAGE_MESSAGES), query.pop("max_bytes")
    while len(page) < count and capacity > 0:
        if (stored := await get_message(connection, stream, **query)) is None:
            return page, False
        page.append(stored)
        capacity -= len(stored.message.data)
        query = {"seq": stored.seq + 1, "next_by_subj": query["next_by_subj"]}
    return page, True


async def _direct_get(
    connection: Connection, stream: str, query: dict[str, Any]
) -> tuple[list[Stored], bool, str]:
    """The messages, whether more match, and the stream that they came from."""
    connection.require_connected()
    page: list[Stored] = []
    last: asyncio.Future[Message] = asyncio.get_running_loop().create_future()

    def collect(message: Message) -> None:
        if last.done():
            return
        if message.status:
            last.set_result(message)
            return
        added = _added_headers(message)
        message.subject = added.header("Nats-Subject")
        page.append(
            Stored(int(added.header("Nats-Sequence")), parse_time(added.header("Nats-Time-Stamp")), message)
        )

    def on_denied(denied: str, error: Refused) -> None:
        if denied == subject and not last.done():
            last.set_exception(error)

    subject, inbox = f"$JS.API.DIRECT.GET.{stream}", connection.new_inbox()
    stop_listening = connection.on_denied(on_denied)
    subscription = connection.subscribe(inbox, collect)
    try:
        connection.publish(subject, orjson.dumps(query), inbox)
        async with asyncio.timeout(_PAGE_TIMEOUT_SECONDS):
            await asyncio.wait((last,), timeout=_REPLICA_TIMEOUT_SECONDS)
            if not page and not last.done():
                await connection.flush(
                    _PAGE_TIMEOUT_SECONDS
                )  # the answer may be large, or behind other messages
                if not page and not last.done() and not subscription.refusal:
                    return page, False, ""
            end = await last
    except TimeoutError:
        raise Unavailable(subscription.refusal or f"NATS did not answer a read of {stream}") from None
    finally:
        stop_listening()
        subscription.cancel()
    if end.status not in (204, 404):
        raise Unavailable(f"cannot read {stream}: {end.status} {end.status_text or 'no such stream'}")
    if not page:
        return page, False, ""
    more = int(end.header("Nats-Num-Pending") or 0) > 0
    return page, more, _added_headers(page[0].message).header("Nats-Stream")


def _added_headers(message: Message) -> Message:
    """The server adds its headers after the stored ones, which may have the same names."""
    return Message("", "", b"", message.raw_headers[message.raw_headers.rfind(b"\r\nNats-Stream:") :])


async def read(
    connection: Connection, stream: str, subject: str, start: int = 1, *, fresh: bool = False
) -> AsyncIterator[Stored]:
    """The messages that match `subject`, oldest first, from sequence `start`. It may lag unless `fresh`."""
    more, max_bytes, page = True, _FIRST_PAGE_BYTES, list[Stored]()
    while more:
        page, more = await read_page(connection, stream, seq=start, next_by_subj=subject, max_bytes=max_bytes)
        max_bytes = _PAGE_BYTES
        for stored in page:
            start = stored.seq + 1
            yield stored
    if fresh and page:  # an empty page is the leader's word already
        while rest := await get_message(connection, stream, seq=start, next_by_subj=subject):
            start = rest.seq + 1
            yield rest


def read_fresh(connection: Connection, stream: str, subject: str, start: int = 1) -> AsyncIterator[Stored]:
    """As `read`, and then from the leader whatever the replica that answered did not have yet."""
    return read(connection, stream, subject, start, fresh=True)


async def stream_state(connection: Connection, stream: str) -> dict[str, Any]:
    state: dict[str, Any] = (await request(connection, f"STREAM.INFO.{stream}"))["state"]
    return state


async def subjects_of(connection: Connection, stream: str, pattern: str = ">") -> set[str]:
    found: set[str] = set()
    offset = 0
    while True:
        query = {"subjects_filter": pattern, "offset": offset}
        reply = await request(connection, f"STREAM.INFO.{stream}", query, timeout=30.0)
        page = reply["state"].get("subjects") or {}
        found.update(page)
        if not page or offset + len(page) >= reply.get("total", 0):
            return found
        offset += max(len(page) * 9 // 10, 1)  # pages overlap, since subjects go meanwhile


async def last_seq(connection: Connection, stream: str) -> int:
    """How far the leader has come. A replica may deliver a message just before the leader can find it."""
    return int((await stream_state(connection, stream))["last_seq"])
