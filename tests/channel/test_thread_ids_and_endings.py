"""Any text names a thread, and a thread's readers always hear how it ended."""

import asyncio
import sys

from dagnats.channel import AgentChannel, channel_out_subject
from dagnats.channel.jobs import Jobs
from dagnats.channel.layout import IN, OUT, thread_suffix
from tests.support import until

VERBATIM = ["1712345678.000100", "ann@mail.example", "a", "a.b", "a*b", "blå"]
HASHED = ["a b", "a.*", "a.>", "*", ".", "a..b", "a\r\nPUB x 0", "x" * 5000, thread_suffix("a b")]


async def test_any_text_is_a_thread_of_its_own(run_agent, channel, thread, bare, name):
    async def handle_task(agent, message, handle):
        await agent.emit(message["thread_id"], "complete")
        await handle.ack()

    run_agent(handle_task)
    jobs = Jobs(await channel._link.open(), name)
    for thread_id in VERBATIM + HASHED:
        assert (await jobs.submit(thread_id, {})).status == "queued"
    for thread_id in VERBATIM + HASHED:
        await thread(thread_id, 1)
    for thread_id in VERBATIM + HASHED:
        assert [each.thread_id async for each in channel.events(thread_id, follow=False)] == [thread_id]
    for thread_id in VERBATIM:
        assert await bare.find(OUT, f"dcaf.channel.out.{name}.{thread_id}")


async def test_a_message_with_no_thread_to_fail_on_is_kept(run_agent, channel, bare, name):
    async def handle_task(agent, message, handle):
        await handle.ack()

    run_agent(handle_task)
    subject = f"dcaf.channel.in.{name}"
    for body in (b"{", b'{"type":"task","thread_id":7}', b'{"type":"dance"}'):
        await bare.send(subject, body)

        async def is_kept(body=body):
            return await bare.find(IN, f"{subject}.dead") == body

        await until(is_kept)
    await bare.drained(IN, f"{name}-channel")


async def test_an_unreadable_ending_is_an_error(channel, bare, thread, name):
    await bare.send(channel_out_subject(name, "t"), {"thread_id": "t", "event_type": "complete", "data": [1]})
    [event] = await thread("t", 1)
    assert event.event_type == "error" and "complete event is unreadable" in event.message


async def test_an_ending_that_the_stream_refuses_becomes_an_error(url, channel, bare, name):
    config = (await bare.js.stream_info(OUT)).config
    await bare.js.update_stream(config.evolve(max_msg_size=1000))
    try:
        async with AgentChannel(name, url) as agent:
            await agent.emit("t", "complete", {"text": "x" * 2000})
    finally:
        await bare.js.update_stream(config)
    [event] = [each async for each in channel.events("t", follow=False)]
    assert event.event_type == "error" and "complete event cannot be stored" in event.message


async def test_an_exit_in_a_subtask_ends_its_thread_and_not_the_agent(run_agent, channel, thread):
    async def leave():
        sys.exit(3)

    async def handle_task(agent, message, handle):
        await asyncio.gather(leave())

    agent = run_agent(handle_task)
    await channel.publish({"type": "task", "thread_id": "t"})
    [event] = await thread("t", 1)
    assert event.event_type == "error" and not agent.ended.done()
