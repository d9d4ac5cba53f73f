"""A rolling upgrade, as the manual describes it: one node at a time, and the workers and clients not yet."""

import asyncio
from collections.abc import Callable

from dagnats.protocol.versions import FIRST_RULES, LATEST_RULES
from tests.chaos.load import Load
from tests.chaos.rig import HTTP_WORKERS, NODES, Rig

FIRST_RELEASE = "20e75d4"
_SPREAD = 3.0  # for every process to learn of the switch


async def upgrade(rig: Rig, load: Load, seconds: float, say: Callable[[str], None]) -> None:
    """The load meets each mix of releases for an equal part of `seconds`."""
    part = seconds / (len(NODES) + 1)
    load.rules = FIRST_RULES
    for name, http_worker in zip(NODES, HTTP_WORKERS, strict=True):
        await asyncio.sleep(part)
        if name == NODES[-1]:
            load.rules = None
        say(f"upgrade {name}")
        # The first release's bridge gives back the tasks that its workers are running, and they run twice.
        await rig.stop(http_worker)
        await rig.stop(name)
        rig.of_older_release.remove(name)
        rig.start(name)
        rig.start(http_worker)
        await rig.lab.until(rig.nodes_are_ready, "the nodes", pause=0.2)
    await rig.rules_are_latest()
    say(f"the store has switched to rules {LATEST_RULES}")
    await asyncio.sleep(_SPREAD)
    load.rules = LATEST_RULES
    await asyncio.sleep(part)
