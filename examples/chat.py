"""A chat that can stay open for weeks: messages go in by `send`, and the conversation is the run's state."""

import asyncio
import sys
from dataclasses import dataclass, field

from dagnats import Client, RunHandle, Worker, WorkflowContext

KEPT_EXCHANGES = 20
EXCHANGES_PER_RESTART = 50

worker = Worker()


@dataclass
class Exchange:
    said: str
    answer: str


@dataclass
class Conversation:
    count: int = 0
    recent: list[Exchange] = field(default_factory=list)


def answer(text: str, recent: list[Exchange]) -> str:
    """Call your model here. This one only searches what was said before."""
    words = set(text.lower().split())
    for earlier in reversed(recent):
        if words & set(earlier.said.lower().split()):
            return f"Earlier you said: {earlier.said}"
    return "That is new to me."


@worker.workflow
async def chat(conversation: Conversation, ctx: WorkflowContext) -> int:
    while True:
        try:
            text = await ctx.receive("user", type=str, timeout="30d")
        except TimeoutError:
            return conversation.count
        if text == "bye":
            return conversation.count
        reply = await ctx.run(answer, text, conversation.recent, retries=3)
        recent = [*conversation.recent, Exchange(text, reply)][-KEPT_EXCHANGES:]
        conversation = Conversation(conversation.count + 1, recent)
        await ctx.set_state(conversation)
        if conversation.count % EXCHANGES_PER_RESTART == 0:
            ctx.restart(conversation)  # keeps replays short; unread messages stay


async def say(run: RunHandle, text: str) -> str:
    before = await run.state(type=Conversation) or Conversation()
    await run.send("user", text)
    async with asyncio.timeout(60):
        while (after := await run.state(type=Conversation) or before).count == before.count:
            await asyncio.sleep(0.05)
    return after.recent[-1].answer


async def main(run_id: str = "") -> None:
    async with worker, Client() as client:
        run = client.run(run_id) if run_id else await client.start(chat, Conversation())
        print(f"To come back: python chat.py {run.id}", flush=True)
        while line := await asyncio.to_thread(sys.stdin.readline):
            if (text := line.strip()) == "bye":
                await run.send("user", text)
                print(f"Exchanges: {await run.result()}")
                return
            print(await say(run, text), flush=True)


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
