"""All that a shard stores. What is too large to store fails its step instead, so that no run hangs."""

import logging
from functools import partial

from msgspec import Raw, structs

from dagnats.dag.actions import Dispatch
from dagnats.errors import TooLarge
from dagnats.protocol import events, subjects, wire
from dagnats.protocol.times import format_time
from dagnats.store.dead_letter_log import letter_headers
from dagnats.store.kv import Bucket
from dagnats.store.message import id_header
from dagnats.store.publisher import Publisher
from dagnats.store.store import Store

log = logging.getLogger(__name__)

_CUT_DEAD_LETTER = 1024


class Outbox:
    def __init__(self, store: Store) -> None:
        self.connection, self.clock, self.stamp = store.connection, store.clock, store.stamp
        self.publisher = Publisher(store.connection, store.group_commit, on_too_large=self._on_too_large)
        self._buckets: dict[str, Bucket] = {}
        # For each key with a write on its way, the write to follow it: one sent again must overtake none.
        self._next_writes: dict[tuple[str, str], tuple[bytes | None, str] | None] = {}

    async def settled(self) -> None:
        """Wait until all that was sent before this call is stored."""
        await self.publisher.settled()
        await self.publisher.settled()  # and what was sent upon that: held-back writes, failures

    def bucket(self, name: str) -> Bucket:
        if name not in self._buckets:
            self._buckets[name] = Bucket(self.publisher, name)
        return self._buckets[name]

    def send_task(self, dispatch: Dispatch, trace: str) -> None:
        self._send(dispatch.subject, wire.encode(dispatch.task), id_header(dispatch.message_id) + trace)

    def fan_out(self, dispatches: list[tuple[Dispatch, str]]) -> None:
        self.publisher.send_atomic(
            (dispatch.subject, wire.encode(dispatch.task), id_header(dispatch.message_id) + trace)
            for dispatch, trace in dispatches
        )

    def append(self, event: wire.Event, message_id: str) -> None:
        self._send(subjects.history(event.run_id), wire.encode(event), id_header(message_id))

    def event(self, event_type: str, run_id: str, step_id: str = "", payload: object = None) -> wire.Event:
        data = wire.ABSENT if payload is None else Raw(wire.encode(payload))
        return wire.Event(event_type, run_id, step_id, format_time(self.clock.now_ns()), data)

    def fail_step(self, run_id: str, step_id: str, attempt: int, error: str) -> None:
        event = self.event(events.STEP_FAILED, run_id, step_id, wire.Failure(error, wire.NON_RETRIABLE))
        event.attempt_number = attempt
        self.append(event, f"{run_id}.{step_id}.impossible.{attempt}")

    def write_key(self, bucket: str, key: str, value: bytes | None, headers: str = "") -> None:
        """Put a value, or with None delete it."""
        if (bucket, key) in self._next_writes:
            self._next_writes[bucket, key] = value, headers
            return
        on_stored = partial(self._on_key_written, bucket, key)
        if value is None:
            self.bucket(bucket).send_delete(key, on_stored=on_stored)
        else:
            self.bucket(bucket).send_put(key, value, headers, on_stored)
        self._next_writes[bucket, key] = None

    def dead_letter(
        self, subject: str, body: bytes, message_id: str, error: str, facts: dict[str, str]
    ) -> None:
        self._send(subject, body, letter_headers(message_id, error, facts))

    def _send(self, subject: str, data: bytes, headers: str) -> None:
        try:
            self.publisher.send(subject, data, headers)
        except TooLarge as error:
            self._on_too_large(subject, data, headers, error)

    def _on_key_written(self, bucket: str, key: str, _: object) -> None:
        if write := self._next_writes.pop((bucket, key)):
            self.write_key(bucket, key, *write)

    def _on_too_large(self, subject: str, data: bytes, headers: str, error: TooLarge) -> None:
        root = subject.partition(".")[0]
        if root in ("task", "sticky"):
            task = wire.decode(wire.TASK, data)
            self.fail_step(task.run_id, task.step_id, task.attempt, f"the step's input is too large: {error}")
        elif root == "history" and (smaller := _without_payload(wire.decode(wire.EVENT, data), error)):
            self._send(subject, wire.encode(smaller), headers)
        elif root == "dead" and len(data) > _CUT_DEAD_LETTER:  # the log has it whole
            self._send(subject, data[:_CUT_DEAD_LETTER], headers)
        else:
            log.error("a message for %s was dropped: %s", subject, error)


def _without_payload(event: wire.Event, error: TooLarge) -> wire.Event | None:
    """What to write in place of an event that is too large."""
    payload: object
    if event.type == events.CHILD_COMPLETED:
        ended = wire.decode(wire.CHILD_ENDED, event.payload)
        event_type = events.CHILD_FAILED
        payload = wire.ChildEnded(ended.child_run_id, event.step_id, f"its output is too large: {error}")
    elif event.type == events.STEP_COMPLETED:
        event_type = events.STEP_FAILED
        payload = wire.Failure(f"the step's output is too large: {error}", wire.NON_RETRIABLE)
    elif event.type == events.WORKFLOW_PINNED and (start := wire.decode(wire.START, event.payload)).input:
        event_type = event.type
        payload = wire.Start(start.workflow, "", error=f"the run's input is too large: {error}")
    else:
        return structs.replace(event, payload=wire.ABSENT) if event.payload else None
    return structs.replace(event, type=event_type, payload=Raw(wire.encode(payload)))
