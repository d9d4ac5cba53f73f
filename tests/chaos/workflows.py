"""The workflows of the load, and how each of their runs must end.

A run's input is `{"n": N}`, with a number of its own. Tasks add their step's id to a `trail`, so an output
shows which steps made it and in what order. Some also have an effect, which they enter in the ledger.
"""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from typing import Any

Json = dict[str, Any]

MAX_RUNS = 3
MAX_TASKS = 4
RATE_LIMIT, RATE_SECONDS = 3, 2
TRIGGER_EVENT, WAITED_EVENT = "ordered", "paid"
APPROVAL = "review"
BACKFILLED = "backfilled"
SCHEDULED = (BACKFILLED, "ticked")  # by cron, with and without `backfill`
TICK_SECONDS = 2
WIDE_ITEMS = 70  # enough to travel in batches
ORDER_LINES, REFUSED_LINE = 6, 3
LOOP_ROUNDS = 7
CHAT_TOPIC, CHAT_MESSAGES = "said", 4
HOLDING = "holding"  # the state of a function that has something to undo


@dataclass(frozen=True)
class Flow:
    definition: Json
    output: Callable[[int], object]
    share: int  # of the starts
    status: str = "completed"
    # Of those with a limit on how many are under way at once: the limit, and whether it is on the run.
    slots: int = 0
    slot_is_for_run: bool = False
    effects: tuple[str, ...] = ()
    possible_effects: tuple[str, ...] = ()  # those that race a failure
    is_undone: bool = False
    needs_corrected_rules: bool = False
    needs_new_workers: bool = False
    is_function: bool = False  # its workers register it
    called_child: str = ""

    @property
    def name(self) -> str:
        return str(self.definition["name"])

    @property
    def child(self) -> str:
        steps = self.definition["steps"]
        children = (step["config"]["workflow"] for step in steps if step.get("type") == "sub_workflow")
        return next(children, self.called_child)


def marked(n: int, *trail: str) -> Json:
    return {"n": n, "trail": list(trail)}


def tick_of(firing: Json) -> int:
    """The `n` of a run that cron started."""
    return int(datetime.fromisoformat(firing["timestamp"]).timestamp())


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
_REVIEW = _step(APPROVAL, "approval", subject="reviews", timeout="1h")


def _with(definition: Json, *steps: Json) -> Json:
    return definition | {"steps": [*definition["steps"], *steps]}


def _charge(step_id: str, task: str = "charge", **settings: object) -> Json:
    return _task(step_id, task, compensate="undo", **settings)


def _branches(name: str, compensator: str) -> Json:
    """When `fail` does, the other branches are done, running or queued: few can run `scarce` at once."""
    return _with(
        _line(name, _charge("a"), _task("fail", "refuse")),
        _charge("b", depends_on=["a"]),
        *(_charge(step_id, "scarce", depends_on=["a"]) for step_id in "cde"),
        _task("undo", compensator),
    )


_SAGAS = (
    Flow(
        _with(
            _line(
                "saga",
                _task("a", "charge", compensate="undo-a"),
                _task("b", "charge", compensate="undo-b"),
                _task("c", "refuse"),
            ),
            _task("undo-a", "refund"),
            _task("undo-b", "refund"),
        ),
        lambda _: None,
        share=2,
        status="compensated",
        effects=("a", "b"),
        is_undone=True,
    ),
    *(
        Flow(
            _branches(name, compensator),
            lambda _: None,
            share=2,
            status="compensated",
            effects=("a",),
            possible_effects=tuple("bcde"),
            is_undone=True,
            needs_corrected_rules=True,
            needs_new_workers=compensator == "refund_from_checkpoint",
        )
        for name, compensator in (("branches", "refund"), ("checkpoints", "refund_from_checkpoint"))
    ),
    Flow(
        _with(
            _line("parent-saga", _charge("a"), _step("child", "sub_workflow", workflow="child-saga")),
            _task("fail", "refuse", depends_on=["a"]),
            _task("undo", "refund"),
        ),
        lambda _: None,
        share=2,
        status="compensated",
        effects=("a",),
        is_undone=True,
        needs_corrected_rules=True,
    ),
    Flow(
        _with(
            _line("child-saga", _charge("x"), _charge("y"), _step("long", "sleep", duration="1h")),
            _task("undo", "refund"),
        ),
        lambda _: None,
        share=0,
        status="cancelled",
        possible_effects=("x", "y"),
        is_undone=True,
        needs_corrected_rules=True,
    ),
    Flow(
        _with(
            _line("map-saga", _charge("a"), _task("lines", "order"), _charge("each", type="map")),
            _task("undo", "refund"),
        ),
        lambda _: None,
        share=2,
        status="compensated",
        effects=("a",),
        possible_effects=tuple(f"each.{line}" for line in range(ORDER_LINES) if line != REFUSED_LINE),
        is_undone=True,
        needs_corrected_rules=True,
    ),
)


