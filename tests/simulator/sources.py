"""Adds sources, conditions and the newer settings of maps to random workflows."""


def add_to_workflow(dice, document, children):
    ids = add_to_steps(dice, document["steps"], children)
    if dice.chance(40):
        document["output"] = _input(dice, ids)
    for entry in document.get("cancel_on", ()):
        entry["compensate"] = dice.chance(60)


def add_to_steps(dice, steps, children):
    """Returns the ids that a source may name."""
    aux = {step.get(key) for step in steps for key in ("on_failure", "compensate")}
    ids = []
    for step in steps:
        if "retry" in step and dice.chance(40):
            step["retry"]["jitter"] = dice.pick(0.2, 0.9)
        if step["id"] in aux:
            if dice.chance(40):
                step["input"] = {"call": "failure", "more": _source(dice, ids)}
            continue
        if dice.chance(30):
            step["when"] = _condition(dice, ids)
        if step.get("type") == "map":
            _add_to_map(dice, step, ids, children)
        elif dice.chance(40):
            step["input"] = _input(dice, ids)
        ids.append(step["id"])
    return ids


def _add_to_map(dice, step, ids, children):
    config = step["config"]
    if dice.chance(40):
        lists = [f"step.{each}.output" for each in ids if each.startswith("list")]
        config["items"] = [*lists[-1:], {"value": [{"by": 1}, {"by": 2}, 3, {"by": 4}, {"by": 5}]}]
    if dice.chance(50):
        own = dice.pick("item", "item.by", ["item.by", _reference(dice, ids)])
        step["input"] = {"own": own, "shared": _source(dice, ids)}
    if dice.chance(40):
        config["errors"] = "collect"
    if dice.chance(50):
        config["concurrency"] = dice.pick(1, 2)
    if children and dice.chance(35):
        config["workflow"] = dice.pick(*children)
        for key in ("task", "retry", "timeout", "max_task_concurrency", "rate_limit"):
            step.pop(key, None)


def _input(dice, ids):
    if dice.chance(50):
        return _source(dice, ids)
    return {name: _source(dice, ids) for name in ("key", "Other")}


def _source(dice, ids):
    if dice.chance(50):
        return [_reference(dice, ids), dice.pick({"value": None}, 7, "input", _reference(dice, ids))]
    return _reference(dice, ids)


def _reference(dice, ids):
    root = f"step.{dice.pick(*ids)}.output" if ids and dice.chance(75) else "input"
    return root + (dice.pick(".by", ".key", ".0", ".0.by") if dice.chance(25) else "")


def _condition(dice, ids):
    if dice.chance(15):
        return {"not": _condition(dice, ids)}
    if dice.chance(20):
        return {dice.pick("all", "any"): [_condition(dice, ids), _condition(dice, ids)]}
    if ids and dice.chance(50):
        flag = f"step.{dice.pick(*ids)}.output.skip"
        return [flag, dice.chance(70)] if dice.chance(70) else flag
    if dice.chance(15):
        return {"left": _source(dice, ids), "op": dice.pick("!=", "=="), "right": _source(dice, ids)}
    op, value = dice.pick(("<=", 1), (">", 1), ("!=", None), ("in", [1, 3]), ("==", 2.0), ("<", "2"))
    return {"left": ["input.key", 1], "op": op, "value": value}
