"""A task whose worker may go on with the steps after it: see `core.steps.chains`.

Each of its events is stored only if the log has no other news, such as a cancel or a pause.
"""

from functools import partial

from msgspec import Raw, Struct

from dagnats.errors import DagNatsError
from dagnats.jetstream.message import Delivery, Message, expect_header
from dagnats.protocol import events, wire
from dagnats.protocol.values import Reference
from dagnats.store.tasks.delivery import Slot, Source, TaskDelivery

_LONGEST_SECONDS = 1.0  # after which its next step queues like any other
_ENVELOPE_BYTES = 4096


class _Progress(Struct, gc=False):
    last_seq: int  # of the run's log, as far as this worker knows
    deadline: float
    links: list[wire.ChainLink] | None = None  # still to come, the next one last; None until they are read
    is_start_unconfirmed: bool = False
    output: bytes | None = None  # that waits for that confirmation


class ChainDelivery(TaskDelivery):
    """The head of a chain, or a later step, for which the head's message then stands."""

    __slots__ = ("_is_head", "_progress", "_task_type")

    def __init__(self, queue: Source, task: wire.Task, message: Message, delivery: Delivery) -> None:
        TaskDelivery.__init__(self, queue, task, message, delivery)
        self._is_head, self._task_type = True, queue.task_type
        self._progress: _Progress | None = None  # None once it cannot go on

    async def has_gone_on(self) -> bool:
        """Whether an earlier delivery completed it, and went on with the next step. Raises Unavailable."""
        return any([event.chained is True async for event in self._logged_events()])

    def leave(self) -> None:
        """Have the engine send a task of its own for the step that the chain has come to."""
        self._report(events.CHAIN_LEFT, b"", f".{self.task.log_seq}")

    def begin(self) -> None:
        if not self._is_head:
            self.begin_silently()  # the result before it said that it has started
            return
        in_flight = self.queue.in_flight
        if in_flight.reserve is not None and not self.is_repeat:
            self._progress = _Progress(self.task.log_seq, in_flight.now() + _LONGEST_SECONDS)
        super().begin()

    def complete(self, output: bytes, stored: Reference | None = None) -> None:
        progress, in_flight = self._progress, self.queue.in_flight
        max_bytes = self.queue.store.connection.max_payload - _ENVELOPE_BYTES
        if progress is not None and not self.resolved and stored is None and len(output) < max_bytes:
            if progress.is_start_unconfirmed:
                self.resolved, progress.output = True, output
                return
            link = self._next_link(progress) if in_flight.now() < progress.deadline else None
            if link and in_flight.reserve and (slot := in_flight.reserve(link.task, self._task_type)):
                event = self._event(events.STEP_COMPLETED, output)
                event.chained = self.resolved = True
                # An id would hide the result of an older worker that gets the head again.
                self._send(
                    event,
                    expect_header(progress.last_seq),
                    partial(self._go_on, progress, link, slot, output),
                )
                return
        self._progress = None
        super().complete(output, stored)

    def fail(self, reason: wire.Failure) -> None:
        self._progress = None
        super().fail(reason)

    def requeue(self) -> None:
        self._progress = None
        if self._is_head:
            super().requeue()
        else:
            self.leave()

    def _send_started(self, event: wire.Event, headers: str) -> None:
        if (progress := self._progress) is None:
            super()._send_started(event, headers)
            return
        progress.is_start_unconfirmed = True
        on_stored = partial(self._on_start_stored, progress, event, headers)
        self._send(event, headers + expect_header(progress.last_seq), on_stored)

    def _on_start_stored(
        self, progress: _Progress, event: wire.Event, headers: str, outcome: int | DagNatsError
    ) -> None:
        progress.is_start_unconfirmed = False
        if isinstance(outcome, int):
            progress.last_seq = outcome
        else:
            self._progress = None
            super()._send_started(event, headers)
        if (output := progress.output) is not None:
            # Its slot is free by now, or another task's, so the next step needs one like any other type.
            self.resolved, progress.output, self._task_type = False, None, ""
            self.complete(output)

    def _next_link(self, progress: _Progress) -> wire.ChainLink | None:
        if progress.links is None:
            try:
                progress.links = wire.decode(wire.CHAIN, self.task.chain)[::-1]
            except wire.Unreadable:
                progress.links = []
        return progress.links.pop() if progress.links else None

    def _go_on(
        self,
        progress: _Progress,
        link: wire.ChainLink,
        slot: Slot,
        output: bytes,
        outcome: int | DagNatsError,
    ) -> None:
        if not isinstance(outcome, int):
            self.resolved, self._progress = False, None
            self.complete(output)
            slot.cancel_reservation()
            return
        progress.last_seq, before = outcome, self.task
        task = wire.Task(f"{before.run_id}.{link.step_id}", before.run_id, link.step_id, 1, 0, Raw(output))
        task.workflow_name, task.log_seq, task.label_keys = (
            before.workflow_name,
            before.log_seq,
            before.label_keys,
        )
        task.metadata, task.timeout_ms = link.metadata, link.timeout_ms
        after = ChainDelivery(self.queue, task, self._message, self._delivery)
        after.key, after.kept_alive_at, after._duplicates = self.key, self.kept_alive_at, self._duplicates
        after._received_at = self._received_at
        after._is_head, after._task_type, after._progress = False, link.task, progress
        self.queue.in_flight.replace(self, after)
        slot.take_reserved(after)
