"""Finding a run's tasks in their queues, and taking them out."""

from collections.abc import AsyncIterator
from functools import partial

from dagnats.dag import actions
from dagnats.orchestrator.outbox import Outbox
from dagnats.protocol import events, names, subjects, wire
from dagnats.store import jetstream
from dagnats.store.connection import Connection
from dagnats.store.in_groups import in_groups
from dagnats.store.message import Stored, header_lines

_DELETES_AT_ONCE = 32


def stream_of(subject: str) -> str:
    return subjects.STICKY if subject.startswith("sticky.") else subjects.TASKS


async def queued(connection: Connection, subject: str) -> AsyncIterator[tuple[Stored, wire.Task]]:
    """The tasks on a subject that no worker has acked, taken or not."""
    async for stored in jetstream.read_fresh(connection, stream_of(subject), subject):
        try:
            yield stored, wire.decode(wire.TASK, stored.message.data)
        except wire.Unreadable:
            continue


async def delete_withdrawn(outbox: Outbox, action: actions.Withdraw) -> None:
    await outbox.publisher.settled()
    connection, step_ids = outbox.connection, set(action.notice.step_ids)
    for subject in sorted(action.subjects):
        unwanted: list[int] = []
        all_unwanted = True
        async for stored, task in queued(connection, subject):
            item = names.split_map_item(task.step_id)
            if task.log_seq < action.notice.log_seq and (item[0] if item else task.step_id) in step_ids:
                unwanted.append(stored.seq)
            else:
                all_unwanted = False
        if all_unwanted and len(unwanted) > _DELETES_AT_ONCE:
            purge = {"filter": subject, "seq": unwanted[-1] + 1}
            await jetstream.api(connection, f"STREAM.PURGE.{subjects.TASKS}", purge)
            continue
        await in_groups(
            partial(jetstream.remove_message, connection, subjects.TASKS), unwanted, _DELETES_AT_ONCE
        )


async def discard_sticky(outbox: Outbox, action: actions.DiscardSticky) -> None:
    if stored := await _find(outbox, action.subject, action.step_id, action.log_seq):
        await jetstream.remove_message(outbox.connection, subjects.STICKY, stored.seq)


async def recall(outbox: Outbox, run_id: str, action: actions.Recall) -> None:
    """A task that has left its queue has its result in the log already, ahead of our `step.recalled`."""
    connection = outbox.connection
    if stored := await _find(outbox, action.subject, action.step_id, action.log_seq):
        if stored.seq <= await _delivered_seq(connection, action.queue):
            return
        await jetstream.remove_message(connection, subjects.TASKS, stored.seq)
        if stored.seq <= await _delivered_seq(connection, action.queue):
            # A worker may have got it just then, or passed over the hole. Either way it must report.
            headers = {name: stored.message.header(name) for name in ("traceparent", "tracestate")}
            headers["Nats-Msg-Id"] = f"{run_id}.{action.step_id}.back.{stored.seq}"
            outbox.publisher.send(action.subject, stored.message.data, header_lines(headers))
            return
    _report_recalled(outbox, run_id, action.step_id, action.log_seq)


async def probe_sticky(outbox: Outbox, run_id: str, action: actions.ProbeSticky) -> None:
    """A worker's own consumer goes when the worker does."""
    subject = f"CONSUMER.LIST.{subjects.STICKY}"
    wanted, offset = action.subject.removesuffix(run_id) + ">", 0
    while True:
        page = await jetstream.api(outbox.connection, subject, {"offset": offset})
        consumers = page["consumers"] or []
        if page.get("missing") or any(each["config"].get("filter_subject") == wanted for each in consumers):
            return
        offset += len(consumers)
        if not consumers or offset >= page["total"]:
            _report_recalled(outbox, run_id, action.step_id, action.log_seq)
            return


async def _find(outbox: Outbox, subject: str, step_id: str, log_seq: int) -> Stored | None:
    """It asks the leader, since a replica that lags would hide the task."""
    await outbox.publisher.settled()
    connection, stream, seq = outbox.connection, stream_of(subject), 1
    while stored := await jetstream.get_message(connection, stream, seq=seq, next_by_subj=subject):
        seq = stored.seq + 1
        try:
            task = wire.decode(wire.TASK, stored.message.data)
        except wire.Unreadable:
            continue
        if (task.step_id, task.log_seq) == (step_id, log_seq):
            return stored
    return None


async def _delivered_seq(connection: Connection, queue: str) -> int:
    """How far the queue's consumer has come. That of a type also serves the type's groups."""
    while queue:
        name = subjects.task_consumer(queue)
        info = await jetstream.find(connection, f"CONSUMER.INFO.{subjects.TASKS}.{name}")
        if info and info["config"].get("filter_subject") == subjects.task(queue, ">"):
            return int(info["delivered"]["stream_seq"])
        queue = queue.rpartition(".")[0]
    return 0


def _report_recalled(outbox: Outbox, run_id: str, step_id: str, log_seq: int) -> None:
    event = outbox.event(events.STEP_RECALLED, run_id, step_id, log_seq)
    outbox.append(event, f"{run_id}.{step_id}.{event.type}.{log_seq}")
