"""Acting on one run, and sending events."""

import contextlib
import time
from collections.abc import Container, Mapping

from msgspec import Raw

from dagnats.client import payloads
from dagnats.client.reading import Reader, require_run_id
from dagnats.client.starting import Starter
from dagnats.core.limit_tickets import singleton_key
from dagnats.core.state import STEP_DONE, Run, resume_refusal
from dagnats.errors import Conflict, InvalidInput, NotFound
from dagnats.jetstream.message import expect_header, id_header
from dagnats.protocol import events, functions, gates, names, subjects, values, wire
from dagnats.protocol.times import format_time
from dagnats.store.archive import Archive
from dagnats.store.log_positions import is_removal, last_entry
from dagnats.store.quorum import confirm_refusal
from dagnats.store.signals import send_signal
from dagnats.store.store import Store


class Control:
    """Each method that takes a run id raises NotFound for an unknown run."""

    def __init__(self, store: Store, reader: Reader, starter: Starter) -> None:
        self._store, self._reader, self._starter = store, reader, starter

    async def cancel(self, run_id: str, *, compensate: bool = False, force: bool = False) -> None:
        """Raises Conflict if the run has finished, or if its children could not be compensated."""
        if compensate and force:
            raise InvalidInput("a cancel cannot both compensate and be forced")
        run = await self._reader.get(run_id, _require_unfinished)
        if force and run.function:
            await self._append(events.WORKFLOW_CANCELLED, run_id, payload=functions.FORCE)
        elif compensate:
            await self.require_compensation()
            _require_undoable_children(run)
            await self._append(events.COMPENSATION_REQUESTED, run_id, payload=wire.COMPENSATION_BY_USER)
        else:
            await self._append(events.WORKFLOW_CANCELLED, run_id)

    async def require_compensation(self) -> None:
        """Raises Conflict while some node would ignore a cancel with compensation."""
        await self._store.require_format(2, "a cancel with compensation")

    async def pause(self, run_id: str) -> None:
        """Raises Conflict if the run has finished."""
        await self._append_pause(events.WORKFLOW_PAUSED, run_id)

    async def unpause(self, run_id: str) -> None:
        """Raises Conflict if the run has finished."""
        await self._append_pause(events.WORKFLOW_UNPAUSED, run_id)

    async def resume(self, run_id: str) -> None:
        """Reopen a failed run at its failed steps. Raises Conflict for any other run."""
        require_run_id(run_id)
        while True:
            seq = await confirm_refusal(self._store, subjects.HISTORY, lambda: self._resumable_at(run_id))
            # Only onto the log as it was judged: see `store.retention`.
            with contextlib.suppress(Conflict):
                await self._append(events.WORKFLOW_RESUMED, run_id, expect_header(seq))
                break
        if not seq:  # an archived run's subject is as empty as a removed one's
            await self._reader.get(run_id)

    async def retry(self, run_id: str, input: bytes | Raw | None = None) -> str:
        """Start a new run of the same workflow, by default with the same input, and return its id.

        It gets the labels that the old one was started with.
        """
        run = await self._reader.get(run_id)
        start = await self._reader.start_of(run_id)
        revision = start.revision if start and start.unregistered else ""
        if input is None and run.stored_input:
            stored = values.reference_of(run.stored_input)
            return await self._starter.start_with_stored(
                run.workflow_id, stored, names.new_id(), revision, start.labels if start else None
            )
        # With an id of its own, or an idempotency key in the input would lead back to the old run.
        return await self._starter.start(
            run.workflow_id,
            run.input if input is None else input,
            run_id=names.new_id(),
            revision=revision,
            labels=start.labels if start else None,
        )

    async def require_match(self, run_id: str, statuses: Container[str], labels: Mapping[str, str]) -> Run:
        """Raises Conflict unless the run's log gives it one of `statuses` and all of `labels`."""
        run = await self._reader.get(run_id)
        if run.status not in statuses or not labels.items() <= run.labels.items():
            raise Conflict(f"run {run_id} no longer matches")
        return run

    async def own_revision(self, run_id: str) -> str:
        """Empty for a run of a registered workflow."""
        start = await self._reader.start_of(run_id)
        return start.revision if start and start.unregistered else ""

    async def signal(self, run_id: str, name: str, data: bytes) -> None:
        """`data` may be any bytes. Raises Conflict if the run has finished."""
        await self._reader.get(run_id, _require_unfinished)
        await send_signal(self._store, run_id, name, data)

    async def send_message(
        self, run_id: str, topic: str, value: bytes | Raw, idempotency_key: str = ""
    ) -> None:
        """For the run's function to receive. Raises Conflict if the run has finished, or has no function."""
        payload = message_payload(topic, value, idempotency_key)
        if not await self._reader.is_open_function(run_id):
            require_receiver(await self._reader.get(run_id, _require_unfinished))
        await self._append(events.FUNCTION_MESSAGE, run_id, payload=payload)

    async def send_event(self, name: str, body: bytes | Raw) -> int:
        """Store an event for the runs that wait for it, and return its sequence."""
        names.require_name(name, "event name")
        data = bytes(payloads.checked(body, "event body")) or b"{}"
        return await self._store.publisher.store(f"event.{name}", data, id_header(names.new_id()))

    async def _resumable_at(self, run_id: str) -> int:
        last = await last_entry(self._store, run_id)
        run = await self._reader.get(run_id)
        if refusal := resume_refusal(run) or await self._singleton_refusal(run):
            raise Conflict(refusal)
        if last is None and await self._store.shared(Archive).has(run_id):
            return 0
        if last is None or is_removal(last):
            raise NotFound(f"run {run_id} is being removed")
        return last.seq

    async def _singleton_refusal(self, run: Run) -> str:
        singleton = run.graph.definition.singleton
        if not singleton or singleton.mode == "cancel":
            return ""
        key = singleton_key(run)
        entry = await self._store.bucket(gates.LOCKS).get(key)
        with contextlib.suppress(wire.Unreadable, NotFound):
            holder = wire.decode(gates.LOCK_HOLDER, entry.value) if entry else None
            if holder and not holder.released and not (await self._reader.get(holder.run_id)).finished:
                return f"run {run.run_id} cannot be resumed: run {holder.run_id} holds its singleton lock"
        return ""

    async def _append_pause(self, type: str, run_id: str) -> None:
        await self._reader.get(run_id, _require_unfinished)
        await self._store.require_format(2, "pausing a run")
        await self._append(type, run_id)

    async def _append(self, type: str, run_id: str, condition: str = "", payload: Raw = wire.ABSENT) -> None:
        # A unique id, since a run may be resumed or cancelled twice within the duplicate window.
        event = wire.Event(type, run_id, timestamp=format_time(time.time_ns()), payload=payload)
        headers = id_header(f"{run_id}.{type}.{names.new_id()}") + condition
        await self._store.publisher.store(subjects.history(run_id), wire.encode(event), headers)


def message_payload(topic: str, value: bytes | Raw, idempotency_key: str) -> Raw:
    key = functions.message_key(idempotency_key)
    return Raw(
        wire.encode(
            functions.Message(names.require_name(topic, "topic"), payloads.checked(value, "message"), key)
        )
    )


def require_receiver(run: Run) -> None:
    if run.function is None:
        raise Conflict(f"run {run.run_id} is a graph's, and only a function receives messages: send a signal")


def _require_unfinished(run: Run) -> None:
    if run.finished:
        raise Conflict(f"run {run.run_id} has already finished: it is {run.status}")


def _require_undoable_children(run: Run) -> None:
    if run.has_corrected_rules:
        return
    for node in run.graph.nodes.values():
        state = run.steps.get(node.id)
        # One that has not begun counts too, since it may begin before the request arrives.
        if node.has_attached_children and not (state and state.status in STEP_DONE):
            raise Conflict(
                f"run {run.run_id} cannot be cancelled with compensation: it follows the first release's "
                f"rules, which would cancel the child run of step {node.id} without undoing it. "
                "Wait until that step is done, or cancel without compensation"
            )
