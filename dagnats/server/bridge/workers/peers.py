"""Passes a resolve on to the other bridges when this one does not hold its task."""

import asyncio
from collections.abc import Iterator

import msgspec

from dagnats.errors import DagNatsError, TooLarge, Unavailable
from dagnats.jetstream.connection import REQUEST_TIMEOUT, NoResponders
from dagnats.jetstream.message import Message
from dagnats.protocol import names, wire
from dagnats.protocol.bridge import ForwardedResolve, Outcome, Resolve
from dagnats.server.bridge import failures
from dagnats.server.bridge.workers.task_leases import NOT_HELD, TaskLeases
from dagnats.store.stored_values import StoredValues
from dagnats.store.tasks.in_flight import InFlightTasks

_DISCOVERY_SUBJECT = "dagnats.bridges"
_ANNOUNCE_INTERVAL_SECONDS = 5.0
_GONE_AFTER_SECONDS = 3 * _ANNOUNCE_INTERVAL_SECONDS
_ANSWER_TIMEOUT_SECONDS = REQUEST_TIMEOUT + 2
_HEADER_BYTES = 1024

_decode_requests = msgspec.json.Decoder(list[ForwardedResolve]).decode
_decode_outcomes = msgspec.json.Decoder(list[Outcome]).decode


def _resolve_subject(bridge_id: str) -> str:
    return f"dagnats.bridge.{bridge_id}.resolve"


class Peers:
    """Bridges know each other by name, so that "no one holds it" is an answer and not a timeout."""

    def __init__(self, in_flight: InFlightTasks, leases: TaskLeases) -> None:
        self._in_flight, self._leases = in_flight, leases
        self._connection = connection = in_flight.store.connection
        self._id = names.new_id()
        self._heard_at: dict[str, float] = {}
        self._subscriptions = [
            connection.subscribe(
                _resolve_subject(self._id), lambda asked: in_flight.spawn(self._answer(asked))
            ),
            connection.subscribe(_DISCOVERY_SUBJECT, self._on_announcement),
        ]
        self._stop_listening = connection.on_reconnect(self._announce)
        in_flight.spawn(self._keep_announcing())

    def close(self) -> None:
        self._stop_listening()
        for subscription in self._subscriptions:
            subscription.cancel()

    async def resolve(self, requests: list[Resolve]) -> list[Outcome]:
        """Apply each request, here or wherever its task is held."""
        outcomes = await self._leases.resolve(requests)
        if self._heard_at and (places := [n for n, outcome in enumerate(outcomes) if outcome == NOT_HELD]):
            encoded: dict[int, bytes] = {}
            for place in places:
                try:
                    encoded[place] = wire.encode(await self._to_forward(requests[place]))
                except DagNatsError as error:
                    outcomes[place] = Outcome(failures.status_for(error), failures.describe(error))
            for batch in _batches(encoded, self._connection.max_payload - _HEADER_BYTES):
                for place, outcome in zip(batch, await self._ask_all(list(batch.values())), strict=True):
                    outcomes[place] = outcome
        return outcomes

    async def _ask_all(self, requests: list[bytes]) -> list[Outcome]:
        outcomes = [NOT_HELD] * len(requests)
        questions = [asyncio.create_task(self._ask(peer, requests)) for peer in self._heard_at]
        try:
            for answer in asyncio.as_completed(questions):
                outcomes = [min(pair, key=_uncertainty) for pair in zip(outcomes, await answer, strict=True)]
                if not any(map(_uncertainty, outcomes)):
                    break
        finally:
            for question in questions:
                question.cancel()
        return outcomes

    async def _ask(self, peer: str, requests: list[bytes]) -> list[Outcome]:
        try:
            data = b"[%b]" % b",".join(requests)
            answer = await self._connection.request(
                _resolve_subject(peer), data, timeout=_ANSWER_TIMEOUT_SECONDS
            )
            return _decode_outcomes(answer.data)
        except NoResponders:
            self._heard_at.pop(peer, None)
            outcome = NOT_HELD
        except Unavailable:
            outcome = Outcome(503, "the bridge that may hold the task does not answer: try again")
        except TooLarge as error:
            outcome = Outcome(413, str(error))
        return [outcome] * len(requests)

    async def _to_forward(self, request: Resolve) -> Resolve:
        stored, run_id = StoredValues(self._in_flight.store), request.task_id.partition(".")[0]
        if len(request.output) <= stored.inline_bytes or not names.is_token(run_id):
            return request
        stored.require_allowed("the output", len(request.output))
        forwarded = ForwardedResolve(*msgspec.structs.astuple(request))
        forwarded.output, forwarded.output_ref = wire.ABSENT, await stored.put(run_id, bytes(request.output))
        return forwarded

    async def _answer(self, asked: Message) -> None:
        try:
            requests = _decode_requests(asked.data)
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
            return
        outcomes = await self._leases.resolve(requests)
        self._connection.publish(asked.reply, wire.encode(outcomes))

    def _on_announcement(self, message: Message) -> None:
        peer = message.data.decode(errors="replace")
        if peer != self._id and names.is_token(peer):
            if peer not in self._heard_at:
                self._announce()
            self._heard_at[peer] = self._in_flight.now()

    def _announce(self) -> None:
        self._connection.publish(_DISCOVERY_SUBJECT, self._id.encode())

    async def _keep_announcing(self) -> None:
        while True:
            self._announce()
            await asyncio.sleep(_ANNOUNCE_INTERVAL_SECONDS)
            if self._connection.connected:
                since = self._in_flight.now() - _GONE_AFTER_SECONDS
                self._heard_at = {peer: at for peer, at in self._heard_at.items() if at > since}


def _batches(encoded: dict[int, bytes], room: int) -> Iterator[dict[int, bytes]]:
    """In order. Only a batch of one can need more than `room` bytes."""
    batch: dict[int, bytes] = {}
    size = 0
    for place, data in encoded.items():
        if batch and size + len(data) > room:
            yield batch
            batch, size = {}, 0
        batch[place] = data
        size += len(data) + 1
    if batch:
        yield batch


def _uncertainty(outcome: Outcome) -> int:
    """0 for an answer that no other bridge could better."""
    return {503: 1, 409: 2, 404: 3}.get(outcome.status, 0)
