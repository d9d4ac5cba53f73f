"""A map's items that travel together: as one task message, and as one event of results."""

from collections.abc import Iterator
from typing import Final

import msgspec
from msgspec import Raw, Struct, structs

from dagnats.protocol import events, subjects, wire
from dagnats.protocol.names import map_item_id

ITEMS_MAX: Final = 64
BYTES_MAX: Final = 32 << 10  # of the inputs in one message, or the outputs in one event

OFFERS: Final = "dagnats.batch.offer"  # followed by a queue
ANSWERS: Final = "dagnats.batch.wanted"
# No name has this token, so no ordinary consumer overlaps a batch queue, nor do two of those overlap.
_MARK = "+"
SUBJECTS: Final = subjects.task(_MARK, ">")
_PREFIX = SUBJECTS.removesuffix(">")


class Item(Struct, array_like=True, gc=False):
    index: int
    value: Raw


class Batch(Struct, gc=False):
    task: wire.Task  # what the items' tasks share, under the id of the map
    items: list[Item]


BATCH: Final = msgspec.json.Decoder(Batch)
ITEMS: Final = msgspec.json.Decoder(list[Item])


def offer(queue: str) -> str:
    return f"{OFFERS}.{queue}"


def subject(queue: str, run_id: str) -> str:
    return f"{_PREFIX}{queue}.{_MARK}.{run_id}"


def consumer(queue: str) -> str:
    return "batches-" + queue.replace(".", "-")


def is_subject(candidate: str) -> bool:
    return candidate.startswith(_PREFIX)


def queue_of(batch_subject: str) -> str:
    return batch_subject.removeprefix(_PREFIX).rpartition(f".{_MARK}.")[0]


def subject_beside(task_subject: str) -> str:
    """Where the batches are whose items would otherwise be on this subject."""
    queue, _, run_id = task_subject.removeprefix("task.").rpartition(".")
    return subject(queue, run_id)


def tasks_of(batch: Batch) -> list[wire.Task]:
    shared, tasks = batch.task, []
    for item in batch.items:
        step_id = map_item_id(shared.step_id, item.index)
        tasks.append(
            structs.replace(shared, task_id=f"{shared.run_id}.{step_id}", step_id=step_id, input=item.value)
        )
    return tasks


def results_of(event: wire.Event) -> Iterator[wire.Event]:
    """What a `step.map.batch.completed` stands for. Raises Unreadable at once."""
    kind, map_id = events.MAP_INSTANCE_COMPLETED, event.step_id
    return (
        structs.replace(event, type=kind, step_id=map_item_id(map_id, item.index), payload=item.value)
        for item in wire.decode(ITEMS, event.payload)
    )
