"""Finding a run's tasks in their queues, and taking them out."""

from collections.abc import AsyncIterator
from functools import partial

from dagnats.core import actions
from dagnats.core.state import Run
from dagnats.core.transition import find_step, timer_key
from dagnats.jetstream import api
from dagnats.jetstream.connection import Connection
from dagnats.jetstream.message import Stored
from dagnats.protocol import batches, events, names, subjects, wire
from dagnats.runtime.concurrency import map_bounded
from dagnats.server.orchestrator.outbox import Outbox

_DELETES_AT_ONCE = 32


def stream_of(subject: str) -> str:
    return subjects.STICKY if subject.startswith("sticky.") else subjects.TASKS


def belongs_in_queue(run: Run, step_id: str, log_seq: int) -> bool:
    """Whether the task is out, unless a recall found it missing: then its worker is watched instead."""
    ref = find_step(run, step_id)
    if ref is None or ref.state.task_seq != log_seq:
        return False
    return bool(ref.state.sticky_worker) or timer_key(step_id, events.STICKY_DUE) not in run.timers


async def queued(connection: Connection, subject: str) -> AsyncIterator[tuple[Stored, wire.Task]]:
    """The tasks of a subject that no worker has acked, taken or not. Those in a batch share its message."""
    # Batches first: an item leaves its batch only once it is stored alone.
    if stream_of(subject) == subjects.TASKS:
        async for stored in api.read_fresh(connection, subjects.TASKS, batches.subject_beside(subject)):
            for task in tasks_in(stored):
                yield stored, task
    async for found in queued_alone(connection, subject):
        yield found


def tasks_in(stored: Stored) -> list[wire.Task]:
    """None if it cannot be read."""
    try:
        if batches.is_subject(stored.message.subject):
            return batches.tasks_of(wire.decode(batches.BATCH, stored.message.data))
        return [wire.decode(wire.TASK, stored.message.data)]
    except wire.Unreadable:
        return []


async def queued_alone(connection: Connection, subject: str) -> AsyncIterator[tuple[Stored, wire.Task]]:
    async for stored in api.read_fresh(connection, stream_of(subject), subject):
        for task in tasks_in(stored):
            yield stored, task


async def delete_withdrawn(outbox: Outbox, action: actions.Withdraw) -> None:
    await outbox.publisher.flush()
    connection, step_ids = outbox.connection, set(action.notice.step_ids)
    for subject in sorted(action.subjects):
        unwanted: list[int] = []
        unwanted_batches: set[int] = set()  # the items of one are of one map and one event
        all_unwanted = True
        async for stored, task in queued(connection, subject):
            item = names.split_map_item(task.step_id)
            if task.log_seq < action.notice.log_seq and (item[0] if item else task.step_id) in step_ids:
                if batches.is_subject(stored.message.subject):
                    unwanted_batches.add(stored.seq)
                else:
                    unwanted.append(stored.seq)
            else:
                all_unwanted = False
        await delete(connection, sorted(unwanted_batches))
        if all_unwanted and len(unwanted) > _DELETES_AT_ONCE:
            purge = {"filter": subject, "seq": unwanted[-1] + 1}
            await api.request(connection, f"STREAM.PURGE.{subjects.TASKS}", purge)
            continue
        await delete(connection, unwanted)


async def delete(connection: Connection, seqs: list[int]) -> None:
    await map_bounded(partial(api.remove_message, connection, subjects.TASKS), seqs, _DELETES_AT_ONCE)


async def discard_sticky(outbox: Outbox, action: actions.DiscardSticky) -> None:
    if stored := await _find(outbox, action.subject, action.step_id, action.log_seq):
        await api.remove_message(outbox.connection, subjects.STICKY, stored.seq)


async def _find(outbox: Outbox, subject: str, step_id: str, log_seq: int) -> Stored | None:
    """It asks the leader, since a replica that lags would hide the task."""
    await outbox.publisher.flush()
    connection, stream, seq = outbox.connection, stream_of(subject), 1
    while stored := await api.get_message(connection, stream, seq=seq, next_by_subj=subject):
        seq = stored.seq + 1
        try:
            task = wire.decode(wire.TASK, stored.message.data)
        except wire.Unreadable:
            continue
        if (task.step_id, task.log_seq) == (step_id, log_seq):
            return stored
    return None
