"""Random workflow functions. A program is a tree, and one function carries out any of them."""

import asyncio
import contextlib

from dagnats import Rejected, StepFailed, TaskContext
from dagnats.builder.options import Retry
from dagnats.errors import PermanentError

PARENT, CHILD = "parent-function", "child-function"
TOPICS = ("news", "orders")
_STEPS = ("run",) * 6 + ("receive",) * 4 + ("sleep", "sleep", "call", "child", "approval", "event", "state")
_BLOCKS = ("chain", "chain", "loop", "group", "race", "race", "leave_loser", "finally", "finally", "either")
_FAILURES = (StepFailed, Rejected, TimeoutError)


def random_program(dice, children):
    """The body of each generation: the function restarts between them."""
    return [
        ("chain", _tree(dice, children, 3), _tree(dice, children, 2)) for _ in range(dice.pick(1, 1, 2, 3))
    ]


def random_options(dice):
    return {"timeout": dice.pick("3s", "15s")} if dice.chance(15) else {}


def _tree(dice, children, depth):
    if depth and dice.chance(5):  # a receive that may lose with a message, and others behind it
        receive = "catch", ("receive", 3.0, dice.pick(*TOPICS))
        behind = "group", receive, ("loop", receive, None)
        return "group", ("race", _tree(dice, children, 0), receive), behind
    if depth and dice.chance(70):
        return dice.pick(*_BLOCKS), _tree(dice, children, depth - 1), _tree(dice, children, depth - 1)
    kind, seconds = dice.pick(*_STEPS), dice.pick(0.05, 0.3, 1.0, 3.0, 8.0)
    options = {
        "run": (dice.pick(0, 0, 2), dice.pick(None, None, None, seconds)),
        "receive": dice.pick(*TOPICS),
        "child": dice.pick(*children),
    }
    step = kind, seconds, options.get(kind)
    return ("catch", step) if dice.chance(85) else step


class Interpreter:
    """One execution. A *path* names a place in the program, and so one call of the context."""

    def __init__(self, process, ctx, note):
        self._process, self._ctx, self._note = process, ctx, note

    async def main(self, program, generation):
        try:
            await self._do(program[generation], f"{generation}")
        except BaseException as error:
            self._note("end", "", type(error).__name__)
            raise
        self._note("end", "", "")
        if generation + 1 < len(program):
            self._ctx.restart(generation + 1)
        return str(self._ctx.uuid())

    async def _do(self, node, path):
        match node:
            case "catch", step:
                with contextlib.suppress(*_FAILURES):
                    return await self._do(step, path)
            case "chain", first, second:
                await self._do(first, f"{path}a")
                return await self._do(second, f"{path}b")
            case "loop", body, _:
                for number in range(3):
                    await self._do(body, f"{path}l{number}")
            case "either", first, second:  # so that a fork changes what it calls
                value = await self._do(("catch", ("run", 0, (0, None))), f"{path}c")
                return await self._do(second if value and value % 2 else first, f"{path}e")
            case "group", *branches:
                async with asyncio.TaskGroup() as group:
                    for number, branch in enumerate(branches):
                        group.create_task(self._do(branch, f"{path}g{number}"))
            case ("race" | "leave_loser") as kind, *branches:
                await self._race(branches, path, leave_loser=kind == "leave_loser")
            case "finally", body, _:
                self._note("try", path, "")
                try:
                    return await self._do(body, f"{path}t")
                finally:
                    await self._do(("catch", ("run", 0, (2, None))), f"{path}f")
            case _:
                return await self._step(*node, path)
        return None

    async def _race(self, branches, path, *, leave_loser):
        """A loser that is left goes on beside the rest, and is withdrawn when the function ends."""
        mark = "x" if leave_loser else "r"
        tasks = [asyncio.create_task(self._do(each, f"{path}{mark}{n}")) for n, each in enumerate(branches)]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            self._note("winner", path, sorted(map(tasks.index, done)))
        finally:
            for task in tasks:
                task.add_done_callback(lambda task: task.cancelled() or task.exception())
            if not leave_loser:
                for task in tasks:
                    task.cancel()
                await asyncio.gather(*tasks, return_exceptions=True)

    async def _step(self, kind, seconds, option, path):
        with contextlib.suppress(BaseException):  # it calls even while being put aside, as a user's code does
            self._note("call", path, kind)
        try:
            value = await self._call(kind, seconds, option, path)
        except BaseException as error:
            self._note("error", path, type(error).__name__)
            raise
        self._note(kind, path, value)
        return value if kind == "run" else None

    def _call(self, kind, seconds, option, path):
        ctx = self._ctx
        match kind:
            case "run":
                retries = Retry(option[0], delay=seconds or 0.05) if option[0] else None
                return ctx.run(self._effect, path, retries=retries, timeout=option[1])
            case "receive":
                return ctx.receive(option, timeout=seconds)
            case "sleep":
                return ctx.sleep(seconds)
            case "call":
                return ctx.call("work", path, retries=Retry(1, delay=seconds))
            case "child":
                return ctx.child(option, 0, name=f"child-{path}")
            case "approval":
                return ctx.approval("review", show=path, timeout=seconds)
            case "event":
                return ctx.wait_for_event("ping", where="path", equals=path, timeout=seconds)
        return ctx.set_state(path)

    async def _effect(self, path, ctx: TaskContext):
        """No two calls give the same result."""
        world = self._process.world
        dice, number = world.dice, world.functions.on_step_begun(self._process, ctx, path)
        if seconds := dice.pick(0, 0, 0.01, 0.01, 0.3, 0.3, min(world.setting.slowest_task, 14)):
            await asyncio.sleep(dice.seconds(seconds))
        if dice.chance(world.setting.failures):
            raise dice.pick(RuntimeError, RuntimeError, PermanentError)("it broke")
        return number