def _function(name: str, output: Callable[[int], object], share: int = 2, **expected: Any) -> Flow:
    return Flow(
        _line(name),
        output,
        share,
        needs_corrected_rules=True,
        needs_new_workers=True,
        is_function=True,
        **expected,
    )


_FUNCTIONS = (
    _function(
        "fn-loop", lambda n: marked(n, "looped"), effects=tuple(f"round-{i}" for i in range(LOOP_ROUNDS))
    ),
    _function("fn-race", lambda n: marked(n, "raced")),
    _function(
        "fn-parent",
        lambda n: marked(n, "linger", "mark"),
        effects=("before", "after"),
        called_child="fn-child",
    ),
    _function("fn-child", lambda n: marked(n, "linger"), share=0, effects=("inside",)),
    _function(
        "fn-chat",
        lambda _: list(range(CHAT_MESSAGES)),
        effects=tuple(f"reply-{i}" for i in range(CHAT_MESSAGES)),
    ),
    _function("fn-saga", lambda n: marked(n, "refuse"), effects=("hold",), is_undone=True),
    _function("fn-cancelled", lambda _: None, status="cancelled", effects=("hold",), is_undone=True),
)

_FLOWS = (
    Flow(_line("chain", *map(_task, "abcde")), lambda n: marked(n, *"abcde"), share=6),
    # Slow enough for a fault to hit a worker that has gone on to other types.
    Flow(
        _line("mixed-chain", _task("a"), _task("b", "linger"), _task("c", "charge"), _task("d", "charge")),
        lambda n: marked(n, *"abcd"),
        share=3,
        effects=("c", "d"),
    ),
    Flow(
        _line("map", _task("a", "split"), _task("each", type="map")),
        lambda n: _items(n, "each"),
        share=2,
    ),
    Flow(
        _line("wide-map", _task("a", "spread"), _task("each", "book", type="map")),
        lambda n: [marked(n, "each") | {"item": item} for item in range(WIDE_ITEMS)],
        share=2,
        effects=tuple(f"each.{item}" for item in range(WIDE_ITEMS)),
    ),
    *_SAGAS,
    *_FUNCTIONS,
    Flow(
        _with(_line("approved", _charge("a"), _REVIEW, _charge("b")), _task("undo", "refund")),
        lambda n: marked(n, "b"),
        share=1,
        effects=("a", "b"),
    ),
    Flow(
        _with(
            _line(
                "rejected",
                _task("a", "charge"),
                _REVIEW | {"on_failure": "tell"},
                _task("b", "charge"),
                _task("c", "charge"),
            ),
            _task("tell"),
        ),
        lambda _: None,
        share=1,
        effects=("a",),
        needs_corrected_rules=True,
    ),
    Flow(
        _line("singleton", _task("a", "scarce"), singleton={"mode": "skip"}),
        lambda n: marked(n, "a"),
        share=2,
        slots=1,
        slot_is_for_run=True,
        effects=("a",),
    ),
    Flow(
        _line("sticky", *(_task(step_id, "charge") for step_id in "abc"), sticky="soft"),
        lambda n: marked(n, *"abc"),
        share=2,
        effects=tuple("abc"),
    ),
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
    *(Flow(_line(name, _task("a", "tick")), lambda n: marked(n, "a"), share=0) for name in SCHEDULED),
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
WORKER_STEP_TYPES = sorted(
    {step["task"] for flow in _FLOWS for step in flow.definition["steps"] if "task" in step}
)
