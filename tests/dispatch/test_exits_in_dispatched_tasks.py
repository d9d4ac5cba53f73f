import asyncio
import sys

from dagnats.dispatch import Message, Status


async def test_an_exit_in_a_subtask_fails_only_its_task(worker, dispatcher, capability):
    async def leave():
        sys.exit(3)

    async def handler(message):
        if message.inputs:
            await asyncio.gather(leave())

    worker.handle(capability, handler)
    assert (await dispatcher.run(capability, Message(inputs={"a": "b"}), timeout=20)).status is Status.FAILED
    assert (await dispatcher.run(capability, Message(), timeout=20)).status is Status.SUCCESS
