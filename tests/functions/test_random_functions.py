"""Random functions, under random messages and cancels: each replay must see what the one before it saw."""

import asyncio
import contextlib
import itertools
import random

import pytest

from dagnats import RunFailed, StepFailed, WorkflowContext
from dagnats.protocol import functions

ACTIONS = 10
LEAVES = ("run", "fail", "call", "child", "sleep", "receive", "receive")
BRANCHES = ("series", "gather", "group", "race", "finally")


def random_plan(dice, depth=3):
    if not depth or (depth < 3 and dice.random() < 0.3):
        return dice.choice(LEAVES), dice.choice("ab")
    return dice.choice(BRANCHES), [random_plan(dice, depth - 1) for _ in range(dice.randint(2, 3))]


class Walk:
    """One execution of a plan. `seen` has each outcome that it was handed."""

    def __init__(self, ctx, draw):
        self.ctx, self.draw, self.seen = ctx, draw, []

    @property
    def messages(self):
        return [value for _, kind, value, _ in self.seen if kind == "receive" and type(value) is int]

    async def walk(self, plan, path="p"):
        kind, detail = plan
        if kind in LEAVES:
            try:
                outcome = await self._leaf(kind, detail, path)
            except (StepFailed, TimeoutError) as error:
                outcome = str(error)
            self.seen.append((path, kind, outcome, self.ctx.now()))
            return
        parts = (self.walk(each, f"{path}{number}") for number, each in enumerate(detail))
        if kind == "gather":
            await asyncio.gather(*parts)
        elif kind == "group":
            async with asyncio.TaskGroup() as group:
                for part in parts:
                    group.create_task(part)
        elif kind == "race":
            tasks = [asyncio.create_task(part) for part in parts]
            await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            for task in tasks:
                task.cancel()
        elif kind == "finally":
            try:
                await next(parts)
            finally:
                await next(parts)
        else:
            for part in parts:
                await part

    def _leaf(self, kind, letter, path):
        ctx, minutes = self.ctx, "1m" if letter == "a" else "2m"
        if kind in ("run", "fail"):
            return ctx.run(self.draw, path, kind == "fail", retries=int(letter == "a"))
        if kind in ("call", "child"):
            return getattr(ctx, kind)("echo", path)
        return ctx.sleep(minutes) if kind == "sleep" else ctx.receive(letter, timeout=minutes)


@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=[pytest.mark.slow] * (seed >= 10)) for seed in range(150)]
)
async def test_every_replay_sees_the_same(scene, seed):
    dice, counter, walks, sent = random.Random(seed), itertools.count(), [], []
    plan = random_plan(dice)

    async def draw(path, fails):
        if fails:
            raise ValueError(next(counter))
        return next(counter)

    @scene.workflow
    @scene.task
    async def echo(value):
        return value

    @scene.workflow
    async def flow(ctx: WorkflowContext):
        walks.append(walk := Walk(ctx, draw))
        with contextlib.suppress(asyncio.CancelledError):
            await walk.walk(plan)
            await ctx.sleep("1h")
        await ctx.receive("end")
        await ctx.sleep("1d")
        for letter in "ab" * ACTIONS:
            if len(walk.messages) < len(sent):
                await walk.walk(("receive", letter), "rest")

    # Every other function stays in memory, as on a worker, and is replayed only at its end.
    runner = (await scene.open())._engine.tasks._by_queue[functions.task_type("flow")]
    runner.checks_replays = seed % 2 == 0
    run, is_cancelled = await scene.start(flow), False
    for number in range(ACTIONS):
        if (roll := dice.random()) < 0.6:
            sent.append(number)
            await run.send(dice.choice("ab"), number)
        elif roll < 0.97:
            await scene.sim.advance(dice.choice([0, 30, 60]))
        else:
            await run.cancel()
            is_cancelled = True
    await scene.sim.advance("1d")
    runner.checks_replays = True
    await run.send("end")
    try:
        await run.result()
    except RunFailed as failed:
        assert is_cancelled and failed.status == "cancelled", failed
    else:
        assert not is_cancelled and sorted(walks[-1].messages) == sent
    for earlier, later in itertools.pairwise(walks):
        assert later.seen[: len(earlier.seen)] == earlier.seen
