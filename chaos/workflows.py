"""The workflows of the load, and how each of their runs must end.

A run's input is `{"n": N}`, with a number of its own. Tasks add their step's id to a `trail`, so an output
shows which steps made it and in what order.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

Json = dict[str, Any]

MAX_RUNS = 3
MAX_TASKS = 4
RATE_LIMIT, RATE_SECONDS = 3, 2
TRIGGER_EVENT, WAITED_EVENT = "ordered", "paid"


@dataclass(frozen=True)
class Flow:
    definition: Json
    output: Callable[[int], object]
    share: int  # of the starts
    status: str = "completed"
    # Of those with a limit on how many are under way at once: the limit, and whether it is on the run.
    slots: int = 0
    slot_is_for_run: bool = False

    @property
    def name(self) -> str:
        return str(self.definition["name"])


def marked(n: int, *trail: str) -> Json:
    return {"n": n, "trail": list(trail)}


def item_count(n: int) -> int:
    return 60 if n % 10 == 0 else n % 7


def _line(name: str, *steps: Json, **settings: object) -> Json:
    """Steps that run one after another."""
    linked = [step | {"depends_on": [steps[i - 1]["id"]] if i else []} for i, step in enumerate(steps)]
    return {"name": name, "steps": linked, **settings}


def _task(step_id: str, task: str = "mark", **settings: object) -> Json:
    return {"id": step_id, "task": task, **settings}


def _step(step_id: str, kind: str, **config: object) -> Json:
    return {"id": step_id, "type": kind, "config": config}


def _items(n: int, *trail: str) -> list[Json]:
    return [marked(n, *trail) | {"item": item} for item in range(item_count(n))]


_MATCH = {"left": "n", "op": "eq", "right": "input.n"}
_SAGA = _line("saga", _task("a", compensate="undo-a"), _task("b", compensate="undo-b"), _task("c", "refuse"))
_SAGA["steps"] += [_task("undo-a", "undo"), _task("undo-b", "undo")]

_FLOWS = (
    Flow(_line("chain", *map(_task, "abcde")), lambda n: marked(n, *"abcde"), share=6),
    Flow(
        _line("map", _task("a", "split"), _task("each", type="map")),
        lambda n: _items(n, "each"),
        share=2,
    ),
    Flow(_SAGA, lambda _: None, share=2, status="compensated"),
    Flow(
        _line("retry", _task("a", "flaky", retry={"max_attempts": 2, "initial_delay": "1s"}), _task("b")),
        lambda n: marked(n, "a", "b"),
        share=1,
    ),
    # The orchestrator fires a short timer itself, and stores a long one for the timer process.
    Flow(
        _line(
            "sleep",
            _step("short", "sleep", duration="300ms"),
            _task("a"),
            _step("long", "sleep", duration="5s"),
            _task("b"),
        ),
        lambda n: marked(n, "a", "b"),
        share=2,
    ),
    Flow(
        _line(
            "wait",
            _task("a"),
            _step("paid", "wait_for_event", event=WAITED_EVENT, match=_MATCH, timeout="1h", lookback="1h"),
            _task("b"),
        ),
        lambda n: marked(n, "b"),
        share=2,
    ),
    Flow(
        _line("parent", _task("a"), _step("child", "sub_workflow", workflow="child"), _task("b")),
        lambda n: marked(n, "a", "x", "y", "b"),
        share=2,
    ),
    Flow(_line("child", _task("x"), _task("y")), lambda n: marked(n, "a", "x", "y"), share=0),
    Flow(
        _line(
            "triggered",
            _task("a", "unwrap"),
            triggers=[{"id": "on-order", "subject": {"subject": f"event.{TRIGGER_EVENT}"}}],
        ),
        lambda n: marked(n, "a"),
        share=2,
    ),
    Flow(
        _line("cancelled", _task("a"), _step("long", "sleep", duration="1h"), timeout="2h"),
        lambda _: None,
        share=1,
        status="cancelled",
    ),
    Flow(
        _line("max-runs", _task("a", "linger"), concurrency={"max_runs": MAX_RUNS}),
        lambda n: marked(n, "a"),
        share=2,
        slots=MAX_RUNS,
        slot_is_for_run=True,
    ),
    Flow(
        _line(
            "max-tasks",
            _task("a", "split"),
            _task("each", "limited", type="map", max_task_concurrency=MAX_TASKS),
        ),
        lambda n: _items(n, "each"),
        share=1,
        slots=MAX_TASKS,
    ),
    Flow(
        _line("rate", _task("a", "rated", rate_limit={"limit": RATE_LIMIT, "period": f"{RATE_SECONDS}s"})),
        lambda n: marked(n, "a"),
        share=2,
    ),
)
FLOWS = {flow.name: flow for flow in _FLOWS}
TASK_TYPES = sorted({step["task"] for flow in _FLOWS for step in flow.definition["steps"] if "task" in step})
