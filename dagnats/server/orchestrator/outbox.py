"""All that a shard stores. What can never be stored fails its step instead, so that no run hangs."""

import logging
import re
from collections.abc import Callable
from functools import partial

from msgspec import Raw, structs

from dagnats.core.actions import Dispatch
from dagnats.core.unreadable_events import encoding_flaw
from dagnats.errors import Conflict, DagNatsError, TooLarge
from dagnats.jetstream import api
from dagnats.jetstream.kv import Bucket
from dagnats.jetstream.message import expect_header, id_header
from dagnats.jetstream.publisher import Publisher, WrongRevision
from dagnats.protocol import events, names, subjects, wire
from dagnats.protocol.times import format_time
from dagnats.store.buckets import open_bucket
from dagnats.store.dead_letters import letter_headers
from dagnats.store.run_starts import store_start
from dagnats.store.runs import read_event
from dagnats.store.store import Store

log = logging.getLogger(__name__)

_TRUNCATED_DEAD_LETTER_BYTES = 1024
# The server closes the connection on a subject with white space, or a very long one.
_is_subject = re.compile(r"[!-~]{1,2048}").fullmatch
# Their steps can fail in their place, and the log has all that a dead letter says.
_DISPENSABLE = ("task.", "sticky.", "dead.", f"$KV.{subjects.WAITERS}.")

_OnRefused = Callable[[DagNatsError], None] | None
_Write = tuple[bytes | None, str, _OnRefused]  # a value, or None to delete it, and headers


