"""Matches waiting polls with tasks, pulling only as many as the polls ask for."""

import asyncio
import random
from collections import OrderedDict, deque
from contextlib import AbstractAsyncContextManager

from dagnats.errors import Conflict, DagNatsError
from dagnats.server.bridge.limits import Overloaded
from dagnats.store.tasks.delivery import LONGEST_ISOLATION, LOSSES_BEFORE_ISOLATION, TaskDelivery
from dagnats.store.tasks.in_flight import InFlightTasks
from dagnats.store.tasks.queue import TaskQueue

# A worker that got an answer polls again at once, so its pull is left open for this long.
_LINGER = 0.25
_FORGET_AFTER = 60.0
_MAX_LINES = 8192
_TURN_CHECK_INTERVAL = 0.05
_ANSWER_BYTES = 1 << 20  # an answer is full once it has passed this


class _Poll:
    __slots__ = ("answered", "lines", "size", "tasks", "wanted")

    def __init__(self, wanted: int) -> None:
        self.wanted, self.size = wanted, 0
        self.tasks: list[tuple[_Line, TaskDelivery]] = []
        self.lines: list[_Line] = []  # those that it waits in
        self.answered = asyncio.Event()

    def has_capacity_for(self, held: TaskDelivery) -> bool:
        return self.wanted > 0 and not (held.runs_alone and self.tasks)

    def add(self, line: "_Line", held: TaskDelivery) -> None:
        self.tasks.append((line, held))
        self.size += held.size
        taken = self.wanted if self.size >= _ANSWER_BYTES or held.runs_alone else 1
        self.wanted -= taken
        for each in self.lines:
            each.demand -= taken
        if not self.wanted:
            self.leave(_LINGER)
        self.answered.set()

    def leave(self, linger: float) -> None:
        while self.lines:
            self.lines.pop().leave(self, linger)


class _Line:
    """The polls that wait for one task queue, first come first served."""

    def __init__(self, in_flight: InFlightTasks, task_type: str, group: str) -> None:
        self.demand = 0
        self.used_at = in_flight.now()
        self.polls: OrderedDict[_Poll, None] = OrderedDict()
        self.queue = TaskQueue(in_flight, task_type, self._on_task, lambda: self.demand, group=group)
        self.opened = asyncio.create_task(self._open())
        self._in_flight = in_flight
        self._spare: deque[TaskDelivery] = deque()  # asked for by a poll that has its answer by now
        self._resting: asyncio.TimerHandle | None = None
        self._suspects: deque[TaskDelivery] = deque()  # the first is on offer or on loan

    def offer(self, held: TaskDelivery) -> None:
        for poll in self.polls:
            if poll.has_capacity_for(held):
                poll.add(self, held)
                return
        self._spare.append(held)
        if not self.polls:
            self._rest_after(_LINGER)

    def hand_spare_to(self, poll: _Poll) -> None:
        while self._spare and poll.has_capacity_for(self._spare[0]):
            if not (held := self._spare.popleft()).resolved:
                poll.add(self, held)

    def join(self, poll: _Poll) -> None:
        self.polls[poll] = None
        poll.lines.append(self)
        self.demand += poll.wanted
        if self._resting is not None:
            self._resting.cancel()
            self._resting = None
        self.queue.pull()

    def leave(self, poll: _Poll, linger: float) -> None:
        del self.polls[poll]
        self.demand -= poll.wanted
        self.used_at = self._in_flight.now()
        if not self.polls:
            self._rest_after(linger)

    async def close(self) -> None:
        self.opened.cancel()
        await self.queue.close()
        if self._resting is not None:
            self._resting.cancel()
        self._requeue_spare()
        while len(self._suspects) > 1:
            self._suspects.pop().requeue()

    def _on_task(self, held: TaskDelivery) -> None:
        if held.lost_deliveries <= LOSSES_BEFORE_ISOLATION:
            self.offer(held)
            return
        # It was lost even after an answer of its own. Its worker may ignore `alone` and poll for more.
        self._suspects.append(held)
        if len(self._suspects) == 1:
            self._in_flight.spawn(self._offer_suspects_in_turn())

    async def _offer_suspects_in_turn(self) -> None:
        while self._suspects:
            held, deadline = self._suspects[0], self._in_flight.now() + LONGEST_ISOLATION
            if not held.resolved:
                self.offer(held)
            while not held.resolved and self._in_flight.now() < deadline:
                await asyncio.sleep(_TURN_CHECK_INTERVAL)
            self._suspects.popleft()

    async def _open(self) -> DagNatsError | None:
        try:
            await self.queue.open()
        except DagNatsError as error:
            return error
        return None

    def _rest_after(self, delay: float) -> None:
        if self._resting is None:
            loop = asyncio.get_running_loop()
            self._resting = loop.call_later(delay, lambda: self._in_flight.spawn(self._rest()))

    async def _rest(self) -> None:
        if not self.polls:
            self._resting = None
            await self.queue.rest()
            self._requeue_spare()

    def _requeue_spare(self) -> None:
        while self._spare:
            self._spare.popleft().requeue()


class Polls:
    def __init__(self, in_flight: InFlightTasks) -> None:
        self._in_flight = in_flight
        self._lines: dict[tuple[str, str], _Line] = {}
        in_flight.spawn(self._forget_unused_lines())

    async def close(self) -> None:
        await asyncio.gather(*(line.close() for line in self._lines.values()))

    async def take(
        self, task_types: list[str], group: str, wanted: int, patience: AbstractAsyncContextManager[None]
    ) -> list[TaskDelivery]:
        """Up to `wanted` tasks as soon as there is one, or none when `patience` ends."""
        lines, conflict = await self._open_lines(task_types, group)
        poll = _Poll(wanted)
        try:
            for line in lines:
                line.hand_spare_to(poll)
            if lines and not poll.tasks:
                for line in lines:
                    line.join(poll)
                async with patience:
                    await poll.answered.wait()
        except asyncio.CancelledError:  # the caller has left
            poll.leave(0)
            for line, held in poll.tasks:
                line.offer(held)
            raise
        poll.leave(_LINGER)
        if conflict and not poll.tasks:
            raise conflict
        return [held for _, held in poll.tasks]

    async def _open_lines(self, task_types: list[str], group: str) -> tuple[list[_Line], Conflict | None]:
        """Those that can be served, and why another cannot."""
        lines = {(task_type, group): self._line(task_type, group) for task_type in task_types}
        if opening := [line.opened for line in lines.values() if not line.opened.done()]:
            await asyncio.wait(opening)
        errors = {key: error for key, line in lines.items() if (error := line.opened.result())}
        conflict = None
        for error in errors.values():
            if not isinstance(error, Conflict):
                raise error
            conflict = error
        usable = [line for key, line in lines.items() if key not in errors]
        random.shuffle(usable)  # so that a busy type does not starve the others
        return usable, conflict

    def _line(self, task_type: str, group: str) -> _Line:
        line = self._lines.get((task_type, group))
        if line is None and len(self._lines) >= _MAX_LINES:
            raise Overloaded(f"this bridge already serves {_MAX_LINES} task types")
        if line is None or (line.opened.done() and line.opened.result()):
            line = self._lines[task_type, group] = _Line(self._in_flight, task_type, group)
        line.used_at = self._in_flight.now()
        return line

    async def _forget_unused_lines(self) -> None:
        while True:
            await asyncio.sleep(_FORGET_AFTER)
            for key, line in list(self._lines.items()):
                unused = not line.polls and self._in_flight.now() - line.used_at > _FORGET_AFTER
                if unused and self._lines[key] is line:
                    await self._lines.pop(key).close()
