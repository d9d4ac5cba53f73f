"""Reads a task. One that cannot be read fails the step that it names, and becomes a dead letter."""

import contextlib
import time
from typing import Any

import msgspec
from msgspec import Raw

from dagnats.errors import TooLarge
from dagnats.jetstream.message import Message, delivery_of
from dagnats.protocol import events, names, subjects, wire
from dagnats.protocol.times import format_time
from dagnats.store.dead_letters import letter_headers
from dagnats.store.store import Store
from dagnats.store.tasks.delivery import failure


class _Address(msgspec.Struct):
    run_id: str
    step_id: str
    attempt: Any = 0
    iteration: Any = 0


_ADDRESS = msgspec.json.Decoder(_Address)


def read_task(data: bytes) -> wire.Task:
    """Raises ValueError."""
    task = wire.decode(wire.TASK, data)
    if not data.isascii():  # the decoder does not look inside payloads
        data.decode()
    # Both ids become part of subjects and keys.
    if not names.is_token(task.run_id) or not names.is_step_id(task.step_id):
        raise ValueError("its run_id or step_id is not valid")
    task.task_id = f"{task.run_id}.{task.step_id}"
    task.attempt = task.attempt or 1
    return task


async def fail_step(store: Store, data: bytes, error: str) -> None:
    if address := _address_of(data):
        event = wire.Event(
            events.STEP_FAILED,
            address.run_id,
            address.step_id,
            format_time(time.time_ns()),
            Raw(wire.encode(failure(error, wire.NON_RETRIABLE))),
            address.attempt if type(address.attempt) is int else 0,
            address.iteration if type(address.iteration) is int else None,
        )
        await store.append(event, events.worker_message_id(event))


async def dead_letter(store: Store, stream: str, task_type: str, message: Message, error: str) -> None:
    delivery, run_id = delivery_of(message), message.subject.rpartition(".")[2]
    if not names.is_token(run_id):
        run_id = "unknown"
    facts = {
        "Run-Id": run_id,
        "Task": task_type,
        "Delivery-Count": str(delivery.count),
        "Task-Subject": message.subject,
        "Consumer": stream,
    }
    headers = letter_headers(f"dlq:task:{delivery.stream_seq}:{delivery.time_ns}", error, facts)
    body = message.data
    while True:
        try:
            await store.publisher.store(subjects.dead_letter(run_id, "_task"), body, headers)
            return
        except TooLarge:  # with the headers; its start says enough
            if not body:
                raise
            body = body[: len(body) // 2]


def _address_of(data: bytes) -> _Address | None:
    # The engine writes these fields ahead of the input, so they can be read whatever that holds.
    for text in (data, data.partition(b',"input":')[0] + b"}"):
        with contextlib.suppress(ValueError):
            address = wire.decode(_ADDRESS, text)
            if names.is_token(address.run_id) and names.is_step_id(address.step_id):
                return address
    return None