class Outbox:
    def __init__(self, store: Store) -> None:
        self.connection, self.clock, self.stamp = store.connection, store.clock, store.stamp
        self.log_seq = 0  # the log has reached this sequence
        self.publisher = Publisher(
            store.connection,
            store.group_commit,
            on_refused=self._on_refused,
            may_give_up=lambda subject: subject.startswith(_DISPENSABLE),
            look_up=self._logged_ids,
        )
        self.store = store
        self.late_events: list[int] = []  # the sequences of those that a checkpoint is to delete
        self._buckets: dict[str, Bucket] = {}
        # For each key with a write on its way, the write to follow it: one sent again must overtake none.
        self._next_writes: dict[tuple[str, str], _Write | None] = {}

    async def flush(self) -> None:
        """Wait until all that was sent before this call is stored."""
        keys = set(self._next_writes)
        await self.publisher.flush()
        while keys := keys & self._next_writes.keys():  # a write that was held back, or met a conflict
            await self.publisher.flush()
        await self.publisher.flush()  # and the failures that were sent upon that

    def bucket(self, name: str) -> Bucket:
        if name not in self._buckets:
            self._buckets[name] = open_bucket(self.publisher, name)
        return self._buckets[name]

    def send_task(self, dispatch: Dispatch, trace: str) -> None:
        data, subject = wire.encode(dispatch.task), dispatch.subject
        if (data.isascii() and _is_subject(subject)) or self._check_task(dispatch, data):
            self._send(subject, data, id_header(dispatch.message_id) + trace)

    def send_encoded_task(self, subject: str, data: bytes, headers: str) -> None:
        self._send(subject, data, headers)

    def fan_out(self, dispatches: list[tuple[Dispatch, str]]) -> None:
        self.publisher.send_atomic(
            (dispatch.subject, data, id_header(dispatch.message_id) + trace)
            for dispatch, trace in dispatches
            if self._check_task(dispatch, data := wire.encode(dispatch.task))
        )

    def append(self, event: wire.Event, message_id: str) -> None:
        if names.is_token(event.run_id) and _is_subject(message_id):
            self._send_event(
                subjects.history(event.run_id), wire.encode(events.as_stored(event)), id_header(message_id)
            )
        else:  # a start under the first rules may name anything as its parent
            log.error("a %s for %.140r, step %.140r, was dropped", event.type, event.run_id, event.step_id)

    async def start_run(self, event: wire.Event, id_made_ns: int) -> None:
        await store_start(self.store, self.publisher, event, id_made_ns=id_made_ns)

    def event(self, event_type: str, run_id: str, step_id: str = "", payload: object = None) -> wire.Event:
        data = wire.ABSENT if payload is None else Raw(wire.encode(payload))
        return wire.Event(event_type, run_id, step_id, format_time(self.clock.now_ns()), data)

    def fail_step(self, run_id: str, step_id: str, attempt: int, error: str) -> None:
        event = self.event(events.STEP_FAILED, run_id, step_id, wire.Failure(error, wire.NON_RETRIABLE))
        event.attempt_number = attempt
        self.append(event, f"{run_id}.{step_id}.impossible.{attempt}")

    def write_key(
        self, bucket: str, key: str, value: bytes | None, headers: str = "", on_refused: _OnRefused = None
    ) -> None:
        """Put a value, or with None delete it. `on_refused` learns why it will never be stored."""
        if not _is_subject(key):
            log.error("%.140r cannot be a key of %s", key, bucket)
            return
        if (bucket, key) in self._next_writes:
            self._next_writes[bucket, key] = value, headers, on_refused
            return
        self._send_key(bucket, key, (value, headers, on_refused), 0 if bucket == subjects.WAITERS else None)

    def dead_letter(
        self, subject: str, body: bytes, message_id: str, error: str, facts: dict[str, str]
    ) -> None:
        if _is_subject(subject):
            self._send(subject, body, letter_headers(message_id, error, facts))

    def _check_task(self, dispatch: Dispatch, data: bytes) -> bool:
        """If not, its step fails. The first rules let a result that is not UTF-8 count."""
        if cause := encoding_flaw(data):
            error = f"the step's input is {cause}"
        elif not _is_subject(dispatch.subject):
            error = f"its task cannot be sent to {dispatch.subject[:140]!r}"
        else:
            return True
        self.fail_step(dispatch.task.run_id, dispatch.task.step_id, dispatch.task.attempt, error)
        return False

    def _send(self, subject: str, data: bytes, headers: str) -> None:
        try:
            self.publisher.send(subject, data, headers)
        except TooLarge as error:
            self._on_refused(subject, data, headers, error)

    def _send_event(self, subject: str, data: bytes, headers: str) -> None:
        try:
            self.publisher.send_once(subject, data, headers, self.log_seq + 1)
        except TooLarge as error:
            self._on_refused(subject, data, headers, error)

    async def _logged_ids(self, subject: str, first_seq: int) -> dict[str, int]:
        stored_as = subjects.stored_history(subject.partition(".")[2], self.store.layout.shards)
        found = api.read_fresh(self.connection, subjects.HISTORY, stored_as, first_seq)
        return {stored.message.header("Nats-Msg-Id"): stored.seq async for stored in found}

    def _send_key(self, bucket: str, key: str, write: _Write, fence: int | None) -> None:
        """With `fence`, only over that revision, and after a conflict over the one that the server names.

        So a write that the network holds back cannot undo a successor's: no one hears of its conflict.
        """
        value, headers, _ = write
        on_stored = partial(self._on_key_written, bucket, key, write, fence)
        try:
            if value is None:
                self.bucket(bucket).send_delete(key, expect=fence, on_stored=on_stored)
            else:
                headers += "" if fence is None else expect_header(fence)
                self.bucket(bucket).send_put(key, value, headers, on_stored)
        except TooLarge as error:
            on_stored(error)
        else:
            self._next_writes[bucket, key] = None

    def _on_key_written(
        self, bucket: str, key: str, write: _Write, fence: int | None, outcome: int | DagNatsError
    ) -> None:
        following = self._next_writes.pop((bucket, key), None)
        if fence is not None and isinstance(outcome, Conflict):
            revision = outcome.revision if isinstance(outcome, WrongRevision) else None
            self._send_key(bucket, key, following or write, revision)
            return
        if not isinstance(outcome, int | Conflict):
            log.error("cannot write %s in %s: %s", key, bucket, outcome)
            if (on_refused := write[2]) is not None:
                on_refused(outcome)
        if following:
            self.write_key(bucket, key, *following)

    def _on_refused(self, subject: str, data: bytes, headers: str, error: DagNatsError) -> None:
        root, too_large = subject.partition(".")[0], isinstance(error, TooLarge)
        if root in ("task", "sticky"):
            task = wire.decode(wire.TASK, data)
            what = "the step's input is too large" if too_large else "its task cannot be queued"
            self.fail_step(task.run_id, task.step_id, task.attempt, f"{what}: {error}")
        elif root == "history" and (
            smaller := _without_payload(read_event(subject.partition(".")[2], data), error)
        ):
            self._send_event(subject, wire.encode(smaller), headers)
        elif (
            root == "dead" and too_large and len(data) > _TRUNCATED_DEAD_LETTER_BYTES
        ):  # the log has it whole
            self._send(subject, data[:_TRUNCATED_DEAD_LETTER_BYTES], headers)
        else:
            log.error("a message for %.200r was dropped: %s", subject, error)


def _without_payload(event: wire.Event, error: DagNatsError) -> wire.Event | None:
    """What to write in place of an event that is too large."""
    payload: object
    if event.type == events.CHILD_COMPLETED:
        ended = wire.decode(wire.CHILD_ENDED, event.payload)
        event_type = events.CHILD_FAILED
        payload = wire.ChildEnded(ended.child_run_id, event.step_id, f"its output is too large: {error}")
    elif event.type in (events.STEP_COMPLETED, events.MAP_SPLIT):
        event_type = events.STEP_FAILED
        payload = wire.Failure(f"the step's output is too large: {error}", wire.NON_RETRIABLE)
    elif event.type == events.WORKFLOW_PINNED and (start := wire.decode(wire.START, event.payload)).input:
        event_type = event.type
        payload = wire.Start(start.workflow, "", error=f"the run's input is too large: {error}")
    else:
        return structs.replace(event, payload=wire.ABSENT) if event.payload else None
    return structs.replace(event, type=event_type, payload=Raw(wire.encode(payload)), payload_ref=None)
