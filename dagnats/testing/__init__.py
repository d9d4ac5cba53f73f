"""For testing workflows: a `Simulation` in one process and in virtual time, or a real `TemporaryServer`."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dagnats.server.supervisor.temporary import TemporaryServer
    from dagnats.testing.engine import Stuck
    from dagnats.testing.run import SimulatedRun
    from dagnats.testing.simulation import Simulation

__all__ = ["SimulatedRun", "Simulation", "Stuck", "TemporaryServer"]

# Loaded on first use, since pytest imports `plugin` wherever DagNats is installed.
_HOMES = {
    "SimulatedRun": "dagnats.testing.run",
    "Simulation": "dagnats.testing.simulation",
    "Stuck": "dagnats.testing.engine",
    "TemporaryServer": "dagnats.server.supervisor.temporary",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'dagnats.testing' has no attribute {name!r}")
        return getattr(import_module(_HOMES[name]), name)
