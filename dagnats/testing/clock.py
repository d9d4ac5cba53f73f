"""Virtual time."""

import heapq
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import timedelta

from dagnats.errors import InvalidInput
from dagnats.protocol.times import SECOND, parse_duration

Duration = float | timedelta | str


@dataclass(order=True, slots=True)
class Alarm:
    due: int
    number: int
    callback: Callable[[], None] | None = field(compare=False)

    def cancel(self) -> None:
        self.callback = None


class Clock:
    """In nanoseconds. It stands still until it is moved."""

    def __init__(self, now: int) -> None:
        self.now = now
        self._alarms: list[Alarm] = []
        self._numbers = itertools.count()

    def call_at(self, due: int, callback: Callable[[], None]) -> Alarm:
        alarm = Alarm(due, next(self._numbers), callback)
        heapq.heappush(self._alarms, alarm)
        return alarm

    def next_due(self) -> int | None:
        while self._alarms and self._alarms[0].callback is None:
            heapq.heappop(self._alarms)
        return self._alarms[0].due if self._alarms else None

    def move_to(self, instant: int) -> None:
        self.now = max(self.now, instant)
        while self._alarms and self._alarms[0].due <= self.now:
            if callback := heapq.heappop(self._alarms).callback:
                callback()


def nanoseconds(duration: Duration) -> int:
    if isinstance(duration, str):
        try:
            return parse_duration(duration)
        except ValueError as error:
            raise InvalidInput(str(error)) from None
    seconds = duration.total_seconds() if isinstance(duration, timedelta) else duration
    if not 0 <= seconds < math.inf:
        raise InvalidInput(f"a duration must be finite and not negative, not {duration}")
    return round(seconds * 1_000_000) * (SECOND // 1_000_000)
