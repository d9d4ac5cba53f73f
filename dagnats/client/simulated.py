"""How a client that a handler uses inside a `Simulation` reaches that, and never a server."""

from collections.abc import Callable
from contextvars import ContextVar
from datetime import datetime
from typing import TypeAlias

from dagnats.client.targets import Delay, Target
from dagnats.definition.labels import Labels
from dagnats.errors import DagNatsError

# Given a target, its input, an idempotency key, labels, a delay and a time, it returns the run's id.
Start: TypeAlias = Callable[[Target, bytes, str, Labels | None, Delay | None, datetime | None], str]

simulated_start: ContextVar[Start | None] = ContextVar("simulated_start", default=None)


def refusal() -> DagNatsError:
    return DagNatsError(
        "inside a Simulation, a handler's client can only start runs: "
        "replace this handler with sim.replace, or test it on a TemporaryServer"
    )
