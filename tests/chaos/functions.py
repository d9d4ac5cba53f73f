"""The workflow functions of the load.

Each run of a `ctx.run` step draws a token of its own, and is given the tokens that its function has been
handed. So the ledger shows which results a function went on with, and a replay that differs is a mismatch.
"""

import asyncio
import itertools
import random
import secrets
from typing import Any, cast

from dagnats import PermanentError, RetryAfter, StepFailed, TaskContext, Worker, WorkflowContext
from dagnats.worker.functions.inline_steps import InlineTask
from tests.chaos.ledger import DO, UNDO, Ledger, StepRun
from tests.chaos.workflows import CHAT_MESSAGES, CHAT_TOPIC, HOLDING, LOOP_ROUNDS, Json, marked

_RESTART_EVERY = 3
_RACES = 3


class Functions:
    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger

    def add_to(self, worker: Worker) -> None:
        for function in (self.loop, self.race, self.parent, self.child, self.chat, self.saga, self.cancelled):
            worker.workflow(f"fn-{function.__name__}")(function)

    # Steps

    async def think(self, seen: list[str], task: TaskContext) -> str:
        turn = cast(InlineTask, task._assignment).turn.task.iteration or 0
        token = secrets.token_hex(6)
        self._ledger.record_step(StepRun(task.run_id, task.step_id, task.attempt, turn, token, seen))
        # Some end before the log shows them as begun.
        await asyncio.sleep(0 if random.random() < 0.4 else random.uniform(0, 0.5))
        return token

    async def act(self, seen: list[str], action: str, effect: str, task: TaskContext) -> str:
        token = await self.think(seen, task)
        self._ledger.record(task.run_id, action, effect)
        return token

    async def stumble(self, seen: list[str], task: TaskContext) -> str:
        token = await self.think(seen, task)
        if task.attempt == 1:
            raise RetryAfter(1, "the first attempt always fails")
        return token

    async def refuse(self, seen: list[str], task: TaskContext) -> None:
        await self.think(seen, task)
        raise PermanentError("refused")

    # Workflows

    async def loop(self, value: Json, ctx: WorkflowContext) -> Json:
        seen: list[str] = value.get("seen", [])
        while len(seen) < LOOP_ROUNDS:
            seen = [*seen, await ctx.run(self.act, seen, DO, f"round-{len(seen)}")]
            if len(seen) % _RESTART_EVERY == 0:
                ctx.restart(value | {"seen": seen})
        await ctx.run(self.stumble, seen, retries=2)
        return marked(value["n"], "looped")

    async def race(self, value: Json, ctx: WorkflowContext) -> Json:
        seen: list[str] = []
        for _ in range(_RACES):
            steps = (ctx.run(self.think, seen, name=name) for name in ("left", "right"))
            winner = await _first_of(*steps, ctx.sleep(0.1))
            seen = [*seen, winner] if winner else seen
            seen = [*seen, *await asyncio.gather(ctx.run(self.think, seen), ctx.run(self.think, seen))]
            await ctx.sleep(0.5)  # long enough to be put aside, and replayed
        return marked(value["n"], "raced")

    async def parent(self, value: Json, ctx: WorkflowContext) -> Json:
        seen = [await ctx.run(self.act, [], DO, "before")]
        async with asyncio.TaskGroup() as group:
            child = group.create_task(ctx.child("fn-child", value))
            group.create_task(ctx.call("linger", value))
            beside = group.create_task(ctx.run(self.think, seen))
        await ctx.run(self.act, [*seen, beside.result()], DO, "after")
        return await ctx.call("mark", child.result(), type=Json)

    async def child(self, value: Json, ctx: WorkflowContext) -> Json:
        await ctx.run(self.act, [], DO, "inside")
        return await ctx.call("linger", value, type=Json)

    async def chat(self, value: Json, ctx: WorkflowContext) -> list[int]:
        seen: list[str] = []
        heard: list[int] = []
        for patience in itertools.count(1):
            message = await _first_of(ctx.receive(CHAT_TOPIC), ctx.sleep(0.3 * patience))
            if message is not None:
                heard.append(message)
                seen = [*seen, await ctx.run(self.act, seen, DO, f"reply-{message}")]
            if len(heard) == CHAT_MESSAGES:
                break
        return heard

    async def saga(self, value: Json, ctx: WorkflowContext) -> Json:
        seen = [await ctx.run(self.act, [], DO, "hold")]
        try:
            await ctx.sleep(0.5)
            await ctx.run(self.refuse, seen)
        except StepFailed as failure:
            return marked(value["n"], failure.step_id)
        finally:
            await ctx.run(self.act, seen, UNDO, "hold")
        return marked(value["n"])

    async def cancelled(self, _: Json, ctx: WorkflowContext) -> None:
        seen = [await ctx.run(self.act, [], DO, "hold")]
        try:
            await ctx.set_state(HOLDING)
            for _round in range(LOOP_ROUNDS):
                seen = [*seen, await ctx.run(self.think, seen)]
            await ctx.sleep("1h")
        finally:
            await ctx.sleep(0.5)
            await ctx.run(self.act, seen, UNDO, "hold")


async def _first_of(*calls: Any) -> Any:
    tasks = [asyncio.create_task(call) for call in calls]
    done, pending = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    for task in pending:
        task.cancel()
    return done.pop().result()
