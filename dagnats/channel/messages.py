"""A message to an agent: sending it, and its ack or nak once it is received."""

import asyncio
import contextlib
import logging
from collections.abc import Awaitable, Callable, Mapping
from typing import Any

from dagnats.channel import layout
from dagnats.channel.events import ERROR
from dagnats.channel.outbox import Outbox
from dagnats.errors import Conflict, InvalidInput, TooLarge
from dagnats.jetstream.message import id_header
from dagnats.jetstream.publisher import Publisher
from dagnats.jetstream.work_queue import Taken, WorkQueue
from dagnats.protocol import names
from dagnats.protocol.codec import decoder_for, encode_value
from dagnats.runtime import exits
from dagnats.store.lazy_connection import store_timeout

log = logging.getLogger("dagnats.channel")

_NAK_DELAY_SECONDS = 0.25
_MAX_CAUSE_CHARACTERS = 4000
_decode_object = decoder_for(dict[str, Any])


class AgentMessageHandle:
    """Acknowledges one message: call `ack` or `nak`, once."""

    __slots__ = ("_outbox", "_taken", "_thread_id")

    def __init__(self, taken: Taken, thread_id: str, outbox: Outbox) -> None:
        self._taken, self._thread_id, self._outbox = taken, thread_id, outbox

    async def ack(self) -> None:
        """Remove the message from its queue, as soon as the events emitted on its thread are stored."""
        self._require_unresolved()
        self._taken.settled = True
        self._outbox.when_stored(self._thread_id, self._taken.ack)

    async def nak(self) -> None:
        """Have the message delivered again. After its last delivery, its thread gets an `error` event."""
        self._require_unresolved()
        self._retry("the agent refused it")

    async def in_progress(self) -> None:
        """Start the message's ack wait afresh."""
        self._require_unresolved()
        self._taken.keep_alive()

    def _require_unresolved(self) -> None:
        if self._taken.settled:
            raise Conflict("this message was already acked, naked or given back")

    def _retry(self, cause: str) -> None:
        if self._taken.is_last:
            self._give_up(f"gave up on a message after {self._taken.number} deliveries: {cause}")
        else:
            self._taken.nak(_NAK_DELAY_SECONDS * self._taken.number)

    def _give_up(self, reason: str) -> None:
        text = reason[:_MAX_CAUSE_CHARACTERS].encode(errors="backslashreplace").decode()
        log.warning("thread %s: %s", self._thread_id or "(none)", text)
        if self._thread_id:
            with contextlib.suppress(TooLarge):  # the id leaves no space for the event
                self._outbox.add(self._thread_id, ERROR, text, None, self._taken.ack)
                self._taken.settled = True
                return
        self._outbox.dead_letter(self._taken)


Handler = Callable[[dict[str, Any], AgentMessageHandle], Awaitable[object]]


def open_message(taken: Taken, outbox: Outbox) -> tuple[dict[str, Any], AgentMessageHandle] | None:
    """None for a message that no handler should see, which is then given up."""
    try:
        body: dict[str, Any] = _decode_object(taken.message.data)
        thread_id = "" if body.get("thread_id") in (None, "") else layout.require_thread(body["thread_id"])
    except InvalidInput as error:
        log.warning("message %d on %s is a dead letter: %s", taken.seq, taken.message.subject, error)
        outbox.dead_letter(taken)
        return None
    if not thread_id:
        log.warning("message %d on %s has no thread_id", taken.seq, taken.message.subject)
    handle = AgentMessageHandle(taken, thread_id, outbox)
    if taken.is_spent:
        handle._give_up(f"gave up on a message after {taken.number - 1} deliveries: the agent died or hung")
        return None
    return body, handle


def on_failure(error: BaseException, handle: AgentMessageHandle, work_queue: WorkQueue) -> None:
    """For an agent's code that raised: the message is tried again."""
    if work_queue.aborted:  # it goes back without using up a delivery
        raise asyncio.CancelledError from None
    log.warning("thread %s: the handler failed", handle._thread_id or "(none)", exc_info=error)
    if not handle._taken.settled:
        handle._retry(f"{type(error).__name__}: {error}")


async def run_handler(
    handler: Handler, body: dict[str, Any], handle: AgentMessageHandle, work_queue: WorkQueue
) -> None:
    exits.contain(asyncio.get_running_loop())
    exits.in_handler.set(True)
    try:
        await handler(body, handle)
    except (Exception, SystemExit, BaseExceptionGroup, asyncio.CancelledError) as error:
        if exits.is_from_signal(error):
            raise
        on_failure(error, handle, work_queue)
    if not handle._taken.settled:  # the handler may have passed it on, so the message is left as it is
        log.warning(
            "thread %s: the handler returned without ack or nak, so the message may come again",
            handle._thread_id or "(none)",
        )
        handle._taken.let_go()


def encode_message(body: Mapping[str, Any]) -> bytes:
    if not isinstance(body, Mapping):
        raise InvalidInput(f"a message must be a dict, not {type(body).__name__}")
    layout.require_thread(body.get("thread_id", ""))
    return encode_value(dict(body))


def store_message(publisher: Publisher, subject: str, data: bytes, message_id: str = "") -> Awaitable[int]:
    headers = id_header(message_id or names.new_id())
    return publisher.store(subject, data, headers, timeout=store_timeout(publisher))
