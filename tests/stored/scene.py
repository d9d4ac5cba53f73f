"""What a kept backup holds, and what must become of it.

Its short deadlines have passed whenever it is restored, and its long ones are a century away.
"""

from typing import NamedTuple

from dagnats import PermanentError, TaskContext, Worker

SOON = "15s"  # after the backup is taken
NEVER = "36500d"


def chain(name, *steps, aux=(), **fields):
    linked = [
        {"id": f"s{index}", "depends_on": [f"s{index - 1}"] if index else [], **step}
        for index, step in enumerate(steps)
    ]
    return {"name": name, "steps": [*linked, *({"id": each, "task": "echo"} for each in aux)], **fields}


def wait_for(event):
    match = {"left": "id", "op": "eq", "right": "input.id"}
    return {"type": "wait_for_event", "config": {"event": event, "match": match, "timeout": NEVER}}


ECHO = {"task": "echo"}
LATE = {"task": "late"}  # it has no worker until after the restore
APPROVAL = {"type": "approval", "config": {"subject": "reviews", "timeout": SOON}}

DEFINITIONS = [
    chain("echo", ECHO, triggers=[{"id": "on-sale", "subject": {"subject": "event.sale"}}]),
    chain(
        "varied",
        {"type": "agent_loop", "task": "count", "config": {"max_iterations": 5}},
        {"type": "planner", "task": "plan", "config": {"max_steps": 2}},
        {"task": "flaky", "retry": {"max_attempts": 1, "initial_delay": "10ms"}},
        {"type": "sub_workflow", "config": {"workflow": "echo"}},
        {"type": "respond"},
    ),
    chain("fragile", ECHO, {"task": "fragile"}),
    chain("saga", ECHO | {"compensate": "undo"}, {"task": "fragile"}, aux=["undo"]),
    chain("asleep", {"type": "sleep", "config": {"duration": SOON}}, ECHO),
    chain("waiting", ECHO, wait_for("paid")),
    chain("parent", {"type": "sub_workflow", "config": {"workflow": "waiting"}}),
    chain("approval", APPROVAL | {"on_failure": "tell"}, aux=["tell"]),
    chain("map", {"type": "map", **ECHO}, {"type": "map", **LATE, "max_task_concurrency": 2}),
    chain("limited", LATE, concurrency={"max_runs": 1}),
    chain("single", wait_for("paid"), singleton={"mode": "skip"}),
]


class Expected(NamedTuple):
    workflow: str
    input: object
    status: str  # in the backup
    output: object = None  # in the end
    waits_for: str = ""
    paused: bool = False


# By idempotency key, in the order of their starts.
RUNS = {
    "completed": Expected("varied", None, "completed", 2),
    "failed": Expected("fragile", "é", "failed", "é"),
    "compensated": Expected("saga", 1, "compensated"),
    "waiting": Expected("waiting", {"id": 1}, "running", {"id": 1}, "the event paid"),
    "parent": Expected("parent", {"id": 1}, "running", {"id": 1}, "the child run"),
    "map": Expected("map", [1, 2, 3], "running", [1, 2, 3], "1 of which wait"),
    "admitted": Expected("limited", 1, "running", 1, "a worker of late"),
    "held back": Expected("limited", 2, "pending", 2, "max_runs"),
    "locked": Expected("single", {"id": 1}, "running", {"id": 1}, "the event paid"),
    "skipped": Expected("single", {"id": 2}, "cancelled"),
    "asleep": Expected("asleep", 7, "running", 7, "its sleep"),
    "approval": Expected("approval", None, "running", None, "approval"),
}

# What format 2 can hold besides.
SECOND_DEFINITIONS = [
    chain(
        "branches",
        ECHO | {"input": "input.n"},
        ECHO | {"when": {"left": "step.s0.output", "op": ">", "value": 5}},
        LATE | {"depends_on": [], "input": {"n": ["step.s1.output", "step.s0.output"]}},
        output="step.s2.output.n",
    ),
    chain(
        "collecting",
        {"type": "map", **LATE, "input": "item.n", "config": {"errors": "collect", "concurrency": 1}},
    ),
    chain("children", {"type": "map", "config": {"workflow": "waiting", "concurrency": 1}}),
]
_NO_N = {"error": "there is no value at item.n: item has no keys"}
SECOND_RUNS = {
    "branches": Expected("branches", {"n": 1}, "running", 1, "a worker of late"),
    "paused": Expected("branches", {"n": 9}, "running", 9, "a worker of late", paused=True),
    "collecting": Expected("collecting", [{}, {"n": 1}], "running", [_NO_N, {"output": 1}], "1 of its 2"),
    "children": Expected("children", [{"id": 1}], "running", [{"id": 1}], "1 of its 1"),
}


def definitions_of(stored_format):
    return DEFINITIONS + (SECOND_DEFINITIONS if stored_format > 1 else [])


def runs_of(stored_format):
    return RUNS | (SECOND_RUNS if stored_format > 1 else {})


def make_worker(nats, *, is_mended):
    worker = Worker(nats=nats, shutdown_timeout=0)

    @worker.task
    async def echo(value):
        return value

    @worker.task
    async def count(ctx: TaskContext):
        return ctx.continue_loop(ctx.iteration) if ctx.iteration < 2 else ctx.iteration

    @worker.task
    async def plan(number):
        return {"number": number, "steps": [{"id": "planned", **ECHO}]}

    @worker.task
    async def flaky(plan, ctx: TaskContext):
        if ctx.attempt == 1:
            raise ConnectionError("not yet")
        return plan["number"]

    @worker.task
    async def fragile(value):
        if not is_mended:
            raise PermanentError("broken")
        return value

    if is_mended:
        worker.task("late")(echo)
    return worker
