"""Random workflows of every step type, and what their tasks may answer."""

from dagnats.definition.parsing import parse_definition
from dagnats.protocol import events, wire
from tests.simulator.sources import add_to_steps, add_to_workflow

EVENT = "ping"
_TYPES = ("normal",) * 6 + ("map", "map", "agent_loop", "agent_loop", "planner", "planner", "agent")
_TYPES += ("sleep", "wait_for_event", "approval", "sub_workflow", "respond")
_LIST_LENGTHS = (2, 0, 1, 3, 6)
_HANDLERS = ("mend", "undo", "either")
_MATCH = {"left": "key", "op": "eq", "right": "input.key"}


def random_workflow(dice, name, children=(), max_steps=7, *, sources=False):
    """Without `sources` it has only what the first release knows."""
    steps = _steps(dice, 1 + dice.below(max_steps), lambda: dice.pick(*_TYPES), children)
    document = {"name": name, "steps": steps}
    if dice.chance(15):
        document["timeout"] = _duration(dice)
    if dice.chance(20):
        document["sticky"] = dice.pick("soft", "hard")
        if document["sticky"] == "hard":
            document.setdefault("timeout", "40s")
    if dice.chance(30):
        document["concurrency"] = dice.pick(
            {"max_steps": 1}, {"max_steps": 2}, {"max_runs": 1}, {"max_runs": 2, "max_steps": 2}
        )
    if dice.chance(10):
        document["singleton"] = {"mode": dice.pick("skip", "cancel")}
    if dice.chance(10):
        document["cancel_on"] = [{"event": EVENT, "match": _MATCH}]
    if dice.chance(5):
        document["output_schema"] = {"type": "object"}
    if sources:
        add_to_workflow(dice, document, children)
    return parse_definition(document)


def random_saga(dice, name):
    """Quick steps side by side, so that one fails just as workers take the others."""
    steps = [{"id": f"s{index}", "task": "work", "compensate": "undo"} for index in range(3 + dice.below(6))]
    undo = {"id": "undo", "task": "work", "retry": {"max_attempts": 3, "initial_delay": "50ms"}}
    return parse_definition({"name": name, "steps": [*steps, undo]})


def random_line(dice, name):
    """Steps one after another, of a few types, most of which can be in a chain."""
    steps, is_saga = [], dice.chance(50)
    for index in range(dice.pick(2, 4, 6, 18)):
        task_type = dice.pick("work", "work", "other", "third")
        step = _task(dice, task_type) if dice.chance(50) else {"task": task_type}
        step |= {"id": f"s{index}", "depends_on": [f"s{index - 1}"] if index else []}
        if is_saga and dice.chance(50):
            step["compensate"] = "undo"
        elif dice.chance(15):
            step["on_failure"] = "mend"
        steps.append(step)
    named = {step.get(key) for step in steps for key in ("on_failure", "compensate")}
    steps += [{"id": each, **_task(dice, "work")} for each in _HANDLERS if each in named]
    timeout = {"timeout": _duration(dice)} if dice.chance(15) else {}
    return parse_definition({"name": name, "steps": steps, **timeout})


def task_types_of(graphs):
    """A task's type tells its worker what kind of answer fits. A plan's steps are of the type `work`."""
    return sorted({"work", *(node.step.task for graph in graphs for node in graph.nodes.values())} - {""})


def random_input(dice):
    return wire.encode(dice.pick({"key": 1, "nap": 300}, {"key": 2}, [1, 2, 3]))


def random_result(dice, task_type, task, *, failures=15, padding=0, sources=False):
    """The type and payload of a result. No two attempts give the same output."""
    if dice.chance(failures):
        kind = dice.pick(wire.RETRIABLE, wire.RETRIABLE, wire.NON_RETRIABLE, wire.RETRY_AFTER)
        return events.STEP_FAILED, wire.Failure("it broke", kind, 500)
    if dice.chance(60 if task_type == "loop" else 1):
        return events.STEP_CONTINUE, {"iteration": task.iteration}
    if task_type == "plan":
        steps = _steps(dice, dice.below(4), lambda: "normal", ())
        if sources:
            add_to_steps(dice, steps, ())
        return events.STEP_COMPLETED, "no plan" if dice.chance(10) else {"steps": steps}
    output = {"by": f"{task.step_id}/{task.attempt}/{task.iteration}", "skip": dice.chance(50)}
    if task_type == "list":
        return events.STEP_COMPLETED, [output] * dice.pick(*_LIST_LENGTHS)
    return events.STEP_COMPLETED, output | ({"padding": "x" * padding} if padding else {})


def _steps(dice, count, pick_type, children):
    steps, is_saga = [], dice.chance(35)
    for index in range(count):
        step = {"id": f"s{index}", "type": pick_type()}
        parents = [earlier for earlier in steps if dice.chance(40)]
        if step["type"] == "map":
            if not dice.chance(15):
                depends_on = [parent["id"] for parent in parents]
                steps.append({"id": f"list{index}", "task": "list", "depends_on": depends_on})
                parents.append(steps[-1])
            parents = parents[-1:]
        step["depends_on"] = [parent["id"] for parent in parents]
        if parents and dice.chance(15):
            step["skip_if"] = {"step_id": parents[0]["id"], "field": "skip", "op": "==", "value": True}
        if dice.chance(20):
            step["on_failure"] = dice.pick("mend", "either")
        if is_saga and dice.chance(60):
            step["compensate"] = dice.pick("undo", "either")
        steps.append(step | _settings(dice, step["type"], children))
    named = {step.get(key) for step in steps for key in ("on_failure", "compensate")}
    return steps + [{"id": name, **_task(dice, "work")} for name in _HANDLERS if name in named]


def _settings(dice, step_type, children):
    match step_type:
        case "map":
            return _task(dice, dice.pick("work", "list")) | {"config": {"max_items": dice.pick(10, 10, 3)}}
        case "agent_loop":
            config = {"max_iterations": dice.pick(5, 2)}
            config |= {key: _duration(dice) for key in ("loop_delay", "max_duration") if dice.chance(30)}
            return _task(dice, "loop") | {"config": config}
        case "planner":
            return _task(dice, "plan") | {"config": {"max_steps": 6}}
        case "sleep":
            others = {"until_input_path": "nap"}, {"cron": "* * * * *"}
            return {"config": dice.pick(*others) if dice.chance(40) else {"duration": _duration(dice)}}
        case "wait_for_event":
            return {"config": {"event": EVENT, "match": _MATCH, "timeout": _duration(dice)}}
        case "approval":
            return {"config": {"subject": "reviews", "timeout": _duration(dice)}}
        case "sub_workflow":
            child = dice.pick(*children) if children and not dice.chance(10) else "unknown"
            return {"config": {"workflow": child, "detach": dice.chance(25)}}
        case "respond":
            return {"config": {"body_from": "by"} if dice.chance(30) else {}}
    return _task(dice, "work")


def _task(dice, task_type):
    step = {"task": task_type}
    if dice.chance(55):
        step["retry"] = {"max_attempts": dice.pick(1, 2, 3), "initial_delay": _duration(dice)}
    if dice.chance(25):
        step["timeout"] = _duration(dice)
    if dice.chance(15):
        step["max_task_concurrency"] = dice.pick(1, 2)
    if dice.chance(8):
        step["rate_limit"] = {"limit": 5, "period": "1s"}
    return step


def _duration(dice):
    """On both sides of the checkpoint interval, the local timers' horizon and the duplicate window."""
    return dice.pick("1s", "50ms", "300ms", "3s", "4500ms", "8s", "15s")
