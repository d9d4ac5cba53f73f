"""The task dispatcher and the agent channel beside the same messages on bare nats-py.

Run it as `python -m bench.siblings [--quick]`. Sender and worker share this process on both sides, and
each turn gets a new server.
"""

import asyncio
import contextlib
import gc
import itertools
import runpy
import sys
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Sequence
from datetime import UTC, datetime
from typing import Any

import nats
import orjson
import psutil
from nats.aio.client import Client as NatsClient
from nats.aio.msg import Msg

from bench.lab import BIN, HOST, MIB, BenchError, Lab, free_port
from bench.options import Options
from bench.report import Report
from dagnats.channel import AgentChannel, AgentMessageHandle, AgentWorker
from dagnats.channel import layout as channel_layout
from dagnats.dispatch import Dispatcher, Message, Worker
from dagnats.dispatch import layout as dispatch_layout
from dagnats.jetstream.work_queue import Source

_NAME = "bench"
_TEXT = "x" * 100
_IN_FLIGHT = 500
_SLOTS = 256
_PATIENCE = 600
_FIRST_ON_SUBJECT = {"Nats-Expected-Last-Subject-Sequence": "0"}

# Does that many tasks or threads, and checks their results.
Load = Callable[[int], Awaitable[None]]
Side = Callable[[str], contextlib.AbstractAsyncContextManager[Load]]

_ids = (f"{number:032x}" for number in itertools.count())


async def siblings(options: Options, report: Report) -> None:
    """Tasks and agent threads beside bare pipelined nats-py, and memory over 200,000 of each."""
    count = options.size(20_000, 1000)
    pairs = (
        ("dispatch", "tasks", _dispatch, _bare_dispatch),
        ("channel", "threads", _channel, _bare_channel),
    )
    for name, unit, ours, bare in pairs:
        rates: dict[Side, list[float]] = {ours: [], bare: []}
        for turn in range(options.rounds):
            for side in (bare, ours) if turn % 2 else (ours, bare):
                rates[side].append(await _rate(side, count))
        floor = report.median(f"{name}: bare nats-py", rates[bare], f"{unit}/s")
        rate = report.median(f"{name}: DagNats", rates[ours], f"{unit}/s")
        report.target(f"{name}: against bare nats-py", rate / floor, at_least=0.5)
        await _memory(report, name, unit, ours, options.size(200_000, 5000))


