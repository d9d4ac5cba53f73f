import asyncio
import os
import signal
import sys

import pytest

from dagnats.channel import AgentChannel
from tests.support import until

IN = "DCAF_CHANNEL_IN"

PROGRAM = """
import asyncio, os, sys
from dagnats.channel import AgentWorker

class Agent(AgentWorker):
    async def handle_task(self, msg, handle):
        if "die" in msg:
            os._exit(9)
        heartbeat = asyncio.create_task(self.heartbeat_loop(handle, interval=0.05))
        await self.emit(msg["thread_id"], "status", message="Starting")
        await asyncio.sleep(0.3)
        await self.emit(msg["thread_id"], "complete", data={"ok": True})
        await handle.ack()
        await heartbeat

asyncio.run(Agent(sys.argv[1]).run())
"""


def launch(url, name):
    return asyncio.create_subprocess_exec(
        sys.executable, "-c", PROGRAM, name, env=os.environ | {"NATS_URL": url}
    )


@pytest.fixture
def send(channel, bare, name):
    def send(thread_id, kind="task", **fields):
        return bare.send(f"dcaf.channel.in.{name}", {"type": kind, "thread_id": thread_id, **fields})

    return send


@pytest.fixture
def emptied(bare, name):
    async def is_empty():
        return not await bare.count(IN, f"dcaf.channel.in.{name}")

    return lambda: until(is_empty, what="an empty queue")


def reply(text):
    async def handler(self, msg, handle):
        await self.emit(msg["thread_id"], "complete", text)
        await handle.ack()

    return handler


async def test_each_type_reaches_its_handler(run_agent, send, thread):
    async def resolve(self, msg, msg_type):
        return msg.get("really", msg_type)

    kinds = ("task", "answer", "checkpoint_approve", "checkpoint_feedback")
    run_agent(resolve_message_type=resolve, **{f"handle_{kind}": reply(kind) for kind in kinds})
    for kind in kinds:
        await send(kind, kind)
        assert (await thread(kind, 1))[0].message == kind
    await send("paused", really="answer")
    assert (await thread("paused", 1))[0].message == "answer"


async def test_messages_wait_for_a_slot(run_agent, send, emptied):
    running, counts, go = set(), [], asyncio.Event()

    async def task(self, msg, handle):
        running.add(msg["thread_id"])
        counts.append(len(running))
        await go.wait()
        running.remove(msg["thread_id"])
        await handle.ack()

    run_agent(task)
    for n in range(30):
        await send(f"t{n}")
    await until(lambda: len(running) == 3)
    go.set()
    await emptied()
    assert (len(counts), max(counts)) == (30, 3)


async def test_duplicates_wait_their_turn_and_hold_up_nothing_else(run_agent, send, emptied):
    """More of them than the consumer lets be unacked, with the answer that frees them at the very end."""
    log, answered = [], asyncio.Event()

    async def task(self, msg, handle):
        log.append(msg["n"])
        await answered.wait()
        await asyncio.sleep(0)
        log.append(msg["n"])
        await handle.ack()

    async def answer(self, msg, handle):
        log.append("answer")
        answered.set()
        await handle.ack()

    run_agent(task, handle_answer=answer)
    for n in range(120):
        await send("t", n=n)
    await send("t", "answer")
    await emptied()
    assert log.pop(1) == "answer"
    assert log[::2] == log[1::2] and sorted(log[::2]) == list(range(120))
    assert log[::2][:33] == list(range(33))


async def test_a_message_that_uses_up_its_deliveries_gives_an_error(run_agent, send, thread, emptied):
    calls = []

    async def task(self, msg, handle):
        calls.append(msg["thread_id"])
        if msg["thread_id"] == "raises":
            raise OSError("no disk")
        await (
            handle.ack() if calls.count("recovers") == 3 and msg["thread_id"] == "recovers" else handle.nak()
        )

    async def resolve(self, msg, msg_type):
        return "nonsense" if msg["thread_id"] == "misread" else msg_type

    agent = run_agent(task, resolve_message_type=resolve)
    causes = {"raises": "OSError: no disk", "naks": "refused", "misread": "'nonsense'"}
    for thread_id in (*causes, "recovers"):
        await send(thread_id)
    await send("unhandled", "answer")
    await emptied()
    for thread_id, cause in (causes | {"unhandled": "does not implement handle_answer"}).items():
        [event] = await thread(thread_id, 1)
        assert event.event_type == "error" and "3 deliveries" in event.message and cause in event.message
    assert sorted(calls) == sorted(["raises", "naks", "recovers"] * 3)
    assert [event async for event in agent.channel.events("recovers", follow=False)] == []


