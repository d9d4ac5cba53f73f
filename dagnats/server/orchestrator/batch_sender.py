"""Packs a map's fan-out into batches, if a worker of its queue asks for that."""

import asyncio
import zlib
from collections.abc import Iterator
from functools import partial
from itertools import groupby

from msgspec import structs

from dagnats.core.actions import Dispatch
from dagnats.core.state import Run
from dagnats.core.transition import find_step
from dagnats.core.unreadable_events import encoding_flaw
from dagnats.errors import DagNatsError, TooLarge
from dagnats.jetstream.message import id_header
from dagnats.protocol import batches, names, wire
from dagnats.protocol.versions import FIRST_RULES
from dagnats.server.orchestrator.batch_unpacker import BatchUnpacker
from dagnats.server.orchestrator.outbox import Outbox

FAN_OUT_MIN = 64
_BATCHES_MIN = 16  # so that a small map, too, spreads over several workers
_HEAD_START_BATCHES = 2  # go out before the rest are packed, so that a worker can begin
_ANSWER_SECONDS = 0.25

FanOut = list[tuple[Dispatch, str]]  # each with its trace headers


class BatchSender:
    def __init__(self, outbox: Outbox, unpacker: BatchUnpacker) -> None:
        self._outbox, self._unpacker = outbox, unpacker

    def may_pack(self, run: Run, fan_out: FanOut) -> bool:
        is_format_known = run.has_corrected_rules and self._outbox.store.rules > FIRST_RULES
        return len(fan_out) >= FAN_OUT_MIN and is_format_known

    async def send(self, run: Run, fan_out: FanOut) -> None:
        for map_id, of_map in groupby(
            fan_out, lambda each: each[0].task.step_id.rpartition(names.MAP_INFIX)[0]
        ):
            ref, dispatches = find_step(run, map_id), list(of_map)
            # A saga would have to wait for all the items of a delivered batch, and undo them.
            if ref is None or ref.node.step.compensate or not await self._is_wanted(ref.node.queue):
                self._outbox.fan_out(dispatches)
                continue
            size = min(max(len(ref.state.items or ()) // _BATCHES_MIN, 2), batches.ITEMS_MAX)
            alone: FanOut = []
            for number, group in enumerate(_groups(dispatches, size), 1):
                if len(group) < 2 or not self._send_batch(ref.node.queue, map_id, group):
                    alone += group
                if number == _HEAD_START_BATCHES:
                    await asyncio.sleep(0)
            if alone:
                self._outbox.fan_out(alone)

    async def _is_wanted(self, queue: str) -> bool:
        connection = self._outbox.connection
        answer: asyncio.Future[bool] = asyncio.get_running_loop().create_future()
        reply = f"{batches.ANSWERS}.{names.new_id()}"
        # NATS itself answers, with a status, if no worker listens.
        subscription = connection.subscribe(
            reply, lambda message: None if answer.done() else answer.set_result(not message.status)
        )
        try:
            connection.publish(batches.offer(queue), b"", reply)
            await asyncio.wait([answer], timeout=_ANSWER_SECONDS)
        finally:
            subscription.cancel()
        return answer.done() and answer.result()

    def _send_batch(self, queue: str, map_id: str, group: FanOut) -> bool:
        first, trace = group[0]
        run_id = first.task.run_id
        shared = structs.replace(first.task, task_id=f"{run_id}.{map_id}", step_id=map_id, input=wire.ABSENT)
        items = [batches.Item(_index(each), each.task.input) for each, _ in group]
        data = wire.encode(batches.Batch(shared, items))
        if encoding_flaw(data):
            return False
        headers = id_header(f"{first.message_id}.batch.{zlib.crc32(data)}") + trace
        try:
            self._outbox.publisher.send(
                batches.subject(queue, run_id), data, headers, partial(self._on_stored, group)
            )
        except TooLarge:
            return False
        return True

    def _on_stored(self, group: FanOut, outcome: int | DagNatsError) -> None:
        if isinstance(outcome, int):
            self._unpacker.watch()
        else:
            for dispatch, trace in group:
                self._outbox.send_task(dispatch, trace)


def _index(dispatch: Dispatch) -> int:
    return int(dispatch.task.step_id.rpartition(".")[2])


def _groups(dispatches: FanOut, size: int) -> Iterator[FanOut]:
    """Runs of tasks that differ only in their item. They go by index, so a new owner finds the same."""
    group: FanOut = []
    kind, room = None, 0
    for each in dispatches:
        task = each[0].task
        alike = (_index(each[0]) // size, task.attempt, task.log_seq, task.resumed, task.first_attempt)
        room -= len(task.input)
        if alike != kind or room < 0 or not task.input:
            if group:
                yield group
            group = []
            kind, room = alike if task.input else None, batches.BYTES_MAX - len(task.input)
        group.append(each)
    yield group
