"""The workflow definitions that several scenarios use. Their tasks are those of `bench.worker`."""

from typing import Any

Definition = dict[str, Any]


def chain(name: str, steps: int, task: str = "work", **step_fields: object) -> Definition:
    links = [
        {"id": f"s{n}", "task": task, "depends_on": [f"s{n - 1}"] if n else [], **step_fields}
        for n in range(steps)
    ]
    return {"name": name, "steps": links}


def named_chain(name: str, steps: int) -> Definition:
    """Each step builds its input from two fields of the run's, and one of the output before it."""
    definition = chain(name, steps)
    for number, step in enumerate(definition["steps"]):
        before = f"step.s{number - 1}.output" if number else "input"
        step["input"] = {"id": "input.id", "n": f"{before}.n", "pad": "input.pad"}
    return definition


MAP_OF_CHILDREN: Definition = {
    "name": "children",
    "steps": [{"id": "each", "type": "map", "config": {"workflow": "chain1", "max_items": 100_000}}],
}
MAP: Definition = {
    "name": "map",
    "steps": [{"id": "each", "type": "map", "task": "work", "config": {"max_items": 100_000}}],
}
STANDARD = (*(chain(f"chain{steps}", steps) for steps in (1, 3, 10)), MAP)
