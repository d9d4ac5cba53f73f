"""What a handler saves for its task's later attempts and deliveries."""

from typing import Final

from dagnats.jetstream.kv import Entry
from dagnats.protocol import wire
from dagnats.store import optional_buckets
from dagnats.store.store import Store

BUCKET: Final = "checkpoints"
_ATTEMPT_HEADER = "Dagnats-Attempt"  # the attempt that saved it. Other workers do not write it


async def save(store: Store, task: wire.Task, data: bytes) -> None:
    headers = f"{_ATTEMPT_HEADER}: {task.attempt}\r\n"
    await optional_buckets.put(store.bucket(BUCKET), task.task_id, data, headers)


async def load(store: Store, task: wire.Task) -> bytes | None:
    entry = await _entry(store, task)
    # A shared compensator or failure handler has one key for all its calls.
    if entry is None or 0 < entry.message.count_in(_ATTEMPT_HEADER) < task.first_attempt:
        return None
    return entry.value or None


async def was_saved_by_go_worker(store: Store, task: wire.Task, after_ns: int) -> bool:
    entry = await _entry(store, task)
    return entry is not None and entry.time_ns > after_ns and not entry.message.header(_ATTEMPT_HEADER)


async def _entry(store: Store, task: wire.Task) -> Entry | None:
    try:
        return await optional_buckets.get(store.bucket(BUCKET), task.task_id)
    except optional_buckets.MissingBucket:
        return None
