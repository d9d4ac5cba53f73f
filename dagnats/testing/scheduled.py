"""A run of a simulation that starts later."""

from dataclasses import dataclass
from typing import Any

from dagnats.client.payloads import ABSENT
from dagnats.core.state import CANCELLED, PENDING
from dagnats.errors import Conflict, RunFailed
from dagnats.testing.clock import Alarm, Duration, nanoseconds
from dagnats.testing.run import SimulatedRun


@dataclass
class Schedule:
    alarm: Alarm
    cancelled: bool = False


class ScheduledRun(SimulatedRun):
    schedule: Schedule

    @property
    def _has_started(self) -> bool:
        return self.id in self._engine.runs

    async def result(self, *, type: Any = ABSENT, timeout: Duration | None = None) -> Any:
        engine = self._engine
        limit = None if timeout is None else engine.clock.now + nanoseconds(timeout)
        if self.schedule.cancelled:
            raise RunFailed(self.id, CANCELLED, "")
        await engine.run_until(limit, lambda: self._has_started)
        if not self._has_started:
            raise TimeoutError(f"run {self.id} is still pending: it has not reached its time")
        return await super().result(
            type=type, timeout=None if limit is None else f"{limit - engine.clock.now}ns"
        )

    async def status(self) -> str:
        if self._has_started:
            return await super().status()
        return CANCELLED if self.schedule.cancelled else PENDING

    async def cancel(self, *, compensate: bool = False, force: bool = False) -> None:
        if self._has_started:
            await super().cancel(compensate=compensate, force=force)
        elif self.schedule.cancelled:
            raise Conflict(f"run {self.id} has already finished: it is cancelled")
        else:
            self.schedule.cancelled = True
            self.schedule.alarm.cancel()
