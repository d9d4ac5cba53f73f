"""The floor's two processes: `python -m bench.relay orchestrator|worker NATS_URL`.

For each run they store every task and result, the end and one small snapshot, and ack every task. They check
nothing and could recover nothing.
"""

import asyncio
import sys
import time
from functools import partial

import orjson
import uvloop
from msgspec import Raw

from bench.workloads import work
from dagnats.jetstream.consumers import ensure_consumer
from dagnats.jetstream.message import Message, id_header
from dagnats.jetstream.options import NatsOptions
from dagnats.jetstream.puller import ACK, Puller
from dagnats.protocol import events, subjects, wire
from dagnats.protocol.times import format_time
from dagnats.store import resources, snapshots
from dagnats.store.store import Store
from dagnats.store.tasks.in_flight import InFlightTasks

_TASK = "work"
LISTENER = "floor"
_ROOM = 1000
_ACK_INTERVAL = 0.25


async def _relay(store: Store) -> None:
    lengths: dict[str, int] = {}
    unacked: dict[int, str] = {}
    bucket = store.bucket(snapshots.BUCKET)

    def dispatch(run_id: str, position: int, data: Raw) -> None:
        task = wire.Task(f"{run_id}.s{position}", run_id, f"s{position}", 1, input=data)
        store.publisher.send(subjects.task(_TASK, run_id), wire.encode(task), id_header(task.task_id))

    def finish(run_id: str, output: Raw) -> None:
        del lengths[run_id]
        ended = wire.encode(wire.RunEnded("completed", output))
        store.connection.publish(subjects.run_ended(LISTENER, run_id), ended)
        append(store, events.WORKFLOW_COMPLETED, run_id, b"null")
        bucket.send_put(snapshots.key(run_id), b'{"status":"completed"}')

    def on_event(shard: int, message: Message) -> None:
        unacked[shard] = message.reply
        event = wire.EVENT.decode(message.data)
        if event.type == events.STEP_COMPLETED and event.run_id in lengths:
            position = int(event.step_id[1:]) + 1
            if position < lengths[event.run_id]:
                dispatch(event.run_id, position, event.payload)
            else:
                finish(event.run_id, event.payload)
        elif event.type == events.WORKFLOW_STARTED:
            start = wire.START.decode(event.payload)
            lengths[event.run_id] = int(start.workflow.removeprefix("chain"))
            dispatch(event.run_id, 0, start.input)

    for shard in range(store.layout.shards):
        consumer, on_message = subjects.shard_consumer(shard), partial(on_event, shard)
        Puller(store.connection, subjects.HISTORY, consumer, on_message, _capacity, group=resources.PIN_GROUP)
    print("ready", flush=True)
    while True:
        await asyncio.sleep(_ACK_INTERVAL)
        while unacked:
            store.connection.publish(unacked.popitem()[1], ACK)


async def _work(store: Store) -> None:
    in_flight = InFlightTasks(store)  # only for its way of sending acks

    def on_task(message: Message) -> None:
        task = wire.TASK.decode(message.data)
        output = Raw(orjson.dumps(work(orjson.loads(memoryview(task.input)))))
        event = wire.Event(events.STEP_COMPLETED, task.run_id, task.step_id, _now(), output, task.attempt)
        store.publisher.send(
            subjects.history(task.run_id),
            wire.encode(event),
            id_header(task.task_id),
            lambda _: in_flight.ack_soon(message.reply),
        )

    consumer = subjects.task_consumer(_TASK)
    await ensure_consumer(
        store.connection, subjects.TASKS, consumer, filter_subject=subjects.task(_TASK, ">")
    )
    Puller(store.connection, subjects.TASKS, consumer, on_task, _capacity)
    print("ready", flush=True)
    await asyncio.Event().wait()


def append(store: Store, kind: str, run_id: str, data: bytes, headers: str = "") -> None:
    event = wire.Event(kind, run_id, timestamp=_now(), payload=Raw(data))
    store.publisher.send(
        subjects.history(run_id), wire.encode(event), id_header(f"{run_id}.{kind}") + headers
    )


def _now() -> str:
    return format_time(time.time_ns())


def _capacity() -> int:
    return _ROOM


ROLES = {"orchestrator": _relay, "worker": _work}


async def _main(role: str, url: str) -> None:
    await ROLES[role](await Store.open(NatsOptions(url), f"floor-{role}"))


if __name__ == "__main__":
    uvloop.run(_main(*sys.argv[1:]))
