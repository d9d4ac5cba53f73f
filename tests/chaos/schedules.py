"""The cron triggers that tick beside the load."""

import contextlib
import time

from bench.lab import BenchError
from dagnats.errors import Unavailable
from dagnats.protocol.times import SECOND
from tests.chaos.history import read_history
from tests.chaos.rig import Rig
from tests.chaos.workflows import BACKFILLED, SCHEDULED, TICK_SECONDS, TRIGGER_EVENT


async def start_schedules(rig: Rig) -> int:
    """Returns the time after which every tick is owed."""
    for name in SCHEDULED:
        cron = {"expression": f"*/{TICK_SECONDS} * * * * *", "backfill": name == BACKFILLED}
        trigger = {"id": name, "workflow_id": name, "cron": cron}
        async with rig.http.post(f"{rig.http_urls[0]}/triggers", json=trigger) as answer:
            if not answer.ok:
                raise BenchError(f"status {answer.status}: {await answer.text()}")
    return time.time_ns()


async def end_schedules(rig: Rig, until_ns: int) -> None:
    """Deletes the triggers once the backfill has come as far as `until_ns`."""

    async def has_caught_up() -> bool:
        with contextlib.suppress(Unavailable):
            runs = (await read_history(rig.store, [], TRIGGER_EVENT)).runs
            ticks = (run.n for run in runs if run.has_start and run.workflow == BACKFILLED)
            return max(ticks, default=0) * SECOND >= until_ns
        return False

    async def are_deleted() -> bool:
        for name in SCHEDULED:
            async with rig.http.delete(f"{rig.http_urls[0]}/triggers/{name}") as answer:
                if not answer.ok and answer.status != 404:
                    return False
        return True

    await rig.lab.until(has_caught_up, "the schedule to catch up", pause=2)
    await rig.lab.until(are_deleted, "the triggers to be deleted", pause=0.5)
