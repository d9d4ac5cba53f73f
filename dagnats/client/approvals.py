"""Deciding approvals.

A decider first claims the request by compare-and-set, writing its decision into the entry, and then appends
that decision to the log. Whoever finds a claimed entry appends the claimed decision too, so a decider that
dies in between strands nothing. The engine deletes the entry when it applies the decision.
"""

import asyncio
import contextlib
import hmac
import time
from typing import Any

import msgspec
from msgspec import Raw, Struct

from dagnats.client import payloads
from dagnats.client.reading import Reader, require_run_id
from dagnats.core import state
from dagnats.core.steps.approvals import TIMED_OUT
from dagnats.definition import model
from dagnats.errors import Conflict, InvalidInput, NotFound, TooLarge, Unavailable
from dagnats.jetstream.kv import Entry
from dagnats.protocol import events, names, subjects, wire
from dagnats.protocol.codec import decoder_for
from dagnats.protocol.times import format_time
from dagnats.store.store import Store

MAX_BODY_BYTES = 1 << 20
MAX_LISTED = 10_000
_REQUEST_WAIT_SECONDS_MAX = 5.0
_POLL_SECONDS = 0.05


class InvalidToken(InvalidInput):
    """An approval token is wrong, expired or used."""


class PendingApproval(Struct, frozen=True, omit_defaults=True):
    """A step that waits for a decision. It never holds the token.

    `input` is the step's own `input` as plain JSON data. Above 64 KiB there is only its size, `input_bytes`.
    """

    run_id: str
    step_id: str
    created_at: str
    expires_at: str
    workflow: str = ""
    description: str = ""
    metadata: dict[str, str] | None = None
    input: Any = None
    input_bytes: int = 0


class ListedApproval(PendingApproval, frozen=True, omit_defaults=True):
    """For HTTP and the CLI, where the input keeps its bytes."""

    input: Raw = wire.ABSENT

    def decoded(self) -> PendingApproval:
        return PendingApproval(**msgspec.structs.asdict(self) | {"input": decoder_for(Any)(self.input)})


class _Request(wire.ApprovalRequest, omit_defaults=True):
    claim_id: str = ""
    granted: bool = False
    body: Raw = wire.ABSENT


_REQUEST = msgspec.json.Decoder(_Request)
_PENDING = msgspec.json.Decoder(ListedApproval)


def public_payload(event: wire.Event) -> bytes:
    """The payload, less an approval's token."""
    if event.type != events.APPROVAL_REQUESTED:
        return bytes(event.payload)
    try:
        request = wire.decode(wire.APPROVAL_REQUEST, event.payload)
    except ValueError:
        return b""
    request.token = "(hidden)"
    return wire.encode(request)


def _require_waiting(run: state.Run, step_id: str) -> None:
    node = run.graph.nodes.get(step_id)
    if node is None or node.step.type != model.APPROVAL:
        raise NotFound(f"run {run.run_id} has no approval step {step_id[:140]!r}")
    status = run.steps[step_id].status if step_id in run.steps else state.PENDING
    if status not in state.STEP_ACTIVE:
        raise Conflict(f"step {step_id} of run {run.run_id} is not waiting for approval: it is {status}")


class Approvals:
    def __init__(self, store: Store, reader: Reader) -> None:
        self._store, self._reader = store, reader
        self._requests = store.bucket(subjects.APPROVALS)

    async def pending(self, run_id: str = "") -> list[ListedApproval]:
        """The oldest first."""
        found: list[ListedApproval] = []
        async for entry in self._requests.scan(f"{require_run_id(run_id)}.>" if run_id else ">"):
            with contextlib.suppress(wire.Unreadable):  # its step fails at its timeout
                if (request := wire.decode(_REQUEST, entry.value)).claim_id:
                    await self._append(request)
                else:
                    found.append(wire.decode(_PENDING, entry.value))
            if len(found) == MAX_LISTED:
                break
        return found

    async def decide(
        self, run_id: str, step_id: str, *, granted: bool, body: bytes | Raw = b"", token: str | None
    ) -> None:
        """`token` is None for a caller that has access to NATS, and so could read it anyway.

        Raises InvalidToken, or Conflict if another decision came first. Without a token, raises NotFound for
        an unknown run or step, and Conflict for a step that is not waiting.
        """
        if len(body) > MAX_BODY_BYTES:
            raise TooLarge(
                f"a decision body of {len(body)} bytes is too large: the limit is {MAX_BODY_BYTES}"
            )
        checked = payloads.checked(body, "decision body")
        try:
            entry = await self._open_request(run_id, step_id)
        except (NotFound, Conflict):
            if token is None:
                raise
            raise InvalidToken("the approval token is wrong, expired or used") from None
        request = wire.decode(_REQUEST, entry.value)
        if token is not None and not hmac.compare_digest(
            token.encode(errors="replace"), request.token.encode()
        ):
            raise InvalidToken("the approval token is wrong, expired or used")
        ours = msgspec.structs.replace(request, claim_id=names.new_id(), granted=granted, body=checked)
        winner = request if request.claim_id else await self._claim(entry, ours)
        if winner is not None and winner.claim_id:
            await self._append(winner)
        if winner is None or winner.claim_id != ours.claim_id:
            raise Conflict(f"step {step_id} of run {run_id} has already been decided")
        step = (await self._reader.get(run_id)).steps.get(step_id)  # a function's restart drops it
        if step and step.error == TIMED_OUT:
            raise Conflict(f"step {step_id} of run {run_id} timed out before this decision was stored")

    async def _open_request(self, run_id: str, step_id: str) -> Entry:
        """A step is seen to wait a moment before the engine has stored its request, so wait for that."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_REQUEST_WAIT_SECONDS_MAX):
                while True:
                    await self._reader.get(run_id, lambda run: _require_waiting(run, step_id))
                    if entry := await self._requests.get(f"{run_id}.{step_id}"):
                        return entry
                    await asyncio.sleep(_POLL_SECONDS)
        raise Unavailable(f"the engine has not yet asked for the approval of step {step_id}: try again")

    async def _claim(self, entry: Entry, ours: _Request) -> _Request | None:
        """The claim that won, or None if the request is gone."""
        try:
            await self._requests.put(entry.key, wire.encode(ours), expect=entry.revision)
        except Conflict:  # which may be with our own first try
            current = await self._requests.get(entry.key)
            return None if current is None else wire.decode(_REQUEST, current.value)
        return ours

    async def _append(self, claimed: _Request) -> None:
        type = events.APPROVAL_GRANTED if claimed.granted else events.APPROVAL_REJECTED
        now = format_time(time.time_ns())
        event = wire.Event(type, claimed.run_id, claimed.step_id, now, claimed.body, claimed.attempt)
        await self._store.append(event, f"{claimed.run_id}.{claimed.step_id}.decision.{claimed.claim_id}")
