"""Replaces batches with the tasks that their runs still want.

A cancel or a pause does not find items that are on their way from a batch to their queue. So the run is
read before they are sent, and again once they are stored. It may belong to any shard.
"""

import logging

from dagnats.core import actions
from dagnats.core.state import CANCELLED, QUEUED, Run
from dagnats.core.transition import find_step
from dagnats.jetstream.message import Message, delivery_of, header_lines
from dagnats.jetstream.puller import ACK
from dagnats.protocol import batches, subjects, wire
from dagnats.server.orchestrator import queued_tasks, recall
from dagnats.server.orchestrator.outbox import Outbox
from dagnats.store.runs import Cursor, Runs
from dagnats.store.tasks import batch_consumer
from dagnats.store.tasks.delivery import LOST_HEADER

log = logging.getLogger(__name__)


class BatchTasks:
    def __init__(self, outbox: Outbox, runs: Runs, queue: str, consumer_created_ns: int) -> None:
        self._outbox, self._runs, self._queue = outbox, runs, queue
        self._created_ns = consumer_created_ns
        self._cursors: dict[str, Cursor] = {}  # of the last call's runs, since a large map takes many calls

    async def replace(self, messages: list[Message]) -> None:
        by_run: dict[str, list[tuple[Message, batches.Batch]]] = {}
        for message in messages:
            try:
                batch = wire.decode(batches.BATCH, message.data)
            except wire.Unreadable as error:
                log.error("%s: an unreadable batch was dropped: %s", message.subject, error)
            else:
                by_run.setdefault(batch.task.run_id, []).append((message, batch))
        self._cursors = {run_id: each for run_id, each in self._cursors.items() if run_id in by_run}
        sent = {run_id: await self._send(run_id, found) for run_id, found in by_run.items()}
        await self._outbox.flush()
        for run_id, tasks in sent.items():
            if tasks:
                await self._take_back_unwanted(run_id, tasks)
        await self._outbox.flush()
        for message in messages:
            self._outbox.connection.publish(message.reply, ACK)

    async def _send(self, run_id: str, found: list[tuple[Message, batches.Batch]]) -> list[wire.Task]:
        subject, sent = subjects.task(self._queue, run_id), []
        given_back: set[tuple[str, int]] = set()
        if any(batch_consumer.may_be_begun(delivery_of(each), self._created_ns) for each, _ in found):
            # The queue before the log: a task leaves its queue only once its result is in the log.
            async for _, task in queued_tasks.queued_alone(self._outbox.connection, subject):
                given_back.add((task.step_id, task.log_seq))
        run = await self._read(run_id)
        for message, batch in found:
            delivery = delivery_of(message)
            headers = {name: message.header(name) for name in ("traceparent", "tracestate")}
            if batch_consumer.may_be_begun(delivery, self._created_ns):
                # One worker at most has run it. From here on, each item counts its own losses.
                headers[LOST_HEADER] = "1"
            for task in batches.tasks_of(batch):
                if (task.step_id, task.log_seq) in given_back:
                    continue
                if run and _is_called_back(run, task):
                    recall.report_recalled(self._outbox, run_id, task.step_id, task.log_seq)
                elif not run or _belongs_in_queue(run, task):
                    headers["Nats-Msg-Id"] = (
                        f"{task.task_id}.unpacked.{delivery.stream_seq}.{delivery.time_ns}"
                    )
                    self._outbox.send_encoded_task(subject, wire.encode(task), header_lines(headers))
                    sent.append(task)
        return sent

    async def _take_back_unwanted(self, run_id: str, tasks: list[wire.Task]) -> None:
        if (run := await self._read(run_id)) is None:
            return
        connection, subject = self._outbox.connection, subjects.task(self._queue, run_id)
        if cancelled := {(task.step_id, task.log_seq) for task in tasks if _is_cancelled(run, task)}:
            queued = queued_tasks.queued_alone(connection, subject)
            seqs = [stored.seq async for stored, task in queued if (task.step_id, task.log_seq) in cancelled]
            await queued_tasks.delete(connection, seqs)
        if log_seqs := {task.step_id: task.log_seq for task in tasks if _is_called_back(run, task)}:
            await recall.Recall(self._outbox, run_id, actions.Recall(self._queue, subject, log_seqs))()

    async def _read(self, run_id: str) -> Run | None:
        if run_id not in self._cursors:
            self._cursors[run_id] = await self._runs.restore(run_id)
        cursor = self._cursors[run_id]
        async for _ in self._runs.fold(cursor):
            pass
        return cursor.run


def _belongs_in_queue(run: Run, task: wire.Task) -> bool:
    """In doubt it does: a run that is behind the task says nothing about it."""
    return run.seq < task.log_seq or queued_tasks.belongs_in_queue(run, task.step_id, task.log_seq)


def _is_called_back(run: Run, task: wire.Task) -> bool:
    """Whether a recall wants it, or has looked for it in vain."""
    ref = find_step(run, task.step_id)
    if ref is None or ref.state.task_seq != task.log_seq or ref.state.status != QUEUED:
        return False
    return run.paused or run.steps[ref.node.id].draining or not _belongs_in_queue(run, task)


def _is_cancelled(run: Run, task: wire.Task) -> bool:
    ref = find_step(run, task.step_id)
    return run.seq >= task.log_seq and (ref is None or ref.state.status == CANCELLED)
