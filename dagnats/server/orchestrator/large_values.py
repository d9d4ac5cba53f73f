"""The effects that read or write the object store. They are queued, so each follows what it refers to."""

import asyncio

import msgspec
from msgspec import Raw, structs

from dagnats.core import actions
from dagnats.core.dataflow import too_large
from dagnats.core.state import Run
from dagnats.core.steps.maps import not_an_array
from dagnats.errors import DagNatsError, InvalidInput, TooLarge
from dagnats.protocol import events, subjects, values, wire
from dagnats.protocol.array_scan import ArrayScan
from dagnats.server.orchestrator.outbox import Outbox
from dagnats.store.objects import LostObject
from dagnats.store.stored_values import BlockCache, StoredValues

_UNCONFIRMED_BYTES_MAX = 2 << 20
_KEEP_BLOCKS_SECONDS = 1.0
_SCAN_BYTES = 64 << 10  # at a time, so that other runs go on


class LargeValues:
    def __init__(self, outbox: Outbox) -> None:
        self._outbox, self._values = outbox, StoredValues(outbox.store)
        self._cache: BlockCache | None = None
        self._unconfirmed_bytes = 0

    async def task_to_send(self, dispatch: actions.Dispatch) -> wire.Task:
        """With its values inline, or for a queue of large tasks with references that fit a message."""
        task = structs.replace(dispatch.task)
        room = self._values.inline_bytes // 4 if dispatch.large else None
        given = values.from_fields(task.input, task.input_ref)
        task.input, task.input_ref = await self._fields(task.run_id, given, room)
        previous = values.from_fields(task.previous, task.previous_ref)
        task.previous, task.previous_ref = await self._fields(task.run_id, previous, room)
        return task

    async def send_task(self, dispatch: actions.Dispatch, trace: str) -> None:
        outbox, task = self._outbox, await self.task_to_send(dispatch)
        outbox.send_task(structs.replace(dispatch, task=task), trace)
        self._unconfirmed_bytes += len(task.input) + len(task.previous)
        if dispatch.large or self._unconfirmed_bytes > _UNCONFIRMED_BYTES_MAX:
            await outbox.publisher.flush()
            self._unconfirmed_bytes = 0
        if dispatch.large and not dispatch.sticky:  # only now, or a worker that starts could miss both
            queue = subjects.ordinary_queue(dispatch.subject)
            outbox.connection.publish(subjects.LARGE_TASK_QUEUED, queue.encode())

    async def fit_input(self, run: Run, child_run_id: str, start: wire.Start) -> None:
        """Raises InvalidInput."""
        given = values.from_fields(start.input, start.input_ref)
        if not run.max_stored_bytes:
            return
        if (size := values.size_of(given)) > run.value_limit:
            raise TooLarge(too_large(run, "the child's input", size))
        try:
            start.input, start.input_ref = await self._pass_on(child_run_id, given, pending=True)
        except LostObject as error:
            raise InvalidInput(str(error)) from None

    async def confirm_input(self, child_run_id: str, start: wire.Start) -> None:
        await self._values.holds.confirm(child_run_id, start.input_ref)

    def is_large_result(self, run: Run, event: wire.Event) -> bool:
        return event.type == events.CHILD_COMPLETED and (
            event.payload_ref is not None
            or (run.max_stored_bytes > 0 and len(event.payload) > self._values.inline_bytes)
        )

    async def tell_parent(self, run: Run, action: actions.Append) -> None:
        event = structs.replace(action.event)
        ended = wire.decode(wire.CHILD_ENDED, event.payload)
        output = values.from_fields(ended.output, event.payload_ref)
        try:
            if (size := values.size_of(output)) > run.value_limit:
                raise TooLarge(too_large(run, "its output", size))
            inline, event.payload_ref = await self._pass_on(event.run_id, output, pending=False)
            ended.output = inline or Raw(wire.NULL)
        except (TooLarge, LostObject) as error:
            event.type, event.payload_ref = events.CHILD_FAILED, None
            ended.output, ended.error = Raw(wire.NULL), str(error)
        event.payload = Raw(wire.encode(ended))
        self._outbox.append(event, action.message_id)

    async def store(self, action: actions.StoreObject) -> None:
        await self._values.put_object(action.name, action.data)

    async def split(self, run_id: str, action: actions.SplitArray) -> None:
        scan, is_array = ArrayScan(), False
        async for chunk in self._values.chunks(action.array):
            if not is_array and (first := chunk.lstrip()[:1]):
                if first != b"[":
                    raise DagNatsError(not_an_array(chunk))
                is_array = True
            for start in range(0, len(chunk), _SCAN_BYTES):
                scan.feed(chunk[start : start + _SCAN_BYTES])
                await asyncio.sleep(0)
            if len(scan.sizes) > action.max_items:
                raise TooLarge(f"the map's input has more items than max_items ({action.max_items})")
        if scan.is_open or not is_array:
            raise LostObject("the map's input is damaged: it is no whole array")
        found = wire.ArrayItems(scan.offsets, scan.sizes)
        event = self._outbox.event(events.MAP_SPLIT, run_id, action.step_id, found)
        event.attempt_number = action.attempt
        if len(event.payload) > self._values.inline_bytes:
            raise TooLarge(f"the list of the map's {len(scan.sizes)} items is too large for a NATS message")
        self._outbox.append(event, action.message_id)

    async def _pass_on(
        self, run_id: str, value: bytes | Raw, *, pending: bool
    ) -> tuple[Raw, values.Reference | None]:
        """To another run, which holds the objects from then on."""
        if values.size_of(value) <= self._values.inline_bytes:
            return await self._fields(run_id, value, None)
        reference = await self._values.refer_to(run_id, bytes(value), pending=pending)
        await self._values.holds.take(run_id, reference, pending=pending)
        return wire.ABSENT, reference

    async def _fields(
        self, run_id: str, value: bytes | Raw, room: int | None
    ) -> tuple[Raw, values.Reference | None]:
        if room is not None and values.size_of(value) > room:
            return wire.ABSENT, await self._values.refer_to(run_id, bytes(value))
        if values.is_stored(value):
            value = await self._values.get(value, self._blocks())
            _require_one_value(value)
        return wire.fields_of(value)

    def _blocks(self) -> BlockCache:
        if self._cache is None:
            self._cache = self._values.new_cache()
            asyncio.get_running_loop().call_later(_KEEP_BLOCKS_SECONDS, self._drop_blocks)
        return self._cache

    def _drop_blocks(self) -> None:
        self._cache = None


def _require_one_value(data: bytes) -> None:
    """It goes into a message as it is, so anything else would spoil that message or add fields to it."""
    try:
        msgspec.json.decode(data, type=Raw)
    except (ValueError, RecursionError):
        raise LostObject(f"a value of {len(data)} bytes is damaged: it is not JSON") from None