async def _rate(side: Side, count: int) -> float:
    async with _server() as (_, url), side(url) as load:
        await load(count // 10)
        began = time.perf_counter()
        await load(count)
        return count / (time.perf_counter() - began)


async def _memory(report: Report, name: str, unit: str, side: Side, count: int) -> None:
    def resident() -> float:
        gc.collect()
        return psutil.Process().memory_info().rss / MIB

    async with _server() as (lab, url), side(url) as load:
        await load(count // 10)
        before, server_before = resident(), lab.resident_mib()["nats"]
        await load(count)
        report.figure(f"{name}: sender and worker, once warm", before, "MiB")
        report.target(f"{name}: their growth over {count:,} {unit}", resident() - before, "MiB", at_most=5)
        report.figure(
            f"{name}: growth of NATS, which keeps them", lab.resident_mib()["nats"] - server_before, "MiB"
        )


@contextlib.asynccontextmanager
async def _server() -> AsyncIterator[tuple[Lab, str]]:
    with Lab() as lab:
        port = free_port()
        lab.spawn("nats", BIN / "nats-server", "-js", "-sd", lab.dir, "-a", HOST, "-p", port)
        await lab.listening(port)
        async with asyncio.timeout(_PATIENCE):
            yield lab, f"nats://{HOST}:{port}"


class _Window:
    """Keeps a number of things in flight. `land` is called with the text that each brings back."""

    def __init__(self) -> None:
        self._flying = self._wrong = 0
        self._landed = asyncio.Event()

    def land(self, text: object) -> None:
        self._flying -= 1
        self._wrong += text != _TEXT
        self._landed.set()

    def load(self, launch: Callable[[str], Awaitable[object]]) -> Load:
        async def load(count: int) -> None:
            for _ in range(count):
                await self._until_at_most(_IN_FLIGHT - 1)
                self._flying += 1
                await launch(next(_ids))
            await self._until_at_most(0)
            if self._wrong:
                raise BenchError(f"{self._wrong} results were wrong")

        return load

    async def _until_at_most(self, flying: int) -> None:
        while self._flying > flying:
            self._landed.clear()
            await self._landed.wait()


# DagNats


def _in_lanes(lane: Callable[[Iterator[str]], Awaitable[None]]) -> Load:
    async def load(count: int) -> None:
        ids = itertools.islice(_ids, count)
        await asyncio.gather(*(lane(ids) for _ in range(_IN_FLIGHT)))

    return load


@contextlib.asynccontextmanager
async def _dispatch(url: str) -> AsyncIterator[Load]:
    async def echo(message: Message) -> object:
        return message.inputs

    async def lane(share: Iterator[str]) -> None:
        for task_id in share:
            result = await dispatcher.run(_NAME, Message(task_id, {"text": _TEXT}))
            if result.outputs != {"text": _TEXT}:
                raise BenchError(f"a wrong result: {result}")

    worker = Worker(url)
    worker.handle(_NAME, echo, concurrency=_SLOTS)
    async with worker, Dispatcher(url) as dispatcher:
        yield _in_lanes(lane)


class _Echo(AgentWorker):
    async def handle_task(self, msg: dict[str, Any], handle: AgentMessageHandle) -> None:
        await self.emit(msg["thread_id"], "complete", msg["text"])
        await handle.ack()


@contextlib.asynccontextmanager
async def _channel(url: str) -> AsyncIterator[Load]:
    async def lane(share: Iterator[str]) -> None:
        for thread_id in share:
            ended = endings[thread_id] = asyncio.get_running_loop().create_future()
            await channel.publish({"type": "task", "thread_id": thread_id, "text": _TEXT})
            if await ended != _TEXT:
                raise BenchError(f"a wrong event on thread {thread_id}")

    endings: dict[str, asyncio.Future[str]] = {}
    agent = _Echo(_NAME, url, max_concurrent=_SLOTS)
    async with _bare(url) as outside, AgentChannel(_NAME, url) as channel, asyncio.TaskGroup() as group:
        await _hear_events(
            outside, lambda event: endings.pop(event["thread_id"]).set_result(event["message"])
        )
        group.create_task(agent.run())
        yield _in_lanes(lane)
        agent.stop()


# Bare nats-py: the same subjects, headers, bodies and acks, with no wait for any one answer


@contextlib.asynccontextmanager
async def _bare(url: str) -> AsyncIterator[NatsClient]:
    client = await nats.connect(url)
    try:
        yield client
    finally:
        await client.drain()


async def _hear_events(client: NatsClient, hear: Callable[[Any], None]) -> None:
    async def on_event(message: Msg) -> None:
        hear(orjson.loads(message.data))

    await client.subscribe("dcaf.channel.out.>", cb=on_event)
    await client.flush()


async def _answers_inbox(client: NatsClient) -> str:
    async def check(answer: Msg) -> None:
        if b'"error"' in answer.data:
            raise BenchError(answer.data.decode())

    inbox = client.new_inbox()
    await client.subscribe(inbox, cb=check)
    return inbox


async def _work(
    client: NatsClient,
    streams: Sequence[dict[str, Any]],
    source: Source,
    reply_to: Callable[[Any], tuple[str, object, dict[str, str]]],
) -> None:
    """Keep a pull open. Store a reply to each message, and ack the message when that is stored."""
    for stream in streams:
        await client.request(f"$JS.API.STREAM.CREATE.{stream['name']}", orjson.dumps(stream))
    config = {
        "durable_name": source.consumer,
        "ack_policy": "explicit",
        "max_ack_pending": -1,
        **source.config,
    }
    await client.request(
        f"$JS.API.CONSUMER.CREATE.{source.stream}.{source.consumer}",
        orjson.dumps({"stream_name": source.stream, "config": config}),
    )
    messages, answers, tokens = client.new_inbox(), client.new_inbox(), itertools.count()
    unacked: dict[str, str] = {}
    acked = 0

    async def pull(batch: int) -> None:
        subject = f"$JS.API.CONSUMER.MSG.NEXT.{source.stream}.{source.consumer}"
        await client.publish(subject, b'{"batch":%d}' % batch, messages)

    async def on_message(message: Msg) -> None:
        if message.reply:
            subject, body, headers = reply_to(orjson.loads(message.data))
            unacked[answer := f"{answers}.{next(tokens)}"] = message.reply
            await client.publish(subject, orjson.dumps(body), answer, headers)

    async def on_stored(answer: Msg) -> None:
        nonlocal acked
        await client.publish(unacked.pop(answer.subject))
        acked += 1
        if acked % (_SLOTS // 2) == 0:
            await pull(_SLOTS // 2)

    await client.subscribe(messages, cb=on_message)
    await client.subscribe(f"{answers}.*", cb=on_stored)
    await pull(_SLOTS)


@contextlib.asynccontextmanager
async def _bare_dispatch(url: str) -> AsyncIterator[Load]:
    def result_of(task: Any) -> tuple[str, object, dict[str, str]]:
        result = {"version": 1, "id": task["id"], "status": "success", "outputs": task["inputs"]}
        result |= {"agent": _NAME, "attempt": 1, "duration": 0, "completed_at": datetime.now(UTC)}
        return f"done.{task['id']}", result, {"Nats-Msg-Id": task["id"]}

    async def on_result(message: Msg) -> None:
        window.land(orjson.loads(message.data)["outputs"]["text"])

    async def launch(task_id: str) -> None:
        now = datetime.now(UTC)
        task = {
            "version": 1,
            "id": task_id,
            "inputs": {"text": _TEXT},
            "created_at": now,
            "submitted_at": now,
        }
        await sender.publish(f"work.{_NAME}.{task_id}", orjson.dumps(task), inbox, _FIRST_ON_SUBJECT)

    window = _Window()
    async with _bare(url) as sender, _bare(url) as worker:
        await _work(worker, dispatch_layout.STREAMS, dispatch_layout.source_of(_NAME), result_of)
        await sender.subscribe("done.>", cb=on_result)
        inbox = await _answers_inbox(sender)
        yield window.load(launch)


@contextlib.asynccontextmanager
async def _bare_channel(url: str) -> AsyncIterator[Load]:
    def event_of(task: Any) -> tuple[str, object, dict[str, str]]:
        event = {"thread_id": task["thread_id"], "event_type": "complete", "message": task["text"]}
        event |= {"data": None, "seq": 0, "timestamp": datetime.now(UTC)}
        return f"dcaf.channel.out.{_NAME}.{task['thread_id']}", event, _FIRST_ON_SUBJECT

    async def launch(thread_id: str) -> None:
        task = orjson.dumps({"type": "task", "thread_id": thread_id, "text": _TEXT})
        await sender.publish(f"dcaf.channel.in.{_NAME}", task, inbox, {"Nats-Msg-Id": thread_id})

    window = _Window()
    async with _bare(url) as outside, _bare(url) as sender, _bare(url) as worker:
        await _work(worker, channel_layout.STREAMS, channel_layout.source_of(_NAME, 2 * _SLOTS), event_of)
        await _hear_events(outside, lambda event: window.land(event["message"]))
        inbox = await _answers_inbox(sender)
        yield window.load(launch)


if __name__ == "__main__":
    # That module imports this one, by way of the list of scenarios.
    sys.argv.insert(1, "siblings")
    runpy.run_module("bench", run_name="__main__")
