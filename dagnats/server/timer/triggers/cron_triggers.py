"""Cron triggers. A run's id derives from its tick, so a tick that is fired again starts nothing.

The last tick is stored as well, since its run may be removed.
"""

import contextlib
import logging
from dataclasses import dataclass

from dagnats.client.firing import Firer
from dagnats.definition import cron
from dagnats.definition.triggers import Cron, Trigger
from dagnats.errors import InvalidInput, NotFound
from dagnats.protocol.names import derived_id
from dagnats.protocol.times import DAY, MINUTE, format_time, parse_time
from dagnats.server.timer.triggers.earlier_firings import EarlierFirings
from dagnats.server.timer.triggers.job_scheduler import JobScheduler
from dagnats.store.store import Store
from dagnats.store.triggers import TriggerStore, last_tick_key

log = logging.getLogger(__name__)

MAX_BACKFILL = 100
GRACE_NS = MINUTE  # without backfill, how late the last missed tick still fires: enough for a restart


@dataclass(slots=True)
class _Schedule:
    trigger: Trigger
    cron: Cron
    done_ns: int  # no tick up to here is owed
    resumed: bool = False  # `done_ns` takes the stored progress into account

    def next_tick(self, after_ns: int) -> int | None:
        return cron.next_after(self.cron.expression, after_ns, self.cron.timezone)


class CronTriggers:
    def __init__(self, store: Store, firer: Firer, earlier: EarlierFirings) -> None:
        self._earlier = earlier
        self._clock, self._firer, self._state = store.clock, firer, TriggerStore(store).state
        self._schedules: dict[str, _Schedule] = {}
        self._scheduler = JobScheduler(store.clock, self._catch_up)

    async def run(self) -> None:
        await self._scheduler.run()

    def set(self, trigger_id: str, trigger: Trigger | None, since_ns: int) -> None:
        old = self._schedules.get(trigger_id)
        if trigger is None or trigger.cron is None:
            self._schedules.pop(trigger_id, None)
            self._scheduler.forget(trigger_id)
        elif old and old.cron.schedule == trigger.cron.schedule:
            old.trigger, old.cron = trigger, trigger.cron
        else:
            self._schedules[trigger_id] = _Schedule(trigger, trigger.cron, since_ns)
            self._scheduler.wake(trigger_id, self._clock.now_ns())

    async def _catch_up(self, trigger_id: str) -> None:
        if (schedule := self._schedules.get(trigger_id)) is None:
            return
        now_ns = self._clock.now_ns()
        if schedule.cron.backfill:
            upcoming = await self._fire_all(schedule, now_ns)
        else:
            upcoming = await self._fire_last(schedule, now_ns)
        if upcoming is not None:
            self._scheduler.wake(trigger_id, upcoming)

    async def _fire_last(self, schedule: _Schedule, now_ns: int) -> int | None:
        last, tick = None, schedule.next_tick(max(schedule.done_ns, now_ns - GRACE_NS))
        while tick is not None and tick <= now_ns:
            last, tick = tick, schedule.next_tick(tick)
        if last is not None:
            await self._resume(schedule)
            if last > schedule.done_ns:
                await self._fire(schedule, last)
                await self._advance(schedule, last)
        return tick

    async def _fire_all(self, schedule: _Schedule, now_ns: int) -> int | None:
        await self._resume(schedule)
        fired = 0
        while (tick := schedule.next_tick(schedule.done_ns)) is not None and tick <= now_ns:
            if not self._is_current(schedule):
                return None
            if fired < MAX_BACKFILL:
                await self._fire(schedule, tick)
                await self._advance(schedule, tick)
                fired += 1
            else:
                reason = f"backfill stopped after {fired} ticks: none fires until {format_time(now_ns)}"
                await self._firer.skip(schedule.trigger, _id_of(schedule, tick), tick, reason)
                await self._advance(schedule, now_ns)
        return tick

    async def _resume(self, schedule: _Schedule) -> None:
        if not schedule.resumed and (entry := await self._state.get(last_tick_key(schedule.trigger.id))):
            try:
                done_ns = parse_time(entry.value.decode())
                if not 0 <= done_ns <= self._clock.now_ns() + DAY:
                    raise ValueError(f"{entry.value[:40]!r} is out of range")
                schedule.done_ns = done_ns
            except ValueError as error:
                log.warning("the last tick of %s is unreadable and ignored: %s", schedule.trigger.id, error)
        schedule.resumed = True

    async def _fire(self, schedule: _Schedule, tick: int) -> None:
        run_id = _id_of(schedule, tick)
        if run_id not in await self._earlier.run_ids(schedule.trigger.id, tick):
            with contextlib.suppress(InvalidInput, NotFound):
                await self._firer.fire(schedule.trigger, run_id, tick)

    async def _advance(self, schedule: _Schedule, done_ns: int) -> None:
        schedule.done_ns = done_ns
        if self._is_current(schedule):
            await self._state.put(last_tick_key(schedule.trigger.id), format_time(done_ns).encode())

    def _is_current(self, schedule: _Schedule) -> bool:
        return self._schedules.get(schedule.trigger.id) is schedule


def _id_of(schedule: _Schedule, tick: int) -> str:
    return derived_id("cron", schedule.trigger.id, str(tick))
