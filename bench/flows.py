"""The workflow definitions that several scenarios use. Their tasks are those of `bench.worker`."""

from typing import Any

from bench.workloads import REAL_RETRIES, REAL_TIMEOUT_SECONDS

Definition = dict[str, Any]

APART_TYPES = ("even", "odd")  # each has a worker of its own


def chain(name: str, steps: int, task: str = "work", **step_fields: object) -> Definition:
    links = [
        {"id": f"s{n}", "task": task, "depends_on": [f"s{n - 1}"] if n else [], **step_fields}
        for n in range(steps)
    ]
    return {"name": name, "steps": links}


def apart_chain(name: str, steps: int) -> Definition:
    """No worker has the handlers of two steps in a row, so each step goes through its queue."""
    definition = chain(name, steps)
    for number, step in enumerate(definition["steps"]):
        step["task"] = APART_TYPES[number % 2]
    return definition


def real_chain(name: str, steps: int) -> Definition:
    retry = {"max_attempts": REAL_RETRIES, "strategy": "exponential", "initial_delay": "1s"}
    return chain(name, steps, "slow", retry=retry, timeout=f"{REAL_TIMEOUT_SECONDS}s")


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
