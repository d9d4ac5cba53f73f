"""Where tasks and results are kept in NATS."""

from functools import partial
from typing import Final

from dagnats.dispatch.errors import InvalidCapability, InvalidMessage
from dagnats.jetstream.work_queue import Source
from dagnats.protocol import names
from dagnats.protocol.times import MINUTE
from dagnats.store.lazy_connection import create_missing

STREAM: Final = "TASKS"
STREAMS: Final = (
    {
        "name": STREAM,
        "subjects": ["work.>", "done.>"],
        "retention": "limits",
        "storage": "file",
        "discard": "new",
    },
)
ALL_RESULTS: Final = "done.>"


def require_capability(capability: object) -> str:
    if not (isinstance(capability, str) and names.is_name(capability)):
        raise InvalidCapability(f"invalid capability {capability!r:.140}: use {names.NAME_RULE}")
    return capability


def require_task_id(task_id: object) -> str:
    if not (isinstance(task_id, str) and names.is_outside_id(task_id)):
        raise InvalidMessage(f"invalid task id {task_id!r:.140}: use {names.OUTSIDE_ID_RULE}")
    return task_id


def task_subject(capability: str, task_id: str) -> str:
    return f"work.{capability}.{task_id}"


def result_subject(task_id: str) -> str:
    return f"done.{task_id}"


def source_of(capability: str) -> Source:
    # A consumer's name may hold no dot. No capability holds a tilde, so no two share a consumer.
    consumer = "work-" + capability.replace(".", "~")
    config = {"filter_subject": task_subject(capability, "*"), "ack_wait": 10 * MINUTE, "max_deliver": 3}
    return Source(STREAM, consumer, config, partial(create_missing, streams=STREAMS))
