"""The channel by itself. The other side is a bare client, with its JSON written by hand."""

import asyncio
import re

import pytest

from dagnats import Conflict, InvalidInput, TooLarge
from dagnats.channel import AgentChannel, AgentEvent, Closed
from tests.support import until

IN, OUT = "DCAF_CHANNEL_IN", "DCAF_CHANNEL_OUT"


async def test_the_streams_and_what_is_written_to_them(channel, bare, name):
    inward, outward = [(await bare.js.stream_info(stream)).config for stream in (IN, OUT)]
    assert (inward.subjects, inward.retention, inward.max_age) == (
        ["dcaf.channel.in.>"],
        "workqueue",
        604_800,
    )
    assert (outward.subjects, outward.retention, outward.max_age) == (
        ["dcaf.channel.out.>"],
        "limits",
        604_800,
    )
    assert outward.max_msgs_per_subject == 10_000

    task = {"type": "task", "thread_id": "t-1", "messages": [{"role": "user", "content": "é"}]}
    await channel.publish(task)
    assert await bare.last(IN, f"dcaf.channel.in.{name}") == task

    await channel.emit("t-1", "status")
    await channel.emit("t-1", "complete", message="Done é")
    assert re.fullmatch(
        r'\{"thread_id":"t-1","event_type":"complete","message":"Done é","data":null,"seq":1,'
        r'"timestamp":"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{6}Z"\}',
        (await bare.find(OUT, f"dcaf.channel.out.{name}.t-1")).decode(),
    )


async def test_events_replays_then_follows_and_skips_what_it_cannot_read(channel, bare, name, caplog):
    subject = f"dcaf.channel.out.{name}.t"
    assert [event async for event in channel.events("t", follow=False)] == []
    event = b'{"thread_id":"t","event_type":"mine","message":"","data":{"a":1},"seq":7,"timestamp":"T"}'
    for body in (b"{", b"[]", event):
        await bare.send(subject, body)
    await channel.emit("other", "log")
    events = channel.events("t")
    assert await anext(events) == AgentEvent("t", "mine", "", {"a": 1}, 7, "T")
    assert caplog.text.count("skipped event") == 2
    await channel.emit("t", "log", {"b": 2}, "later")
    later = await anext(events)
    assert (later.message, later.data, later.seq) == ("later", {"b": 2}, 8)
    waiting = asyncio.ensure_future(anext(events))
    await channel.close()
    with pytest.raises(Closed):
        await waiting


async def test_two_writers_number_a_thread_without_gaps_or_repeats(url, channel, name):
    async with AgentChannel(name, url) as other:
        writers = {"a": channel, "b": other}
        await asyncio.gather(*(writers[who].emit("t", who, {"n": n}) for n in range(300) for who in "ab"))
    events = [event async for event in channel.events("t", follow=False)]
    assert [event.seq for event in events] == list(range(600))
    for who in "ab":
        assert [event.data["n"] for event in events if event.event_type == who] == list(range(300))


async def test_subscribe_takes_one_message_at_a_time_until_stopped(channel, bare, name):
    seen, stop = [], asyncio.Event()

    async def handler(body, handle):
        seen.append(body["n"])
        await handle.in_progress()
        await handle.ack()
        with pytest.raises(Conflict):
            await handle.nak()
        seen.append("acked")
        if body["n"] == 1:
            stop.set()

    for n in range(4):
        await bare.send(f"dcaf.channel.in.{name}", {"thread_id": "t", "n": n})
    await channel.subscribe(handler, stop)
    assert seen == [0, "acked", 1, "acked"]
    rest = asyncio.create_task(channel.subscribe(handler))
    await until(lambda: len(seen) == 8)
    await channel.close()
    await rest
    assert seen[4::2] == [2, 3]
    assert await bare.count(IN, f"dcaf.channel.in.{name}") == 0
    config = (await bare.js.consumer_info(IN, f"{name}-channel")).config
    assert (config.ack_wait, config.max_deliver, config.max_ack_pending) == (3600, 3, 100)


async def test_bad_input_is_refused_before_anything_is_sent(channel, bare, name):
    for text in ("", "a b", "a.b", "*", ">", "a\r\n", "a\u00a0", "x" * 300, None, 7):
        with pytest.raises(ValueError, match="invalid agent name"):
            AgentChannel(text)
    for text in ("", "\ud800", None, 7):
        with pytest.raises(ValueError, match="invalid thread_id"):
            channel.events(text)
        for use in (channel.publish({"type": "task", "thread_id": text}), channel.emit(text, "log")):
            with pytest.raises(ValueError, match="invalid thread_id"):
                await use
    for use in (
        channel.publish({"type": "task"}),
        channel.publish([]),
        channel.publish({"thread_id": "t", "n": float("nan")}),
        channel.emit("t", ""),
        channel.emit("t", "log", "text in the place of data"),
        channel.emit("t", "log", {"a": object()}),
        channel.emit("t", "log", message="\ud800"),
    ):
        with pytest.raises(InvalidInput):
            await use
    with pytest.raises(TooLarge):
        await channel.emit("t", "log", message="x" * (1 << 20))
    assert await bare.count(IN, f"dcaf.channel.in.{name}") == 0
    assert await bare.count(OUT, f"dcaf.channel.out.{name}.>") == 0


async def test_use_after_close_raises(channel):
    await channel.close()
    for use in (
        channel.connect(),
        channel.publish({"thread_id": "t"}),
        channel.emit("t", "log"),
        channel.subscribe(print),
    ):
        with pytest.raises(Closed):
            await use
    with pytest.raises(Closed):
        channel.events("t")


async def test_emit_returns_while_nats_is_away_and_the_event_follows(nats_server, name, caplog, monkeypatch):
    monkeypatch.setattr("dagnats.store.lazy_connection.REQUEST_TIMEOUT", 0.1)
    async with AgentChannel(name, nats_server.url) as channel, asyncio.timeout(60):
        await asyncio.to_thread(nats_server.stop)
        await channel.emit("t", "complete")
        assert "waits for NATS" in caplog.text
        await asyncio.to_thread(nats_server.start)
        async for event in channel.events("t"):
            assert (event.seq, event.event_type) == (0, "complete")
            break
