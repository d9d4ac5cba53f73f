"""The steps of a function since its last restart: those that the log has, and those that it has called."""

import asyncio
import bisect
import heapq
from collections import Counter
from typing import Any

from msgspec import Struct

from dagnats.definition.model import Step
from dagnats.protocol.codec import Decoder
from dagnats.protocol.functions import STEP_ID, Call
from dagnats.worker.functions.callables import Invocation

Key = tuple[str, str, str, int]  # type, name, digest, repeat

UNDECODED: Any = object()


class Outcome(Struct, gc=False):
    seq: int
    time_ns: int
    output: bytes
    error: str | None = None
    error_type: str = ""
    # The order among the outcomes of one event, which must not depend on when their steps were claimed.
    message_seq: int = 0
    number: int = 0


class CalledStep(Struct, eq=False):
    call: Call  # its id is empty until it begins
    # What the log says.
    is_stored: bool = False  # and not withdrawn since
    outcome: Outcome | None = None
    attempt: int = 0
    awaits_retry: bool = False
    # What the function says.
    is_claimed: bool = False
    waiter: asyncio.Future[Any] | None = None
    decode: Decoder | None = None
    definition: Step | None = None
    input: bytes = b""
    until_ns: int = 0  # of a sleep
    invocation: Invocation | None = None  # of `ctx.run`
    has_run: bool = False
    value: Any = UNDECODED


class StepIndex:
    def __init__(self) -> None:
        self.by_key: dict[Key, CalledStep] = {}
        self.by_id: dict[str, CalledStep] = {}
        self.name_counts: dict[str, int] = {STEP_ID: 1}
        self.newly_due: list[CalledStep] = []  # claimed steps of `ctx.run` whose retry is due
        self.under_way: set[CalledStep] = set()  # those that count towards `max_steps`
        self._unclaimed: list[CalledStep] = []  # in the order of their calls; some may be claimed by now
        self._unclaimed_names: Counter[str] = Counter()
        self._outcomes: list[tuple[int, int, int, CalledStep]] = []  # a heap
        self._outcome_count = 0

    # From the log

    def on_begun(self, call: Call) -> CalledStep:
        step = self.by_id.get(call.id)
        if step is None:
            step = self.by_id[call.id] = CalledStep(call)
            self.by_key[call.type, call.name, call.digest, call.repeat] = step
            self._unclaimed.append(step)
            self._unclaimed_names[call.name] += 1
        step.is_stored = True
        return step

    def on_outcome(self, step: CalledStep, outcome: Outcome) -> None:
        if step.outcome is not None:  # a `receive` has traded its message for an earlier one
            step.outcome.output = outcome.output
            return
        self._outcome_count = outcome.number = self._outcome_count + 1
        step.outcome = outcome
        self.under_way.discard(step)
        if step.waiter is not None:
            self._queue(step, outcome)

    def on_withdrawn(self, step: CalledStep) -> None:
        step.is_stored, step.outcome, step.awaits_retry = False, None, False
        self.under_way.discard(step)

    def sort_unclaimed(self) -> None:
        """A quick step is stored only when it ends, so after some that were called later."""
        self._unclaimed.sort(key=_called_after)

    # For the function

    def claim(self, key: Key) -> CalledStep:
        """The stored step of this call, or a new one."""
        step = self.by_key.get(key)
        if step is None:
            return CalledStep(Call("", key[1], key[0], key[2], key[3]), is_claimed=True)
        step.is_claimed = True
        self._unclaimed_names[key[1]] -= 1
        if step.outcome is not None:
            self._queue(step, step.outcome)
        return step

    def give_id(self, step: CalledStep) -> None:
        """One that no step of the run has had, also before a restart."""
        call, counts = step.call, self.name_counts
        number = counts.get(call.name, 0) + 1
        if number == 1:
            base, _, suffix = call.name.rpartition("-")
            if suffix.isdecimal() and suffix[0] != "0" and 1 < int(suffix) <= counts.get(base, 0):
                number = 2
        while number > 1 and f"{call.name}-{number}" in counts:
            number += 1
        counts[call.name] = number
        call.id = f"{call.name}-{number}" if number > 1 else call.name
        self.by_id[call.id] = step

    def next_outcome(self) -> CalledStep | None:
        """The awaited step whose outcome is first in the log."""
        outcomes = self._outcomes
        while outcomes:
            step = outcomes[0][-1]
            if step.waiter is not None and step.outcome is not None:
                return step
            heapq.heappop(outcomes)
        return None

    def unclaimed_named(self, name: str) -> CalledStep | None:
        if not self._unclaimed_names.get(name):
            return None
        return next(step for step in self._unclaimed if not step.is_claimed and step.call.name == name)

    def has_unclaimed(self, start: int, end: int = 0) -> bool:
        """Whether one was called at that place in the log or later, and before any `end`."""
        if not end:
            return (step := self.last_unclaimed()) is not None and step.call.after >= start
        steps = self._unclaimed
        first, last = (bisect.bisect_left(steps, seq, key=_called_after) for seq in (start, end))
        return not all(steps[index].is_claimed for index in range(first, last))

    def last_unclaimed(self) -> CalledStep | None:
        steps = self._unclaimed
        while steps and steps[-1].is_claimed:
            steps.pop()
        return steps[-1] if steps else None

    def _queue(self, step: CalledStep, outcome: Outcome) -> None:
        heapq.heappush(self._outcomes, (outcome.seq, outcome.message_seq, outcome.number, step))


def _called_after(step: CalledStep) -> int:
    return step.call.after
