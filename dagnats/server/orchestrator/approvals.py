"""Storing, announcing and clearing approval requests."""

import contextlib
import secrets

from msgspec import structs

from dagnats.core.actions import RequestApproval
from dagnats.errors import Conflict, TooLarge, Unavailable
from dagnats.protocol import events, subjects, wire
from dagnats.server.orchestrator.outbox import Outbox


async def request(outbox: Outbox, action: RequestApproval) -> None:
    asked = action.request
    if len(asked.input) > outbox.connection.max_payload // 2:  # the request must fit one message
        asked = structs.replace(asked, input=wire.ABSENT, input_bytes=len(asked.input))
    try:
        asked = structs.replace(asked, token=await _store_token(outbox, asked))
    except TooLarge as error:
        outbox.fail_step(asked.run_id, asked.step_id, asked.attempt, f"cannot ask for approval: {error}")
        return
    # The notices go first: once the note is in the log, recovery takes all of this as done.
    for subject in sorted({asked.subject, subjects.approval(asked.run_id, asked.step_id)} - {""}):
        outbox.connection.publish(subject, wire.encode(asked))
    outbox.append(
        outbox.event(events.APPROVAL_REQUESTED, asked.run_id, asked.step_id, asked), action.message_id
    )


async def keep_token(outbox: Outbox, asked: wire.ApprovalRequest) -> bool:
    """Store a request that was sent out, unless its token is there. Returns whether it was not."""
    bucket, key = outbox.bucket(subjects.APPROVALS), f"{asked.run_id}.{asked.step_id}"
    entry = await bucket.latest(key)
    with contextlib.suppress(wire.Unreadable):
        if entry and wire.decode(wire.APPROVAL_REQUEST, entry.value).token == asked.token:
            return False
    await bucket.put(key, wire.encode(asked), expect=entry.revision if entry else 0)
    return True


async def clear(outbox: Outbox, run_id: str, step_id: str) -> None:
    await outbox.bucket(subjects.APPROVALS).delete(f"{run_id}.{step_id}")


async def _store_token(outbox: Outbox, asked: wire.ApprovalRequest) -> str:
    """A token that an earlier owner stored may have been sent out, so it stays."""
    bucket, key = outbox.bucket(subjects.APPROVALS), f"{asked.run_id}.{asked.step_id}"
    entry = await bucket.latest(key)
    with contextlib.suppress(wire.Unreadable):
        if entry and (earlier := wire.decode(wire.APPROVAL_REQUEST, entry.value)).attempt == asked.attempt:
            return earlier.token
    token = secrets.token_hex(32)
    value = wire.encode(structs.replace(asked, token=token))
    try:
        await bucket.put(key, value, expect=entry.revision if entry else 0)
    except Conflict:
        raise Unavailable(f"the approval request {key} changed meanwhile") from None
    return token
