"""Shows that many workers, task types and readers fit a NATS server, and counts their consumers.

    python -m bench.fleet nats://127.0.0.1:4222 workers --count 1000 --handlers 50

It needs a JetStream server with no engine on it, and leaves its streams there.
"""

import argparse
import asyncio
import contextlib
import resource
import time
from collections.abc import Callable

from msgspec import Raw

from dagnats import Worker
from dagnats.channel import layout
from dagnats.channel.events import AgentEvent, ThreadReader
from dagnats.jetstream import api
from dagnats.jetstream.connection import Connection, NatsOptions
from dagnats.protocol import names, subjects, wire
from dagnats.store import resources
from dagnats.store.lazy_connection import create_missing
from dagnats.store.store import Store


async def until(condition: Callable[[], bool]) -> None:
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.05)


async def print_consumers(store: Store, *streams: str) -> None:
    for stream in streams:
        print(stream, (await api.stream_state(store.connection, stream))["consumer_count"], "consumers")


async def workers(store: Store, url: str, count: int, handlers: int) -> None:
    """Each type is sent one task once all have started."""
    types, done = [f"type{n}" for n in range(handlers)], set[str]()

    async def handle(task_type: str) -> None:
        done.add(task_type)

    async with contextlib.AsyncExitStack() as stack:
        for _ in range(count):
            worker = Worker(url)
            for task_type in types:
                worker.task(task_type)(handle)
            await stack.enter_async_context(worker)
        for task_type in types:
            run_id = names.new_id()
            task = wire.Task(f"{run_id}.a", run_id, "a", input=Raw(wire.encode(task_type)), attempt=1)
            await store.publisher.store(subjects.task(task_type, run_id), wire.encode(task))
        await until(lambda: len(done) == handlers)
        print(count, "workers ran tasks of", len(done), "types")
        await print_consumers(store, subjects.TASKS, subjects.STICKY)


async def readers(store: Store, count: int) -> None:
    """Each follows a thread of its own, and is sent one event once all are reading."""
    await create_missing(store.connection, layout.STREAMS)
    threads = [layout.channel_out_subject("fleet", f"t{n}") for n in range(count)]
    streams = [ThreadReader(store.connection, subject).read() for subject in threads]
    firsts = [asyncio.ensure_future(anext(stream)) for stream in streams]
    async with asyncio.timeout(60):
        while (await api.stream_state(store.connection, layout.OUT))["consumer_count"] < count:
            await asyncio.sleep(0.5)
    await print_consumers(store, layout.OUT)
    for subject in threads:
        await store.publisher.store(subject, wire.encode(AgentEvent("", "status")))
    print(len(await asyncio.gather(*firsts)), "readers got their event")
    for stream in streams:
        await stream.aclose()


async def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("url")
    parser.add_argument("kind", choices=["workers", "readers"])
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--handlers", type=int, default=50)
    options = parser.parse_args()
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    connection = await Connection.open(NatsOptions(options.url), "fleet", connect_timeout=10)
    store, began = Store(connection, await resources.set_up(connection)), time.monotonic()
    if options.kind == "workers":
        await workers(store, options.url, options.count, options.handlers)
    else:
        await readers(store, options.count)
    await store.close()
    print(f"{time.monotonic() - began:.0f} s")


if __name__ == "__main__":
    asyncio.run(main())