async def test_so_does_one_whose_agent_dies_on_the_last(url, bare, name, run_agent, send, thread, emptied):
    subject, consumer = f"dcaf.channel.in.{name}", f"{name}-channel"
    await bare.js.add_consumer(IN, durable_name=consumer, filter_subject=subject, max_deliver=3, ack_wait=1)
    await send("t", die=True)
    await bare.lose(IN, consumer, 2)
    assert await (await launch(url, name)).wait() == 9
    run_agent(reply("a fourth try"))
    [event] = await thread("t", 1)
    assert event.event_type == "error" and "3 deliveries: the agent died" in event.message
    await emptied()


async def test_unreadable_messages_are_logged_and_removed(
    run_agent, bare, name, send, thread, emptied, caplog
):
    seen = []

    async def task(self, msg, handle):
        seen.append(msg)
        await handle.ack()

    run_agent(task)
    bad = [
        b"",
        b"{",
        b"[]",
        b'"\xff"',
        b"[" * 100_000,
        {"type": "task", "thread_id": 7},
        {"thread_id": [1]},
    ]
    for body in (*bad, {"type": []}, {"type": "task"}):
        await bare.send(f"dcaf.channel.in.{name}", body)
    await send("t", "dance")
    await emptied()
    assert seen == [{"type": "task"}]
    assert caplog.text.count("is a dead letter") == len(bad)
    assert "unknown type 'dance'" in (await thread("t", 1))[0].message


async def test_sigterm_lets_a_handler_finish(url, name, send, thread, emptied):
    await send("t")
    process = await launch(url, name)
    await thread("t", 1)
    process.send_signal(signal.SIGTERM)
    assert await process.wait() == 0
    assert (await thread("t", 2))[1].data == {"ok": True}
    await emptied()


async def test_a_shutdown_gives_back_running_and_deferred_tasks(run_agent, send, thread, emptied):
    cancelled = []

    async def hang(self, msg, handle):
        try:
            await self.emit("t", "status")
            await asyncio.Event().wait()
        finally:
            cancelled.append(msg)

    await send("t")
    await send("t")
    for turn in range(1, 5):  # more than a message has deliveries
        agent = run_agent(hang, shutdown_timeout=0.01)
        await thread("t", turn)
        agent.stop()
        await agent.ended
        assert len(cancelled) == turn
    run_agent(reply("done"))
    await emptied()
    events = await thread("t", 6)
    assert [event.message for event in events[4:]] == ["done", "done"]
    assert [event.seq for event in events] == list(range(6))


async def test_events_and_acks_outlast_a_restart_of_nats(nats_server, name, run_agent):
    gone, calls = asyncio.Event(), []

    async def task(self, msg, handle):
        calls.append(msg["thread_id"])
        await self.emit(msg["thread_id"], "status")
        await gone.wait()
        await reply("done")(self, msg, handle)

    run_agent(task, nats_url=nats_server.url)
    async with AgentChannel(name, nats_server.url) as channel, asyncio.timeout(60):
        await channel.publish({"type": "task", "thread_id": "t"})
        events = channel.events("t")
        await anext(events)
        await asyncio.to_thread(nats_server.stop)
        gone.set()
        await asyncio.to_thread(nats_server.start)
        await channel.publish({"type": "task", "thread_id": "t"})
        rest = [await anext(events) for _ in range(3)]
        await events.aclose()
    assert [(event.seq, event.event_type) for event in rest] == [
        (1, "complete"),
        (2, "status"),
        (3, "complete"),
    ]
    assert calls == ["t", "t"]
